"""From a sample to the board's clock, on to the host's, and on to LSL's."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from neurorelay_protocol.packets import Block

from .._runs import Run
from .._session import Pong
from ..recording.clock_track import Floats, Track

_PAIRS = 300  # about five minutes of them
_YOUNG_PAIRS = 20
_REFIT_PAIRS = 5
_COMPARE_S = 1.0
_STEP_S = 0.1  # a later time than expected by more than this is leapt to
_SLEW = 0.5


class Cadence:
    """The board's time of any frame near the latest block of one run."""

    def __init__(self, nominal_hz: float, first: Block) -> None:
        self.period_us = 1e6 / nominal_hz
        self._latest = first
        self._frames = self._span_us = 0

    def add(self, block: Block) -> None:
        """Only neighbours measure the rate, since the chip may have paused in a gap."""
        latest, self._latest = self._latest, block
        if latest.first_frame + latest.frames == block.first_frame:
            self._frames += latest.frames
            self._span_us += block.time_us - latest.time_us
            self.period_us = self._span_us / self._frames

    def board_us(self, frame: float) -> float:
        return self._latest.time_us + (frame - self._latest.first_frame) * self.period_us


class LslClock:
    """The fit that the recording's own times come from, made of the pairs so far."""

    def __init__(self, steady_ns: Callable[[], int], local_clock: Callable[[], float]) -> None:
        self.pongs: deque[Pong] = deque(maxlen=_PAIRS)
        """The recorder's thread adds to these."""
        self._steady_ns, self._local_clock = steady_ns, local_clock
        self._pairs: deque[tuple[float, float, float]] = deque(maxlen=_PAIRS)
        self._boot: int | None = None
        self._track: Track | None = None
        self._unfitted = 0
        self._lead_s = (-math.inf, math.inf)  # of LSL's clock over the steady one
        self._compared_s = -math.inf

    def seconds(self, run: Run, board_us: float) -> float:
        self._take_pongs()
        if self._track and run.hello.boot == self._boot:
            steady_s = board_us * 1e-6 + float(self._track.at(np.array([board_us * 1e-6]))[0][0])
        else:
            steady_s = run.boot_clock.host_time(round(board_us)).middle_ns * 1e-9
        return steady_s + self._lead()

    def _take_pongs(self) -> None:
        while self.pongs:
            status, sent_ns, received_ns, _ = self.pongs.popleft()
            if status.boot != self._boot:
                self._boot, self._track = status.boot, None
                self._pairs.clear()
            board_s = status.time_us * 1e-6
            self._pairs.append((board_s, sent_ns * 1e-9 - board_s, received_ns * 1e-9 - board_s))
            self._unfitted += 1
        # Until there are a few, the quick round trips that preceded the run know more.
        if len(self._pairs) >= _YOUNG_PAIRS and self._unfitted >= _REFIT_PAIRS:
            board_s, low_s, high_s = np.array(sorted(self._pairs)).T
            self._track, self._unfitted = Track.through(board_s, low_s, high_s), 0

    def _lead(self) -> float:
        """The two clocks tick together, but one may count a sleep that the other does not."""
        if self._local_clock() - self._compared_s >= _COMPARE_S:
            for _ in range(3):
                before_s, steady_s = self._local_clock(), self._steady_ns() * 1e-9
                self._compared_s = self._local_clock()
                new = before_s - steady_s, self._compared_s - steady_s
                low_s, high_s = max(new[0], self._lead_s[0]), min(new[1], self._lead_s[1])
                self._lead_s = (low_s, high_s) if low_s <= high_s else new
        return sum(self._lead_s) / 2


class Stamper:
    """Spreads each correction of the fit over the next samples, so that stamps always rise."""

    def __init__(self) -> None:
        self.last_s = -math.inf

    def stamps(self, count: int, end_s: float, period_s: float, after_gap: bool) -> Floats:
        """For consecutive samples, of which the last belongs at `end_s`."""
        before_s = end_s - count * period_s
        if before_s - self.last_s > (0 if after_gap else _STEP_S):
            self.last_s = before_s
        step_s = np.clip(
            (end_s - self.last_s) / count, *np.array([1 - _SLEW, 1 + _SLEW]) * period_s
        )
        stamps = self.last_s + step_s * np.arange(1, count + 1)
        self.last_s = float(stamps[-1])
        return stamps
