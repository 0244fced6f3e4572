"""What `report`, `analyze` and `export` share, to take many recordings."""

import signal
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from .._errors import NeurorelayError, SettingError
from .display import progress_bar

if TYPE_CHECKING:
    from .._cohort.job import Job

Recordings = Annotated[list[Path], Argument(metavar="RECORDING...", help="Recordings' folders.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="A Dask scheduler, whose workers see the same files."),
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace what is there, even if it is up to date.")
]


def work_through(
    label: str,
    outputs: dict[Path, Path],
    make_job: Callable[[Path, Path], "Job"],
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Says how each recording went, and exits with 1 if any failed."""
    from .._cohort.run import run
    from .._cohort.workers import workers_at

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that drafts are removed
    counts = Counter({"done": 0, "up to date": 0, "failed": 0})
    with (
        workers_at(scheduler) as workers,
        progress_bar(label) as advance,
        closing(run(outputs, make_job, workers, overwrite, advance)) as outcomes,
    ):
        for outcome in outcomes:
            if error := outcome.error:
                if len(outputs) == 1 and (isinstance(error, NeurorelayError) or not scheduler):
                    raise error
                print("error:", _explained(outcome.recording, error), file=sys.stderr, flush=True)
            else:
                print(*outcome.lines or [f"{outcome.out}: up to date"], sep="\n", flush=True)
            counts["failed" if error else "up to date" if outcome.was_done else "done"] += 1
    if len(outputs) > 1:
        print(f"{len(outputs)} recordings:", ", ".join(f"{n} {how}" for how, n in counts.items()))
    if counts["failed"]:
        raise Exit(1)


def _explained(recording: Path, error: Exception) -> str:
    text = " ".join(str(error).split("\n"))
    if not isinstance(error, NeurorelayError):
        text = f"{type(error).__name__}: {text}; run it alone, with no --scheduler, for details"
    return text if text.startswith(str(recording)) else f"{recording}: {text}"


def export_outputs(paths: list[Path], out: Path | None, kind: str | None) -> dict[Path, Path]:
    """For either form of `export`."""
    from .._cohort.places import outputs, recordings_among

    if out is None and kind is None:
        if len(paths) == 2 and (paths[1].suffix or not paths[1].is_dir()):
            return {paths[0]: paths[1]}
        raise SettingError(
            "name one recording and its FILE.nwb or FILE.edf; for several recordings, add "
            "--out FOLDER or --format nwb|edf in place of the file"
        )
    if (ending := f".{kind or 'nwb'}".lower()) not in (".nwb", ".edf"):
        raise SettingError(f"there is no format '{kind}'; give nwb or edf")
    if out and out.suffix.lower() in (".nwb", ".edf") and not out.is_dir():
        raise SettingError(f"--out takes a folder; for one file, write `export RECORDING {out}`")
    return outputs(recordings_among(paths), ending, out)


def export_all(
    outputs: dict[Path, Path],
    config: Path | None,
    scheduler: str | None,
    overwrite: bool,
    **choices: Any,
) -> None:
    from .._cohort.exporting import ExportJob
    from ..recording.config import load_config

    if config:
        load_config(config)  # a fault in it is told once, and not for each recording

    def job(recording: Path, out: Path) -> ExportJob:
        return ExportJob(recording, out, config, **choices)

    work_through("exporting", outputs, job, scheduler, overwrite)
