"""The command that turns a recording into tables: `analyze`."""

import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from .._errors import SettingError
from . import options as opt
from .display import progress_bar

_OUT_HELP = "Where the tables go. Left out: RECORDING-analysis."
_MODEL_HELP = "A seizure detector. Left out: the one that it was recorded with."
_AMPLITUDE_HELP = "In hertz. Left out: 30-80, or 30-50 at a low rate."
_WINDOW_HELP = "The time that a row of coupling, and a noise level for spikes, stand for."


def analyze(
    recording: opt.RecordingPath,
    out: Annotated[Path | None, Option(metavar="FOLDER", help=_OUT_HELP)] = None,
    find: Annotated[str, Option(metavar="LIST", help="What to look for.")] = (
        "spikes,coupling,seizures"
    ),
    model: Annotated[Path | None, Option(metavar="FILE", help=_MODEL_HELP)] = None,
    spike_threshold: Annotated[float, Option(metavar="SIGMAS", help="Above the noise.")] = 5.0,
    phase_band: Annotated[str, Option(metavar="LOW-HIGH", help="In hertz.")] = "4-8",
    amplitude_band: Annotated[str | None, Option(metavar="LOW-HIGH", help=_AMPLITUDE_HELP)] = None,
    window: Annotated[str, Option(metavar="TIME", help=_WINDOW_HELP)] = "10s",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace existing tables.")] = False,
) -> None:
    """Find spikes, coupling and seizures, and write them as CSV tables."""
    from .._analyze import analyze as run
    from .._analyze import default_folder

    folder = out or default_folder(recording)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the draft is removed
    with progress_bar("analysing") as advance:
        summary = run(
            recording,
            folder,
            find=find,
            model=model,
            spike_threshold=spike_threshold,
            phase_band=_band(phase_band),
            amplitude_band=None if amplitude_band is None else _band(amplitude_band),
            window=window,
            overwrite=overwrite,
            progress=advance,
        )
    for table, rows in summary["rows"].items():
        print(f"{folder / table}.csv: {rows} row{'s' * (rows != 1)}")
    for line in summary["skipped"]:
        print("skipped", line)


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split("-"))
    except ValueError:
        raise SettingError(f"'{text}' is no band; write it in hertz, like 4-8") from None
    return low, high
