"""The emulated board's battery."""

import math
from collections.abc import Iterable

from .faults import Fault

_FULL_VOLTS = 4.0


class Battery:
    """Wired only where a fault concerns it, as a board on a USB cable has none."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.wired = any(fault.kind == "battery" for fault in faults)
        self._lasting_volts = self._passing_volts = _FULL_VOLTS
        self._passing_until_s = -math.inf

    def strike(self, at_s: float, fault: Fault) -> None:
        if fault.duration_s:
            self._passing_volts, self._passing_until_s = fault.volts, at_s + fault.duration_s
        else:
            self._lasting_volts, self._passing_until_s = fault.volts, -math.inf

    def volts(self, now_s: float) -> float:
        return self._passing_volts if now_s < self._passing_until_s else self._lasting_volts
