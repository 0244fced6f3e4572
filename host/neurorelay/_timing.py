"""Where the board's clock stands against the host's, and from that how long a reset took."""

import math
from dataclasses import dataclass

from ._session import Pong

DRIFT = 200e-6
"""Any two of the chip's, the board's and the host's clocks are taken to agree within this."""
_TICK_NS = 1000
_UNMEASURED_RATE_ERROR = 0.125


@dataclass(frozen=True)
class Interval:
    earliest_ns: int
    latest_ns: int

    @property
    def middle_ns(self) -> int:
        return (self.earliest_ns + self.latest_ns) // 2

    @property
    def radius_ns(self) -> int:
        return (self.latest_ns - self.earliest_ns + 1) // 2


class BootClock:
    """All that the round trips of one boot prove about the host's time at a time of the board's."""

    def __init__(self, pong: Pong) -> None:
        self._pair = pong.status.time_us, _round_trip(pong)  # one tuple: other threads read it
        self.utc_offset_ns = pong.utc_ns - pong.received_ns

    def add(self, pong: Pong) -> None:
        new, old = _round_trip(pong), self.host_time(pong.status.time_us)
        both = Interval(max(new.earliest_ns, old.earliest_ns), min(new.latest_ns, old.latest_ns))
        self._pair = pong.status.time_us, both if both.earliest_ns <= both.latest_ns else new
        self.utc_offset_ns = pong.utc_ns - pong.received_ns

    def board_us(self, steady_ns: int) -> int:
        """The likeliest time of the board's then."""
        known_us, host = self._pair
        return known_us + (steady_ns - host.middle_ns) // 1000

    def host_time(self, board_us: int) -> Interval:
        known_us, host = self._pair
        shift_ns = (board_us - known_us) * 1000
        drift_ns = math.ceil(abs(shift_ns) * DRIFT)
        return Interval(
            host.earliest_ns + shift_ns - drift_ns, host.latest_ns + shift_ns + drift_ns
        )


class FrameClock:
    """The chip's frames against the board's clock, within one run."""

    def __init__(self, nominal_hz: float, frame: int, board_us: int, doubt_us: int = 0) -> None:
        self._nominal_hz = nominal_hz
        self._doubt_ns = 1000 * doubt_us
        self._first = (frame, board_us)
        self.frame, self.board_us = frame, board_us

    def add(self, frame: int, board_us: int) -> None:
        if frame > self.frame:
            self.frame, self.board_us = frame, board_us

    def frames_in(self, duration_ns: int, doubt_ns: int) -> tuple[int, int]:
        """How many frames the chip makes in that time of the host's, and a bound on the error."""
        frames, span_us = self.frame - self._first[0], self.board_us - self._first[1]
        rate_hz, rate_error = self._nominal_hz, _UNMEASURED_RATE_ERROR
        if frames > 0 and span_us > 0:
            rate_hz, rate_error = frames * 1e6 / span_us, 2 * DRIFT + 2 / span_us
        doubt_ns += self._doubt_ns
        count = duration_ns * 1e-9 * rate_hz
        return round(count), 1 + math.ceil(doubt_ns * 1e-9 * rate_hz + abs(count) * rate_error)


def _round_trip(pong: Pong) -> Interval:
    return Interval(pong.sent_ns - _TICK_NS, pong.received_ns + _TICK_NS)
