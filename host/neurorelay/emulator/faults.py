"""Faults on demand, written `KIND@TIME[,KEY=VALUE]...`, and when each is due."""

import heapq
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from .._errors import SettingError
from .._units import seconds
from ..chips.settings import suggest

# Each kind's own key and that key's default.
_KINDS = {
    "drop": ("bytes", "1"),
    "flip": ("bytes", "1"),
    "repeat": ("bytes", "1"),
    "stall": ("for", "2s"),
    "unplug": ("for", "1s"),
    "reset": ("for", "300ms"),
    "slip": ("edges", "-1"),
    "silent": ("for", "1s"),
}
_MAX_COUNT = 1 << 20
_MIN_EVERY_S = 1e-3


@dataclass(frozen=True)
class Fault:
    kind: str
    at_s: float
    """Counted from the recording's first frame."""
    duration_s: float = 0.0
    count: int = 0
    """Bytes; or clock edges, negative where they are missed."""
    every_s: float = 0.0


def parse_fault(spec: str) -> Fault:
    head, *pairs = (part.strip() for part in spec.lower().split(","))
    kind, _, at = head.partition("@")
    if kind not in _KINDS:
        raise SettingError(f"there is no fault '{kind}'; {suggest(kind, _KINDS)}")
    key, default = _KINDS[kind]
    values = {key: default, "every": ""}
    remedy = f"write it like {kind}@2s or {kind}@2s,{key}={default},every=5s"
    for pair in pairs:
        name, _, value = pair.partition("=")
        if name not in values or not value:
            raise SettingError(f"the fault '{spec}' cannot take '{pair}'; {remedy}")
        values[name] = value
    at_s, every_s = seconds(at or "1s", "time"), seconds(values["every"] or 0, "interval")
    if values["every"] and every_s < _MIN_EVERY_S:
        raise SettingError(f"the fault '{spec}' repeats too often; use every=1ms or more")
    if key == "for":
        return Fault(kind, at_s, duration_s=seconds(values[key]), every_s=every_s)
    digits = values[key].lstrip("+-") if key == "edges" else values[key]
    if not digits.isdecimal() or len(values[key]) > 8 or not 0 < int(digits) <= _MAX_COUNT:
        raise SettingError(f"the fault '{spec}' needs a whole number of {key}; {remedy}")
    count = -int(digits) if values[key].startswith("-") else int(digits)
    return Fault(kind, at_s, count=count, every_s=every_s)


class Schedule:
    def __init__(self, faults: Iterable[Fault] = (), origin_s: float = 0.0) -> None:
        self._order = itertools.count()
        self._queue = sorted((origin_s + fault.at_s, next(self._order), fault) for fault in faults)

    @property
    def next_s(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def pop(self) -> tuple[float, Fault]:
        due_s, _, fault = heapq.heappop(self._queue)
        if fault.every_s:
            heapq.heappush(self._queue, (due_s + fault.every_s, next(self._order), fault))
        return due_s, fault
