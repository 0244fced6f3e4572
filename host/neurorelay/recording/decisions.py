"""The closed loop's log: how it is stored, and read back.

Samples are stored as counted from their run's start, since an offload may move a run.
"""

import json
import warnings
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import DecisionPart, EventCode
from neurorelay_protocol.parser import Parser

from .._errors import NeurorelayWarning, RecordingError
from ..chips.settings import suggest
from ._plausible import fits, inflate
from .index import unpack_events
from .log import Log
from .logfile import as_block

FORMAT = 1
OUTCOMES = (
    "quiet", "fired", "sham", "refractory", "artifact", "refused", "unconfirmed",
    "gap", "stale", "skipped", "failed",
)  # fmt: skip
"""Each is stored as its place here, so new ones go at the end."""
MAX_ROWS = 500  # even those that do not compress fit in a block
TABLE = np.dtype([("sample", "i8"), ("outcome", "O"), ("value", "f4"), ("age_s", "f4")])
_COLUMNS = tuple(map(np.dtype, ("<u8", "u1", "<f4", "<u2")))
_ROW_BYTES = sum(kind.itemsize for kind in _COLUMNS)
_MAX_BATCH_BYTES = 1 << 20
_ACTION = {"outcome": str, "value": float | int | None, "reason": str | None}
_AGE_UNIT_S = 1e-4
_NAMES = np.array([*OUTCOMES, *["unknown"] * (256 - len(OUTCOMES))], object)


class Row(NamedTuple):
    sample: int
    outcome: str
    value: float
    age_s: float


class Stored(NamedTuple):
    part: int
    rule: str
    content: bytes


def document_payload(part: DecisionPart, rule: str, document: dict[str, Any]) -> bytes:
    return _payload(part, rule, json.dumps(document, separators=(",", ":")).encode())


def rows_payload(rule: str, rows: Sequence[Row]) -> bytes:
    samples, outcomes, values, ages_s = zip(*rows, strict=True)
    ages = np.clip(np.rint(np.divide(ages_s, _AGE_UNIT_S)), 0, 0xFFFF)
    columns = (np.diff(samples, prepend=0), [*map(OUTCOMES.index, outcomes)], values, ages)
    with np.errstate(over="ignore"):
        packed = [np.asarray(c).astype(t).tobytes() for c, t in zip(columns, _COLUMNS, strict=True)]
    return _payload(DecisionPart.ROWS, rule, zlib.compress(b"".join(packed)))


def action_fields(payload: bytes) -> dict[str, Any] | None:
    """For an `Event`, if the payload is of a rule that acted."""
    if payload[1:3] != bytes([FORMAT, DecisionPart.ACTION]):
        return None
    try:
        stored = _parse(payload)
        action = _document(stored)
    except RecordingError:
        return None  # like any event that does not fit its definition
    if not all(key in action and fits(action[key], kind) for key, kind in _ACTION.items()):
        return None
    fields = {"outcome": action["outcome"], "value": action["value"], "text": action["reason"]}
    return {"rule": stored.rule} | fields


def load_rules(log: Log) -> dict[str, dict[str, Any]]:
    """Each rule's settings, by its name. A resumed recording's latest count."""
    payloads = (
        event.payload
        for key in log.descriptions()
        for file in log.files
        if key in file.runs
        for event in unpack_events(file.runs[key].events)
    )
    found = (_parse(each) for each in payloads if each[:1] == bytes([EventCode.DECISIONS]))
    return {each.rule: _document(each) for each in found if each.part == DecisionPart.RULE}


def load_decisions(log: Log, rule: str | None, start: int, stop: int, window: int) -> NDArray:
    names = list(load_rules(log))
    if not names:
        raise RecordingError(f"{log.path} was recorded with no rules, so it has no decisions")
    if rule is None and len(names) > 1:
        raise RecordingError(f"{log.path} has several rules; name one of {', '.join(names)}")
    if rule is not None and rule not in names:
        raise RecordingError(f"{log.path} has no rule {rule!r}; {suggest(str(rule), names)}")
    tables = [
        _table(stored.content, base * window)
        for base, stored in _batches(log, start // window, -(-stop // window))
        if stored.rule == (rule or names[0])
    ]
    table = np.concatenate([np.empty(0, TABLE), *tables])
    return table[(start <= table["sample"]) & (table["sample"] < stop)]


def decision_problems(log: Log) -> Iterator[str]:
    """For `verify`: the records of this format that cannot be read."""
    count = 0
    for file in log.files:
        for run in (run for key, run in file.runs.items() if key.recording == log.recording):
            found = (Parser().feed(file.read_piece(piece)) for piece in run.decisions)
            blocks = (as_block(packets[0]) for packets in found if packets)
            count += sum(_is_unreadable(event.payload) for event in unpack_events(run.events))
            count += sum(_is_unreadable(block.payload) for block in blocks if block)
    if count:
        yield f"{count} of the closed loop's records cannot be read, though their checksums hold"


def _is_unreadable(payload: bytes) -> bool:
    if payload[:2] != bytes([EventCode.DECISIONS, FORMAT]):
        return False
    try:
        stored = _parse(payload)
        if stored.part == DecisionPart.ROWS:
            _table(stored.content, 0)
        elif stored.part == DecisionPart.RULE:
            _document(stored)
    except RecordingError:
        return True
    return stored.part == DecisionPart.ACTION and not action_fields(payload)


def _batches(log: Log, first: int, stop: int) -> Iterator[tuple[int, Stored]]:
    """Those that touch these frames, each with its run's place."""
    for key, run in log.descriptions().items():
        base = run.first_sample
        for file in log.files:
            for piece in file.runs[key].decisions if key in file.runs else ():
                if base + piece.stop_frame <= first or base + piece.first_frame >= stop:
                    continue
                found = Parser().feed(file.read_piece(piece))
                if found and (block := as_block(found[0])):
                    yield base, _parse(block.payload)
                else:
                    message = f"{file.path} is damaged, and decisions are missing"
                    warnings.warn(f"{message}; run `neurorelay verify`", NeurorelayWarning, 4)


def _table(content: bytes, first_sample: int) -> NDArray:
    try:
        data, at, columns = inflate(content, _MAX_BATCH_BYTES), 0, []
    except zlib.error:
        raise _unreadable() from None
    if len(data) % _ROW_BYTES:
        raise _unreadable()
    table = np.empty(len(data) // _ROW_BYTES, TABLE)
    for kind in _COLUMNS:
        columns.append(np.frombuffer(data, kind, len(table), at))
        at += columns[-1].nbytes
    steps, outcomes, table["value"], ages = columns
    table["sample"] = first_sample + np.cumsum(steps.astype(np.int64))
    table["outcome"], table["age_s"] = _NAMES[outcomes], ages * _AGE_UNIT_S
    return table


def _payload(part: DecisionPart, rule: str, content: bytes) -> bytes:
    name = rule.encode()
    return bytes([EventCode.DECISIONS, FORMAT, part, len(name)]) + name + content


def _unreadable() -> RecordingError:
    return RecordingError(
        "a record of the closed loop passed its checksum, yet cannot be read; restore the "
        "recording from a copy, or use its samples and events alone"
    )


def _document(stored: Stored) -> dict[str, Any]:
    try:
        document: dict[str, Any] = json.loads(stored.content)
    except (ValueError, RecursionError):
        raise _unreadable() from None
    if not fits(document, dict):
        raise _unreadable()
    return document


def _parse(payload: bytes) -> Stored:
    """Without construct, which is too slow for days of batches."""
    if len(payload) < 4:
        raise _unreadable()
    _, version, part, size = payload[:4]
    if version != FORMAT:
        raise RecordingError(f"the decisions are in format {version}; upgrade neurorelay")
    return Stored(part, payload[4 : 4 + size].decode(errors="replace"), payload[4 + size :])
