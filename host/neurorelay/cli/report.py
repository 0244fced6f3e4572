"""The command that turns a recording into a page: `report`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from .._errors import SettingError
from ._cohort import Overwrite, Recordings, Scheduler, work_through

_OUT_HELP = "The page, or a folder for the pages. Left out: RECORDING-report.html."
_CHANNELS_HELP = "The chip's numbers, like 0-3,8. Up to four get a spectrogram each."


def report(
    recordings: Recordings,
    out: Annotated[Path | None, Option(metavar="FILE.html|FOLDER", help=_OUT_HELP)] = None,
    channels: Annotated[str | None, Option(metavar="LIST", help=_CHANNELS_HELP)] = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Sum each recording up on one HTML page."""
    from .._cohort.places import REPORT, outputs, recordings_among
    from .._report.job import ReportJob

    if out is None and len(recordings) == 2 and _is_page(recordings[1]):  # as `export` has it
        *recordings, out = recordings
    recordings = recordings_among(recordings)
    if not (out and _is_page(out)):
        pages = outputs(recordings, REPORT, out)
    elif len(recordings) == 1:
        pages = {recordings[0]: out}
    else:
        raise SettingError(f"each recording gets a page of its own; give --out a folder, not {out}")
    work_through("reporting", pages, partial(ReportJob, channels=channels), scheduler, overwrite)


def _is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm") and not path.is_dir()
