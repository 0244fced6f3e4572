"""Seizures from annotations: those of EDF+, a recording's marks, or a table beside a file."""

import csv
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from neurorelay._errors import SettingError
from neurorelay.signals.text import read_text

Span = tuple[float, float]
"""A start and a stop, in seconds from the first sample."""

_SEIZURE = re.compile(r"\b(seizures?|sz|seiz|ictal)\b")
_DENIED = re.compile(r"\b(no|non|not|pre|post|inter) (an? )?(seiz|sz|ictal)|seizure free")
_END = re.compile(r"\b(end|ends|ended|offset|off|stop|stops|stopped|over)\b")
_COLUMNS = {
    "start": ("onset", "start"),
    "duration": ("duration",),
    "stop": ("stop", "end", "offset"),
    "text": ("label", "eventtype", "trial_type", "description", "text", "annotation", "type"),
}


class Annotation(NamedTuple):
    start_s: float
    duration_s: float | None
    text: str | None
    """None in a table that lists nothing but seizures."""


def seizures_in(annotations: Iterable[Annotation], label: str | None, source: object) -> list[Span]:
    """Those that name a seizure, or hold `label`. One with no duration lasts until an "end"."""
    spans: list[Span] = []
    begun: list[float] = []
    for start_s, duration_s, text in sorted(annotations, key=lambda each: each.start_s):
        if text is not None and not _names_seizure(text, label):
            continue
        if _END.search(_words(text or "")) and (begun or not duration_s):
            if begun:
                spans.append((begun[0], start_s))
            elif not spans:
                raise SettingError(
                    f"{source}: '{text}' at {start_s:g} s ends a seizure that never began; "
                    "list the seizures in a table beside it (docs/detectors.md)"
                )
            begun = []
        elif duration_s:
            spans.append((start_s, start_s + duration_s))
        else:
            begun.append(start_s)
        if len(begun) > 1:
            break
    if begun:
        raise SettingError(
            f"{source}: the seizure at {begun[0]:g} s has no duration and no 'seizure end'; "
            "give it one, or list the seizures in a table beside it (docs/detectors.md)"
        )
    return spans


def tidied(spans: Iterable[Span], length_s: float, source: object) -> list[Span]:
    """Sorted, with overlaps joined, and none past the end."""
    joined: list[Span] = []
    for start_s, stop_s in sorted(spans):
        if not 0 <= start_s < min(stop_s, length_s):
            raise SettingError(
                f"{source} lasts {length_s:g} s, and cannot hold a seizure from {start_s:g} to "
                f"{stop_s:g} s; give seconds from its start, and check that the file is whole"
            )
        if joined and start_s <= joined[-1][1]:
            start_s, earlier_stop_s = joined.pop()
            stop_s = max(stop_s, earlier_stop_s)
        joined.append((start_s, min(stop_s, length_s)))
    return joined


def sidecar(path: Path) -> Path | None:
    """The table that annotates this file or recording, if there is one."""
    path = path.absolute()
    names = [
        f"{stem}.seizures.{kind}" for stem in (path.name, path.stem) for kind in ("csv", "tsv")
    ]
    names.append(re.sub(r"_i?eeg$", "", path.stem) + "_events.tsv")  # as BIDS names it
    return next((table for name in names if (table := path.parent / name).is_file()), None)


def read_sidecar(path: Path) -> list[Annotation]:
    lines = [line for line in read_text(path).split("\n") if line.strip() and line[0] != "#"]
    head, *rows = csv.reader(lines or [""], delimiter=max(",\t;", key="".join(lines[:1]).count))
    names = [re.sub(r"(_time)?(_s)?$", "", name.strip().lower()) for name in head]
    at = {
        key: names.index(name)
        for key, known in _COLUMNS.items()
        for name in reversed(known)
        if name in names
    }
    if "start" not in at or not {"duration", "stop"} & set(at):
        raise SettingError(
            f"{path} does not name its columns; begin it with the line onset,duration or start,stop"
        )
    annotations = []
    for row in rows:
        try:
            if len(row) > len(head):
                raise ValueError
            annotations.append(_annotation({key: row[n].strip() for key, n in at.items()}))
        except (ValueError, IndexError):
            raise SettingError(
                f"{path}: cannot read the row '{','.join(row)[:60]}'; fill each column, with "
                "times in seconds and no end before its start"
            ) from None
    return annotations


def _annotation(cells: dict[str, str]) -> Annotation:
    start_s = float(cells["start"])
    if "duration" in cells:
        duration_s = 0.0 if cells["duration"] in ("", "n/a") else float(cells["duration"])
    else:
        duration_s = float(cells["stop"]) - start_s
    if not (math.isfinite(start_s) and 0 <= duration_s < math.inf):
        raise ValueError
    return Annotation(start_s, duration_s, cells.get("text"))


def _names_seizure(text: str, label: str | None) -> bool:
    if label is not None:
        return label.casefold() in text.casefold()
    return bool(_SEIZURE.search(_words(text)) and not _DENIED.search(_words(text)))


def _words(text: str) -> str:
    return re.sub(r"[\W\d_]+", " ", text.casefold())
