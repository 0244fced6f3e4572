"""Reads the capture ring, whose writer never waits. `hardware.Capture` gives its layout."""

from array import array

import micropython
from micropython import const

from .clock import TICKS_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr32

    from .codec import SetCapture
    from .hardware import Capture

# Slots of the array through which _copy_good takes its arguments.
_AT = const(0)
_TO = const(1)
_COUNT = const(2)
_RECORD_WORDS = const(3)
_RING_WORDS = const(4)
_MIN_US = const(5)
_MAX_US = const(6)
_SPAN_US = const(7)


@micropython.viper
def _copy_good(ring_buffer: object, out_buffer: object, job_buffer: object) -> int:
    """Copy frames, without their stamps, up to the first that did not end on time."""
    ring = ptr32(ring_buffer)
    out = ptr32(out_buffer)
    job = ptr32(job_buffer)
    at = job[_AT]
    to = job[_TO]
    copied = 0
    span_us = 0
    while copied < job[_COUNT]:
        end = at + job[_RECORD_WORDS]
        following = end
        if following == job[_RING_WORDS]:
            following = 0
        stamp = ring[following]
        took_us = ((stamp >> 1) - (ring[at] >> 1)) & 0x3FFFFFFF
        if stamp & 1 or took_us < job[_MIN_US] or took_us > job[_MAX_US]:
            break
        at += 1
        while at < end:
            out[to] = ring[at]
            to += 1
            at += 1
        at = following
        span_us += took_us
        copied += 1
    job[_SPAN_US] = span_us
    return copied


@micropython.viper
def _stamp_ticks(ring_buffer: object, at: int) -> int:
    return (ptr32(ring_buffer)[at] >> 1) & 0x3FFFFFFF


def frame_words(setup: "SetCapture") -> int:
    return (setup.frame_bits - setup.preamble_bits + 31) // 32


class Ring:
    """A cursor that follows the writer. A record is whole once the next one's stamp is there."""

    def __init__(self, capture: "Capture", setup: "SetCapture") -> None:
        self._capture = capture
        self._record_words = frame_words(setup) + 1
        self.capacity = len(capture.ring) // 4 // self._record_words
        self._ring_words = self.capacity * self._record_words
        self._at = 0
        self._backlog_words = 0
        period_us = setup.frame_bits * 1000000 // setup.bit_rate_hz
        slack_us = period_us // 4 + 2
        limits = [max(0, period_us - slack_us), min(TICKS_MASK, period_us + slack_us)]
        self._job = array("I", [0, 0, 0, self._record_words, self._ring_words] + limits + [0])
        capture.start(setup, self._ring_words)

    def waiting(self) -> int:
        """Whole records from the cursor on, overwritten ones included; -1 before any stamp."""
        self._backlog_words += self._capture.fresh_words()
        return (self._backlog_words - 1) // self._record_words

    def lapped(self) -> bool:
        """Whether the writer has reached the cursor. Ask after reading, before trusting it."""
        self._backlog_words += self._capture.fresh_words()
        return self._backlog_words >= self._ring_words

    def copy_good(self, out: bytearray, offset: int, count: int) -> int:
        """Copy up to `count` frames to a word-aligned offset; return how many were good."""
        job = self._job
        job[_AT] = self._at
        job[_TO] = offset >> 2
        job[_COUNT] = count
        return _copy_good(self._capture.ring, out, job)

    def copied_span_us(self) -> int:
        return self._job[_SPAN_US]

    def ticks(self) -> int:
        """When the frame at the cursor began."""
        return _stamp_ticks(self._capture.ring, self._at)

    def advance(self, records: int) -> None:
        words = records * self._record_words
        self._at = (self._at + words) % self._ring_words
        self._backlog_words -= words
