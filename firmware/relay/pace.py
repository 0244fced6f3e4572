"""The chip's frame rate as measured on the board's clock, to turn lost time into lost frames."""

from micropython import const

_DRIFT_DIVISOR = const(5000)  # the two clocks are taken to wander apart by under 200 ppm
_NOMINAL_DIVISOR = const(8)  # before any frame is timed, the rate may be off by an eighth
_WINDOW_US = const(1 << 26)


class Pace:
    def __init__(self, frame_bits: int, bit_rate_hz: int) -> None:
        self.nominal_us = max(1, frame_bits * 1000000 // bit_rate_hz)
        self._frames = bit_rate_hz
        self._span_us = frame_bits * 1000000
        self._measured = False

    def add(self, frames: int, span_us: int) -> None:
        if not self._measured or self._span_us > _WINDOW_US:
            # Old evidence fades, which follows slow drift and keeps the integers small.
            kept = self._frames >> 1 if self._measured else 0
            self._span_us = self.duration_us(kept)
            self._frames = kept
            self._measured = True
        self._frames += frames
        self._span_us += span_us

    def frames(self, duration_us: int) -> int:
        return max(0, (duration_us * self._frames + (self._span_us >> 1)) // self._span_us)

    def frames_begun(self, duration_us: int) -> int:
        """Rounded down, also for a time before now."""
        return duration_us * self._frames // self._span_us

    def duration_us(self, frames: int) -> int:
        return frames * self._span_us // self._frames

    def doubt(self, frames: int) -> int:
        """By how many whole frames a count made from time may be off, rounding apart."""
        if not self._measured:
            return frames // _NOMINAL_DIVISOR
        return frames // _DRIFT_DIVISOR + 2 * frames // self._span_us
