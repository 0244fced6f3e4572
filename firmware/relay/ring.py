"""Reads the capture ring, whose writer never waits. `hardware.Capture` gives its layout."""

from array import array

import micropython
from micropython import const

from .clock import TICKS_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr32

    from .clock import Clock
    from .codec import SetCapture
    from .hardware import Capture

# Slots of the array through which _count_good takes its arguments.
_AT = const(0)
_COUNT = const(1)
_RECORD_BYTES = const(2)
_RING_BYTES = const(3)
_MIN_US = const(4)
_MAX_US = const(5)
_TICKS = const(6)
_SPAN_US = const(7)

_EPOCH_US = const(300000000)  # well within a wrap of the ticks


@micropython.viper
def _count_good(ring_buffer: object, job_buffer: object) -> int:
    """How many frames in a row ended on time, with the next one directly behind."""
    job = ptr32(job_buffer)
    ring = ptr8(ring_buffer)
    at = job[_AT]
    ticks = job[_TICKS]
    good = 0
    while good < job[_COUNT]:
        at += job[_RECORD_BYTES]
        if at == job[_RING_BYTES]:
            at = 0
        top = ring[at]
        then = (top & 0x3F) << 24 | ring[at + 1] << 16 | ring[at + 2] << 8 | ring[at + 3]
        took_us = (then - ticks) & 0x3FFFFFFF
        if top & 0x80 or took_us < job[_MIN_US] or took_us > job[_MAX_US]:
            break
        ticks = then
        good += 1
    job[_SPAN_US] = (ticks - job[_TICKS]) & 0x3FFFFFFF
    return good


@micropython.viper
def _stamp_ticks(ring_buffer: object, at: int) -> int:
    raw = ptr8(ring_buffer)
    at <<= 2
    return (raw[at] & 0x3F) << 24 | raw[at + 1] << 16 | raw[at + 2] << 8 | raw[at + 3]


def frame_words(setup: "SetCapture") -> int:
    return (setup.frame_bits - setup.preamble_bits + 31) // 32


class Ring:
    """A cursor that follows the writer. A record is whole once the next one's stamp is there."""

    def __init__(self, capture: "Capture", clock: "Clock", setup: "SetCapture") -> None:
        self._capture = capture
        self._clock = clock
        self._record_words = frame_words(setup) + 1
        self.capacity = len(capture.ring) // 4 // self._record_words
        self._ring_words = self.capacity * self._record_words
        self._preamble_us = setup.preamble_bits * 1000000 // setup.bit_rate_hz
        self._at = 0
        self._backlog_words = 0
        # The backlog by when it came, as [words, first seen, last seen]: after a stall and a
        # silence, a stamp can be older than a wrap of the ticks.
        self._epochs: list[list[int]] = []
        period_us = setup.frame_bits * 1000000 // setup.bit_rate_hz
        slack_us = period_us // 4 + 2
        limits = [max(0, period_us - slack_us), min(TICKS_MASK, period_us + slack_us)]
        self._job = array(
            "I", [0, 0, 4 * self._record_words, 4 * self._ring_words] + limits + [0, 0]
        )
        capture.start(setup, self._ring_words)

    def waiting(self) -> int:
        """Whole records from the cursor on, overwritten ones included; -1 before any stamp."""
        self._look()
        return (self._backlog_words - 1) // self._record_words

    def lapped(self) -> bool:
        """Whether the writer has reached the cursor. Ask after reading, before trusting it."""
        self._look()
        return self._backlog_words >= self._ring_words

    def copy_good(self, out: bytearray, offset: int, count: int) -> int:
        """Copy up to `count` frames to a word-aligned offset; return how many were good."""
        job, capture, at, words = self._job, self._capture, self._at, self._record_words - 1
        job[_AT] = at << 2
        job[_COUNT] = count
        job[_TICKS] = _stamp_ticks(capture.ring, at)
        good = _count_good(capture.ring, job)
        before_end = min(good, (self._ring_words - at) // self._record_words)
        if before_end:
            capture.gather(at, before_end, words, out, offset)
        if good > before_end:
            capture.gather(0, good - before_end, words, out, offset + 4 * words * before_end)
        return good

    def copied_span_us(self) -> int:
        return self._job[_SPAN_US]

    def time_us(self) -> int:
        """When the frame at the cursor began."""
        seen_us = self._epochs[0][2]
        ticks = _stamp_ticks(self._capture.ring, self._at)
        return seen_us - ((seen_us - ticks) & TICKS_MASK) - self._preamble_us

    def advance(self, records: int) -> None:
        words = records * self._record_words
        self._at = (self._at + words) % self._ring_words
        self._backlog_words -= words
        epochs = self._epochs
        while epochs[0][0] <= words:
            words -= epochs.pop(0)[0]
        epochs[0][0] -= words

    def _look(self) -> None:
        fresh = self._capture.fresh_words()
        if fresh:
            self._backlog_words += fresh
            now_us = self._clock.now_us()
            epochs = self._epochs
            if not epochs or now_us - epochs[-1][1] > _EPOCH_US:
                epochs.append([0, now_us, 0])
            epochs[-1][0] += fresh
            epochs[-1][2] = now_us
