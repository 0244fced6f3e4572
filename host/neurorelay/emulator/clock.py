"""Time in the emulated world, and the board's own count of it."""

import math
import time

import numpy as np
from numpy.typing import ArrayLike, NDArray

_TICKS_PERIOD = 1 << 30
_FIRST_WRAP_US = 1_500_000  # a real board's ticks wrap after 18 minutes: meet that in every test


class WorldClock:
    """Follows the real clock. At any other speed it leaps, so as not to outrun the emulator."""

    def __init__(self, speed_factor: float) -> None:
        self.can_leap = speed_factor != 1
        self.flat_out = math.isinf(speed_factor)
        self._factor = 1.0 if self.flat_out else speed_factor
        # The emulated time, and the real time since which it has been flowing; None while held.
        # One tuple, since another thread reads it.
        self._anchor: tuple[float, float | None] = (0.0, time.monotonic())

    @property
    def now_s(self) -> float:
        anchor_s, since_s = self._anchor
        return anchor_s if since_s is None else anchor_s + time.monotonic() - since_s

    def leap(self, duration_s: float) -> None:
        """Move on at once, and stand still until the next leap or `flow`."""
        self._anchor = (self.now_s + duration_s, None)

    def hold_at(self, time_s: float) -> None:
        """For a board that keeps the time itself."""
        self._anchor = (time_s, None)

    def flow(self) -> None:
        if self._anchor[1] is None:
            self._anchor = (self._anchor[0], time.monotonic())

    def real_s(self, duration_s: float) -> float:
        return max(0.0, duration_s) / self._factor


class BoardTimer:
    def __init__(self, boot_s: float) -> None:
        self._boot_s = boot_s

    def ticks(self, time_s: ArrayLike) -> NDArray[np.int64]:
        elapsed_us = np.floor((np.asarray(time_s) - self._boot_s) * 1e6).astype(np.int64)
        return (elapsed_us - _FIRST_WRAP_US) % _TICKS_PERIOD
