"""Moments in a recording, such as an edge on a digital input."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

from neurorelay_protocol.messages import EventCode
from neurorelay_protocol.packets import ProtocolError, decode_event

from .decisions import action_fields
from .index import RunKey, StoredEvent, unpack_events
from .log import Log

INPUT = "input"
TRIGGER = "trigger"
MARK = "mark"
BATTERY = "battery"
DETECTION = "detection"
SAFETY = "safety"
STIMULATION = "stimulation"
MISSED_STIMULATION = "missed stimulation"
DECISION = "decision"
ALARM = "alarm"
KINDS = (INPUT, TRIGGER, MARK, BATTERY, DETECTION)
_MARK_CODE = bytes([EventCode.MARK])
_DETECTION_CODE = bytes([EventCode.DETECTION])


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened during a sample. Later versions add kinds, and fields for them."""

    sample: int
    kind: str
    _: KW_ONLY
    input: int | None = None
    """Of an `input`: which one, from 0."""
    rising: bool | None = None
    """Of an `input`: whether it went high."""
    missed: int = 0
    """Of an `input`: changes of any input, since the event before, that the board did not keep."""
    width_us: int | None = None
    """Of a `trigger`: the pulse's length."""
    text: str | None = None
    """Of a `mark`, an `alarm` or a `safety` event. Of a `detection`: what was detected."""
    stop: int | None = None
    """Of a `detection`: the sample after its last. None while it lasts, or if never closed."""
    channel: int | None = None
    """Of a `detection` on one channel: the chip's number for it."""
    stimulator: int | None = None
    """Of a `stimulation`, which is one pulse: the chip's stimulator that gave it, from 0."""
    out_of_compliance: bool | None = None
    """Of a `stimulation`: whether the voltage met its limit, so that less current flowed."""
    pulses: int | None = None
    """Of a `missed stimulation`, which is a gap up to `stop`: how many. None if unknown."""
    volts: float | None = None
    """Of a `battery` reading."""
    low: bool | None = None
    """Of a `battery` reading: whether the board closed down because of it."""
    rule: str | None = None
    """Of a `decision`: the closed loop's rule that acted on the window that ends here."""
    outcome: str | None = None
    """Of a `decision`: fired, sham, refused or unconfirmed. `text` has the reason for the last."""
    value: float | None = None
    """Of a `decision`: the feature's."""
    alarm: str | None = None
    """Of an `alarm`: stall, loss, flat, clipped, battery, card or disk."""
    raised: bool | None = None
    """Of an `alarm`: true as it is raised, false as it clears."""


Locate = Callable[[int, list[StoredEvent]], list[int]]
"""The samples of a run's events, given where on the time line the run's first frame lies."""


def load_events(log: Log, samples: int, locate: Locate, window: int) -> list[Event]:
    """The events before sample `samples`, each once, in the order in which they happened."""
    events = []
    marks: set[bytes] = set()
    for key, run in log.descriptions().items():
        found = sorted(set(_stored(log, key)))
        for stored, sample in zip(found, locate(run.first_sample, found), strict=True):
            fields = _fields(stored.payload)
            if stored.payload[:1] == _MARK_CODE:
                if stored.payload in marks:
                    continue  # the host and the card each keep a copy
                marks.add(stored.payload)
                sample = max(0, min(sample, samples - 1))  # made as the recording was closing
            if fields and fields["kind"] == ALARM:  # a stall's lies beyond what has come
                sample = max(0, min(sample, samples - 1))
            if fields and fields["kind"] == DECISION:  # at the last sample of its frame
                sample = min((run.first_sample + stored.frame + 1) * window, samples) - 1
            if fields and sample < samples:
                events.append(Event(sample, **fields))
    return sorted(events + _detections(log, samples, window), key=lambda event: event.sample)


def _detections(log: Log, samples: int, window: int) -> list[Event]:
    """Each is stored as it begins, and again with its length."""
    lengths: dict[tuple[int, str], int] = {}
    for key, run in log.descriptions().items():
        for stored in _stored(log, key):
            if stored.payload[:1] != _DETECTION_CODE:
                continue
            with suppress(ProtocolError):
                if event := decode_event(stored.payload):
                    start = (run.first_sample + stored.frame) * window
                    name = (start, event.text.decode(errors="replace"))
                    lengths[name] = max(lengths.get(name, 0), event.length * window)
    return [
        Event(start, DETECTION, text=text, stop=min(start + length, samples) if length else None)
        for (start, text), length in lengths.items()
        if start < samples
    ]


def event_facts(events: list[Event]) -> dict[str, Any]:
    """The marks, the detections and the battery, for `info`."""
    marks = [{"sample": event.sample, "text": event.text} for event in events if event.kind == MARK]
    volts = [event.volts for event in events if event.volts is not None]
    detections = [
        {"sample": event.sample, "stop": event.stop, "text": event.text}
        for event in events
        if event.kind == DETECTION
    ]
    facts = {"marks": marks, "detections": detections}
    if not volts:
        return facts | {"battery": None}
    battery = {"first_volts": volts[0], "last_volts": volts[-1], "lowest_volts": min(volts)}
    return facts | {"battery": battery | {"low": any(event.low for event in events)}}


def _stored(log: Log, key: RunKey) -> Iterator[StoredEvent]:
    for file in log.files:
        if key in file.runs:
            yield from unpack_events(file.runs[key].events)
        closing = file.closings.get(key.recording)
        if file.damage and closing and key in closing.runs:
            yield from unpack_events(closing.runs[key].events)  # the index's copy outlives a block


@lru_cache(maxsize=256)  # a few payloads recur all day, and construct is slow
def _fields(payload: bytes) -> dict[str, Any] | None:
    if payload[:1] == bytes([EventCode.DECISIONS]):
        return (fields := action_fields(payload)) and {"kind": DECISION} | fields
    try:
        event = decode_event(payload)
    except ProtocolError:
        return None
    if event and event.code == EventCode.INPUT:
        rising = bool(event.level)
        return {"kind": INPUT, "input": event.input, "rising": rising, "missed": event.missed}
    if event and event.code == EventCode.TRIGGER:
        return {"kind": TRIGGER, "width_us": event.width_us}
    if event and event.code == EventCode.MARK:
        return {"kind": MARK, "text": event.text.decode(errors="replace")}
    if event and event.code == EventCode.SAFETY:
        return {"kind": SAFETY, "text": event.text.decode(errors="replace")}
    if event and event.code == EventCode.ALARM:
        text = event.text.decode(errors="replace")
        return {"kind": ALARM, "alarm": event.alarm, "raised": bool(event.raised), "text": text}
    if event and event.code == EventCode.BATTERY:
        return {"kind": BATTERY, "volts": event.battery_mv / 1000, "low": bool(event.low)}
    return None
