"""Reads the capture ring, whose writer never waits. `hardware.Capture` gives its layout."""

from array import array

import micropython
from micropython import const

from .clock import TICKS_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr32

    from .codec import SetCapture
    from .hardware import Buffer, Capture

# Slots of the array through which _count_good takes its arguments.
_AT = const(0)
_COUNT = const(1)
_RECORD_BYTES = const(2)
_RING_BYTES = const(3)
_MIN_US = const(4)
_MAX_US = const(5)
_TICKS = const(6)
_SPAN_US = const(7)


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
    """A cursor that follows the writer. A record is whole once the next one's stamp is there.

    Records are numbered from the run's start. Those behind the cursor can be read until the writer
    comes round.
    """

    def __init__(self, capture: "Capture", setup: "SetCapture", size: int) -> None:
        self._capture = capture
        self._record_words = frame_words(setup) + 1
        self.capacity = size // 4 // self._record_words
        self.cursor = 0
        self._ring_words = self.capacity * self._record_words
        self.lead_us = setup.preamble_bits * 1000000 // setup.bit_rate_hz  # before the stamp
        self._at = 0
        self._backlog_words = 0
        period_us = setup.frame_bits * 1000000 // setup.bit_rate_hz
        slack_us = period_us // 4 + 2
        limits = [max(0, period_us - slack_us), min(TICKS_MASK, period_us + slack_us)]
        self._job = array(
            "I", [0, 0, 4 * self._record_words, 4 * self._ring_words] + limits + [0, 0]
        )
        capture.start(setup, self._ring_words)

    def waiting(self) -> int:
        """Whole records from the cursor on, overwritten ones included; -1 before any stamp."""
        self._backlog_words += self._capture.fresh_words()
        return (self._backlog_words - 1) // self._record_words

    def spare(self, record: int) -> int:
        """How many more records fit before the writer reaches this one; negative once it has.

        Ask after reading, before trusting what was read.
        """
        self._backlog_words += self._capture.fresh_words()
        free = (self._ring_words - 1 - self._backlog_words) // self._record_words
        return free - (self.cursor - record)

    def count_good(self, count: int) -> "tuple[int, int]":
        """How many frames from the cursor on are good, up to `count`, and how long they took."""
        job, ring = self._job, self._capture.ring
        job[_AT] = self._at << 2
        job[_COUNT] = count
        job[_TICKS] = _stamp_ticks(ring, self._at)
        return _count_good(ring, job), job[_SPAN_US]

    def copy(self, record: int, frames: int, out: "Buffer", offset: int) -> int:
        """Copy frames to a word-aligned offset; return where they end."""
        words, first = self._record_words - 1, record % self.capacity
        before_end = min(frames, self.capacity - first)
        self._capture.gather(first * self._record_words, before_end, words, out, offset)
        if frames > before_end:
            self._capture.gather(
                0, frames - before_end, words, out, offset + 4 * words * before_end
            )
        return offset + 4 * words * frames

    def ticks(self) -> int:
        """When the frame at the cursor began."""
        return (_stamp_ticks(self._capture.ring, self._at) - self.lead_us) & TICKS_MASK

    def advance(self, records: int) -> None:
        words = records * self._record_words
        self.cursor += records
        self._at = (self._at + words) % self._ring_words
        self._backlog_words -= words
