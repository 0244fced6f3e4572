"""The enable pin and the trigger output, which hardware times whatever the firmware does."""

import math

from ..chips.model import StimulatorBank
from .observations import Observations


class Outputs:
    def __init__(self, stimulators: StimulatorBank | None, observations: Observations) -> None:
        self._stimulators = stimulators
        self._observations = observations
        self._enabled_until_s: float | None = None
        self._pulse_ends_s: float | None = None
        if stimulators:
            stimulators.observe = observations.add

    @property
    def enabled(self) -> bool:
        return self._enabled_until_s is not None

    def enable(self, now_s: float, until_s: float) -> None:
        """The pin is high from now until then, unless this is called again."""
        self.advance(now_s)
        if not self.enabled and until_s <= now_s:
            return
        if not self.enabled:
            self._observations.add("enable", now_s, level=1)
        self._enabled_until_s = max(now_s, until_s)
        if self._stimulators:
            self._stimulators.enable(now_s, self._enabled_until_s)
        self.advance(now_s)

    def pulse(self, now_s: float, width_s: float) -> bool:
        """Unless one is under way. A fall of the enable pin cuts it short."""
        self.advance(now_s)
        if self._pulse_ends_s is not None:
            return False
        self._pulse_ends_s = now_s + width_s * self.enabled
        self._observations.add("trigger", now_s, level=1)
        return True

    def advance(self, now_s: float) -> None:
        falls_s = math.inf if self._enabled_until_s is None else self._enabled_until_s
        if self._pulse_ends_s is not None and (ends_s := min(self._pulse_ends_s, falls_s)) <= now_s:
            self._pulse_ends_s = None
            self._observations.add("trigger", ends_s, level=0)
        if falls_s <= now_s:
            self._enabled_until_s = None
            self._observations.add("enable", falls_s, level=0)
