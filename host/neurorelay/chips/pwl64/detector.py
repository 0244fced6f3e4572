"""The emulated chip's digital core in spike mode, in integers: threshold, features and queue."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .frames import (
    CHECK_SEED,
    MAX_AGE_TICKS,
    TICKS_PER_SAMPLE,
    VECTOR_BITS,
    WINDOW_SAMPLES,
    WINDOW_TICKS,
)

_RISE_TICKS = 90
_SWING_TICKS = 90
_TAIL_TICKS = 135
SPIKE_TICKS = _RISE_TICKS + _SWING_TICKS + _TAIL_TICKS
_HOLD_TICKS = 90
_FRACTION_BITS = 16
_HALF = 1 << (_FRACTION_BITS - 1)
_MEMORY_FRAMES = 128
_WARM_UP_FRAMES = 2
_THRESHOLD_RANGE = (4, 127)

Ticks = Callable[[int, int], NDArray[np.int16]]
"""A row's `SPIKE_TICKS` conversions at 90 kS/s, from a sample of this frame on."""


class Vector(NamedTuple):
    """The features of figure 3, in counts and ticks."""

    peak1: int
    peak2: int
    delta1: int
    delta2: int
    delta3: int
    threshold: int

    @property
    def bits(self) -> int:
        return int.from_bytes(bytes(word & 0xFF for word in self[:5])) << 7 | self.threshold


class Event(NamedTuple):
    ready_tick: int
    channel: int
    crossing_tick: int
    vector: Vector


def features(counts: NDArray[np.integer], threshold: int) -> Vector:
    """Of a spike that reaches the threshold at the first of these `SPIKE_TICKS` counts."""
    upright = counts * np.sign(counts[0])
    at_zero = _first(upright[:_RISE_TICKS] <= 0)
    first = int(upright[:at_zero].argmax())
    swing = upright[first + 1 : first + 1 + _SWING_TICKS]
    # Another spike that follows closely ends this one.
    fallen = _first(swing <= 0)
    second = first + 1 + int(swing[: fallen + _first(swing[fallen:] >= threshold)].argmin())
    tail = 1 + _first(upright[second + 1 : second + _TAIL_TICKS] >= 0)
    return Vector(int(counts[first]), int(counts[second]), first, second - first, tail, threshold)


def _first(flags: NDArray[np.bool_]) -> int:
    """Where the first True is, or else the length."""
    return int(flags.argmax()) if flags.any() else len(flags)


class NoiseFloor:
    """Running means of each channel's level and of its distance from that, in fixed point."""

    def __init__(self, channels: int) -> None:
        self.frames = 0
        self._level = np.zeros(channels, np.int64)
        self._distance = np.zeros(channels, np.int64)

    @property
    def baseline(self) -> NDArray[np.int64]:
        return (self._level + _HALF) >> _FRACTION_BITS

    def threshold(self, quarters: int) -> NDArray[np.int64]:
        """The least count that only a voltage of so many quarters of sigma is rounded to."""
        level = (self._sigma * quarters >> 2) + _HALF
        return np.clip(-(-level >> _FRACTION_BITS), *_THRESHOLD_RANGE)

    @property
    def _sigma(self) -> NDArray[np.int64]:
        return self._distance * 41 >> 5  # Gaussian noise cut at 2 sigma has a mean size of 0.78

    def learn(self, counts: NDArray[np.int16]) -> None:
        """Counts are cut at about 2 sigma, so that spikes hardly raise the floor."""
        if self.frames:
            limit = (2 * self._sigma >> _FRACTION_BITS)[:, None] + 1
        else:
            self._level, limit = _mean(counts), np.array(255)
        baseline = self.baseline
        cut = np.clip(counts - baseline[:, None], -limit, limit)
        self.frames += 1
        weight = min(self.frames, _MEMORY_FRAMES)
        self._level += ((baseline << _FRACTION_BITS) + _mean(cut) - self._level) // weight
        self._distance += (_mean(np.abs(cut)) - self._distance) // weight


def _mean(counts: NDArray[np.integer]) -> NDArray[np.int64]:
    return np.asarray((counts.sum(axis=1, dtype=np.int64) << _FRACTION_BITS) // WINDOW_SAMPLES)


class Detector:
    def __init__(self, channels: list[int], quarters: int) -> None:
        self._channels = channels
        self._quarters = quarters
        self._floor = NoiseFloor(len(channels))
        self._ended_tick = [-_HOLD_TICKS] * len(channels)
        self._held_level = [0] * len(channels)

    def find(self, frame: int, counts: NDArray[np.int16], ticks: Ticks) -> list[Event]:
        """The spikes that begin in this frame's (channels, samples)."""
        floor, found = self._floor, []
        if floor.frames >= _WARM_UP_FRAMES:
            baseline, threshold = floor.baseline, floor.threshold(self._quarters)
            sizes = np.abs(counts - baseline[:, None])
            for row, sample in np.argwhere(sizes >= threshold[:, None]).tolist():
                tick = frame * WINDOW_TICKS + sample * TICKS_PER_SAMPLE
                if self._is_free(row, tick, sizes[row, sample]):
                    centred = np.clip(ticks(row, sample) - baseline[row], -128, 127)
                    found.append(self._begin(row, tick, features(centred, int(threshold[row]))))
        floor.learn(counts)
        return found

    def _is_free(self, row: int, tick: int, size: int) -> bool:
        """Just after a spike, its own third lobe must not pass for another."""
        since = tick - self._ended_tick[row]
        return since >= _HOLD_TICKS or (since >= 0 and size > self._held_level[row])

    def _begin(self, row: int, tick: int, vector: Vector) -> Event:
        self._ended_tick[row] = tick + vector.delta1 + vector.delta2 + vector.delta3
        self._held_level[row] = 3 * max(abs(vector.peak1), abs(vector.peak2)) >> 2
        return Event(self._ended_tick[row], self._channels[row], tick, vector)


class Sender:
    """The processor's queue: first ready, first sent, while an event's age fits its field."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._waiting: list[Event] = []
        self._unreported = 0

    def frame(self, frame: int, found: list[Event]) -> bytes:
        end_tick = (frame + 1) * WINDOW_TICKS
        queue = sorted(self._waiting + found)
        sent = [event for event in queue[: self._slots] if event.ready_tick < end_tick]
        oldest_tick = end_tick + WINDOW_TICKS - MAX_AGE_TICKS
        self._waiting = [each for each in queue[len(sent) :] if each.crossing_tick >= oldest_tick]
        self._unreported += len(queue) - len(sent) - len(self._waiting)
        overflowed = min(self._unreported, 0xFF)
        self._unreported -= overflowed
        counts = bytes([len(sent), overflowed])
        body = b"".join(_packed(event, end_tick) for event in sent).ljust(8 * self._slots, b"\0")
        check = (CHECK_SEED + int(np.frombuffer(counts + body, ">u2").sum())) & 0xFFFF
        return counts + check.to_bytes(2) + body


def _packed(event: Event, end_tick: int) -> bytes:
    place = event.channel << 11 | end_tick - event.crossing_tick
    return (place << VECTOR_BITS | event.vector.bits).to_bytes(8)
