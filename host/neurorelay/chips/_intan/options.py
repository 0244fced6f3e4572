"""The kinds of setting that only these chips have."""

from dataclasses import dataclass

from ..settings import Channels, Choice, Setting
from . import bandwidth
from .registers import RATES_HZ


@dataclass(frozen=True)
class _Corner:
    span_hz: tuple[float, float]
    default: float | str
    word: str = ""
    """What may be given in place of a number."""

    @property
    def allowed(self) -> str:
        return "{:g} to {:g} Hz".format(*self.span_hz) + f", or {self.word}" * bool(self.word)

    def parse(self, value: object) -> float | str:
        text = str(value).strip().lower()
        if self.word and text == self.word:
            return text
        if not self.span_hz[0] <= float(text) <= self.span_hz[1]:
            raise ValueError(text)
        return float(text)


@dataclass(frozen=True)
class _Numbers:
    """One for each electrode, repeated where there are too few."""

    low: float
    high: float
    default: tuple[float, ...]

    @property
    def allowed(self) -> str:
        return f"numbers from {self.low:g} to {self.high:g}, with commas between them"

    def parse(self, value: object) -> list[float]:
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        numbers = [float(str(item)) for item in items]
        if not numbers or not all(self.low <= number <= self.high for number in numbers):
            raise ValueError(value)
        return numbers


def setting_table(channels: int, rate_hz: int) -> dict[str, Setting]:
    return {
        "channels": Channels(channels),
        "rate_hz": Choice(RATES_HZ, rate_hz),
        "highpass_hz": _Corner(bandwidth.HIGHPASS_HZ, 1.0),
        "lowpass_hz": _Corner(bandwidth.LOWPASS_HZ, "auto", "auto"),
        "offset_removal_hz": _Corner((0.001, 3500), 1.0, "off"),
    }


ELECTRODES: dict[str, Setting] = {
    "electrode_ohm": _Numbers(1, 1e12, (200e3,)),
    "electrode_deg": _Numbers(-90, 0, (-60.0,)),
}
