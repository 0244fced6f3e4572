"""Which of a command's paths are recordings, and where each one's output goes."""

import os
import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

REPORT, ANALYSIS = "-report.html", "-analysis"
_ENDINGS = (REPORT, ANALYSIS, ".nwb", ".edf")


def recordings_among(paths: Iterable[Path]) -> list[Path]:
    """Each once, and without their own outputs, which `day*` matches from the second run on."""
    unique: dict[str, Path] = {}
    for path in paths:
        unique.setdefault(os.path.realpath(path), path)
    made = {beside(path, ending) for path in unique.values() for ending in _ENDINGS}
    return [path for path in unique.values() if path not in made or any(path.glob("*.nrl"))]


def beside(recording: Path, ending: str) -> Path:
    """Never among a recording's own files, where one of those is named."""
    path = recording.resolve() if recording.name in ("", "..") else recording
    if os.path.isfile(path):
        if ending == ANALYSIS:
            return beside(path.parent, ending) / path.stem
        return beside(path.parent, f"-{path.stem}{ending}")
    return path.parent / (path.name + ending)


def outputs(recordings: list[Path], ending: str, folder: Path | None) -> dict[Path, Path]:
    """Beside each recording, or in `folder`: under their own folders' names where names repeat."""
    places = [beside(path, ending) for path in recordings]
    if folder is not None:
        names = [Path(place.name) for place in places]
        if len({name.name.casefold() for name in names}) < len(names):
            whole = [Path(os.path.abspath(place)) for place in places]
            levels = zip(*(place.parent.parts for place in whole), strict=False)
            shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
            names = [Path(*_with_drive(place)[shared:]) for place in whole]
        places = [folder / name for name in names]
    return dict(zip(recordings, places, strict=True))


def _with_drive(place: Path) -> tuple[str, ...]:
    """Its parts, the first as a folder's name: on Windows, a drive may be all that differs."""
    return (re.sub(r"\W+", "-", place.anchor).strip("-"), *place.parts[1:])
