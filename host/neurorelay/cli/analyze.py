"""The command that turns a recording into tables: `analyze`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from ._cohort import Overwrite, Recordings, Scheduler, work_through
from .options import parse_band

_OUT_HELP = (
    "Where the tables go, or each of several recordings' folders. Left out: RECORDING-analysis."
)
_MODEL_HELP = "A seizure detector. Left out: the one that it was recorded with."
_AMPLITUDE_HELP = "In hertz. Left out: 30-80, or 30-50 at a low rate."
_WINDOW_HELP = "The time that a row of coupling, and a noise level for spikes, stand for."


def analyze(
    recordings: Recordings,
    out: Annotated[Path | None, Option(metavar="FOLDER", help=_OUT_HELP)] = None,
    find: Annotated[str, Option(metavar="LIST", help="What to look for.")] = (
        "spikes,coupling,seizures"
    ),
    model: Annotated[Path | None, Option(metavar="FILE", help=_MODEL_HELP)] = None,
    spike_threshold: Annotated[float, Option(metavar="SIGMAS", help="Above the noise.")] = 5.0,
    phase_band: Annotated[str, Option(metavar="LOW-HIGH", help="In hertz.")] = "4-8",
    amplitude_band: Annotated[str | None, Option(metavar="LOW-HIGH", help=_AMPLITUDE_HELP)] = None,
    window: Annotated[str, Option(metavar="TIME", help=_WINDOW_HELP)] = "10s",
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Write spikes, coupling and seizures as CSV tables."""
    from .._analyze.job import AnalysisJob
    from .._analyze.plan import Options
    from .._cohort.places import ANALYSIS, outputs, recordings_among
    from .._units import seconds

    options = Options(
        tuple(find.split(",")),
        None if model is None else str(model),
        spike_threshold,
        parse_band(phase_band, "--phase-band"),
        None if amplitude_band is None else parse_band(amplitude_band, "--amplitude-band"),
        seconds(window, "window"),
    )
    folders = outputs(recordings_among(recordings), ANALYSIS, out)
    if out and len(folders) == 1:
        folders = dict.fromkeys(folders, out)
    work_through("analysing", folders, partial(AnalysisJob, options=options), scheduler, overwrite)
