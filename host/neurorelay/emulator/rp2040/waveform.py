"""Draws the chip's bursts as the edges that its data, clock and sync wires show."""

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from ..wires import Burst
from .wiring import Wiring

Edges = tuple[NDArray[np.float64], NDArray[np.int32]]
"""When the wires change, in seconds, and their levels from then on, a bit a GPIO."""

NO_EDGES: Edges = (np.zeros(0), np.zeros(0, np.int32))

_PWM_HIGH = np.array([0.25, 0.75])  # of a bit's time, for a 0 and a 1
_SEAMLESS_S = 1e-9


class Waveform:
    def __init__(self, wiring: Wiring, pulse_width_scale: float = 1.0) -> None:
        self._data, self._clock, self._sync = map(wiring.mask, ("data", "clock", "sync"))
        self._pwm_high = _PWM_HIGH * pulse_width_scale
        self._drawn: list[Edges] = []
        self._ends_s: float | None = None  # of the last burst, unless the wires are resting

    def draw(self, burst: Burst) -> None:
        """Each bit is two changes: one at its start, and one inside it."""
        self._rest_before(burst.start_s)
        times = np.arange(len(burst.data), dtype=np.float64).repeat(2)
        levels = np.zeros(len(times), np.int32)
        if burst.line_code == LineCode.PWM:
            times[1::2] += self._pwm_high[burst.data]
            levels[::2] = self._data
        else:
            times[1::2] += 0.5
            bits = (
                burst.data.astype(np.int32) * self._data + burst.sync.astype(np.int32) * self._sync
            )
            levels[::2] = levels[1::2] = bits
            if burst.line_code == LineCode.DDR:
                levels[1::4] |= self._clock
                levels[2::4] |= self._clock
            else:
                levels[1::2] |= self._clock
        self._drawn.append((burst.start_s + times * burst.bit_s, levels))
        self._ends_s = burst.start_s + len(burst.data) * burst.bit_s

    def take(self, until_s: float) -> Edges:
        """What was drawn since the last call. No burst that starts before `until_s` may follow."""
        self._rest_before(until_s)
        drawn, self._drawn = self._drawn, []
        if not drawn:
            return NO_EDGES
        times, levels = zip(*drawn, strict=True)
        return np.concatenate(times), np.concatenate(levels)

    def clear(self) -> None:
        self._drawn, self._ends_s = [], None

    def _rest_before(self, time_s: float) -> None:
        if self._ends_s is not None and self._ends_s < time_s - _SEAMLESS_S:
            self._drawn.append((np.array([self._ends_s]), np.zeros(1, np.int32)))
            self._ends_s = None
