"""`analyze`: a plan, a pure function of each piece of time, and a merge."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from .._cohort.places import ANALYSIS, beside
from .._errors import RecordingError
from .._files import PathLike
from .._units import Duration, seconds
from ..recording import Recording
from .merge import SUMMARY, merge
from .piece import analyze_piece
from .plan import ANALYSES, Options, make_plan
from .rows import COLUMNS, Findings


def analyze(
    recording: PathLike,
    out: PathLike | None = None,
    *,
    find: Iterable[str] | str = ANALYSES,
    model: PathLike | None = None,
    spike_threshold: float = Options.spike_threshold,
    phase_band: tuple[float, float] = Options.phase_band,
    amplitude_band: tuple[float, float] | None = None,
    window: Duration = Options.window_s,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Find spikes, coupling and seizures, and write them as tables in the folder `out`.

    Left out, that is beside the recording, with `-analysis` after its name. Returns what is also
    written there as `analysis.json`: how many `rows` each table has, and what was `skipped`.
    """
    options = Options(
        tuple(find.split(",") if isinstance(find, str) else find),
        None if model is None else os.fspath(model),
        spike_threshold,
        phase_band,
        amplitude_band,
        seconds(window, "window"),
    )
    opened = Recording(recording)
    folder = beside(Path(recording), ANALYSIS) if out is None else Path(out)
    if not overwrite:
        _require_new(folder)
    plan = make_plan(opened, options)
    pieces = plan.pieces(opened)

    def findings() -> Iterator[Findings]:
        for done, piece in enumerate(pieces, 1):
            yield analyze_piece(opened, piece, options)
            if progress:
                progress(done, len(pieces))

    return merge(opened, plan, findings(), folder)


def _require_new(folder: Path) -> None:
    for name in (SUMMARY, *(f"{table}.csv" for table in COLUMNS)):
        if os.path.lexists(folder / name):
            raise RecordingError(
                f"{folder / name} already exists; add --overwrite, or choose another folder"
            )
