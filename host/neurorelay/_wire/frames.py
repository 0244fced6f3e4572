"""From bits to whole frames, each at its place in time."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import Cause

from ..chips.base import Capture
from .bits import Bits

_DRIFT = 1e-4  # between the chip's clock and the analyser's, once their ratio has been measured


class Frame(NamedTuple):
    number: int
    time_s: float
    body: bytes


class Loss(NamedTuple):
    number: int
    time_s: float
    frames: int
    cause: Cause
    bound: int


class Framer:
    """A frame is whole where its bits come evenly, and the next mark or a break follows them."""

    def __init__(self, stream: Capture, bit_s: float) -> None:
        self._stream = stream
        self._bit_s = bit_s
        self.marks = self.whole = 0
        self.spacings: Counter[int] = Counter()
        """How many bits lay between marks, to explain a capture with no whole frame."""
        self.skipped_bits = 0
        """Before the first whole frame."""
        self._last: Frame | None = None
        self._dropped_bits = 0  # from the front of the buffer
        self._next_bit = 0  # the one after the last whole frame
        self._last_mark: int | None = None
        self._last_silence = -1
        self._timed_frames, self._timed_s, self._stretches = 0, 0.0, 1

    @property
    def frame_s(self) -> float:
        """By the analyser's clock."""
        if self._timed_frames:
            return self._timed_s / self._timed_frames
        return self._bit_s * self._stream.frame_bits

    def frames(self, pieces: Iterable[Bits]) -> Iterator[Frame | Loss]:
        kept: Bits | None = None
        reach = self._stream.frame_bits + max(1, self._stream.preamble_bits)
        for piece in pieces:
            bits = Bits._make(map(np.append, kept, piece)) if kept else piece
            decided = max(0, len(bits.data) - reach)
            yield from self._search(bits, decided)
            kept = Bits._make(each[decided:] for each in bits)
            self._dropped_bits += decided
        if kept:
            yield from self._search(kept, len(kept.data))
            yield from self._last_loss(kept.times_s[-1])

    def _search(self, bits: Bits, stop: int) -> Iterator[Frame | Loss]:
        """Among the frames that start before `stop`."""
        size, preamble_bits = self._stream.frame_bits, self._stream.preamble_bits
        marks = self._marks(bits)
        silences = self._dropped_bits + np.flatnonzero(bits.after_silence[:stop])
        for at in np.flatnonzero(marks[:stop]).tolist():
            place, end = self._dropped_bits + at, at + size
            if place < self._next_bit:
                continue  # data that looks like the preamble
            self._count_mark(place)
            if end > len(marks) or bits.broken[at + 1 : end].any():
                continue
            if not preamble_bits and marks[at + 1 : end].any():
                continue
            following = slice(end, end + max(1, preamble_bits))
            if following.stop > len(marks) or marks[end] or bits.broken[following].any():
                self._last_silence = silences[silences <= place].max(initial=self._last_silence)
                body = np.packbits(bits.data[at + preamble_bits : end]).tobytes()
                body = body.ljust(self._stream.frame_bytes, b"\0")
                follows_on = place == self._next_bit and not bits.broken[at]
                yield from self._place(float(bits.times_s[at]), body, follows_on, place)
        self._last_silence = silences.max(initial=self._last_silence)

    def _marks(self, bits: Bits) -> NDArray[np.bool_]:
        size = self._stream.preamble_bits
        if not size:
            return bits.opens
        starts = np.arange(len(bits.data) - size + 1)
        for offset in range(size):
            wanted = self._stream.preamble >> (size - 1 - offset) & 1
            starts = starts[bits.data[starts + offset] == wanted]
        marks = np.zeros(len(bits.data), np.bool_)
        marks[starts] = True
        return marks

    def _count_mark(self, place: int) -> None:
        self.marks += 1
        if self._last_mark is not None and self.marks < 1000:
            self.spacings[place - self._last_mark] += 1
        self._last_mark = place

    def _place(
        self, time_s: float, body: bytes, follows_on: bool, place: int
    ) -> Iterator[Frame | Loss]:
        last, missing = self._last, 0
        if not last:
            self.skipped_bits = place
        elif follows_on:
            self._timed_frames += 1
            self._timed_s += time_s - last.time_s
        else:
            periods = (time_s - last.time_s) / self.frame_s
            if missing := max(0, round(periods) - 1):
                yield self._loss(last, missing, abs(periods - round(periods)))
            self._stretches += 1
        self._last = Frame(last.number + 1 + missing if last else 0, time_s, body)
        self._next_bit = place + self._stream.frame_bits
        self.whole += 1
        yield self._last

    def _loss(self, last: Frame, frames: int, off_beat: float) -> Loss:
        """A length is counted only where the chip's clock kept running, and kept its beat."""
        timed_s = self._timed_s or self.frame_s
        doubt = frames * (_DRIFT + self._stretches * self._bit_s / timed_s)
        silent = self._last_silence >= self._next_bit
        bound = 1 + math.floor(doubt) if silent or doubt + off_beat > 0.25 else 0
        cause = Cause.SILENT if silent else Cause.SLIP
        return Loss(last.number + 1, last.time_s + self.frame_s, frames, cause, bound)

    def _last_loss(self, end_s: float) -> Iterator[Loss]:
        """Frames that came after the last whole one. That which the capture's end cuts is none."""
        if self._last:
            periods = (end_s + 1.5 * self._bit_s - self._last.time_s) / self.frame_s
            if (missing := math.floor(periods) - 1) > 0:
                yield self._loss(self._last, missing, 0.0)
