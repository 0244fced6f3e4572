"""Seizures from annotations: those of EDF+, a recording's marks, or a table beside a file."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from neurorelay._errors import SettingError
from neurorelay.signals._records import Column, Record, read_records
from neurorelay.signals._time_column import SECONDS_PER
from neurorelay.signals._trace import note

Span = tuple[float, float]
"""A start and a stop, in seconds from the first sample."""

_SEIZURE = re.compile(r"\b(seizures?|sz|seiz|ictal)\b")
_DENIED = re.compile(r"\b(no|non|not|pre|post|inter) (an? )?(seiz|sz|ictal)|seizure free")
_END = re.compile(r"\b(end|ends|ended|offset|off|stop|stops|stopped|over)\b")
_SECONDS = {unit: s for unit, s in SECONDS_PER.items() if unit.isascii()} | {"h": 3600.0}
_COLUMNS = {
    "start": Column(("onset", "onsettime", "start", "starttime", "begin", "time"), _SECONDS),
    "duration": Column(("duration", "durationtime"), _SECONDS),
    "stop": Column(("stop", "stoptime", "end", "endtime", "offset", "offsettime"), _SECONDS),
    "text": Column(
        ("label", "eventtype", "trialtype", "description", "text", "annotation", "event", "type")
    ),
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
    names.append(re.sub(r"(?i)_i?eeg$", "", path.stem) + "_events.tsv")  # as BIDS names it
    if exact := next((table for name in names if (table := path.parent / name).is_file()), None):
        return exact
    beside = {_folded(each.name): each for each in sorted(path.parent.glob("*.[cCtT][sS][vV]"))}
    return next((beside[name] for name in map(_folded, names) if name in beside), None)


def _folded(name: str) -> str:
    """Windows ignores letter case, and macOS may store an accent apart from its letter."""
    return unicodedata.normalize("NFC", name).casefold()


def read_sidecar(path: Path) -> list[Annotation]:
    table = read_records(
        path,
        _COLUMNS,
        lambda keys: "start" in keys and bool({"duration", "stop"} & keys),
        "onset,duration or start,stop",
    )
    has_text = "text" in table.keys
    if has_text and (bare := [each.line for each in table.records if not each.texts]):
        note(f"{path}: rows with no label, such as line {bare[0]}, are not taken as seizures")
    if not has_text and table.other_names:
        note(f"{path} has no column named label, so every row is taken as a seizure")
    return [_annotation(path, record, has_text) for record in table.records]


def _annotation(path: Path, record: Record, has_text: bool) -> Annotation:
    times_s = record.numbers
    if (start_s := times_s.get("start")) is not None:
        duration_s = times_s.get("duration", times_s.get("stop", start_s) - start_s)
        if duration_s >= 0:
            return Annotation(
                start_s, duration_s, record.texts.get("text", "") if has_text else None
            )
    raise SettingError(
        f"{path}: line {record.line} has no start, or ends before it; give both in seconds"
    )


def _names_seizure(text: str, label: str | None) -> bool:
    if label is not None:
        return label.casefold() in text.casefold()
    return bool(_SEIZURE.search(_words(text)) and not _DENIED.search(_words(text)))


def _words(text: str) -> str:
    return re.sub(r"[\W\d_]+", " ", text.casefold())
