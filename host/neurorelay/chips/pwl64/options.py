"""The kinds of setting that only pwl64 has."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..settings import Setting
from .registers import CHANNELS


@dataclass(frozen=True)
class Stepped:
    low: float
    high: float
    step: float
    default: float | None = None
    """None where the chip works it out from its other settings."""

    @property
    def allowed(self) -> str:
        return f"{self.low:g} to {self.high:g}, in steps of {self.step:g}"

    def parse(self, value: object) -> float:
        number = float(str(value))
        steps = number / self.step
        if not self.low <= number <= self.high or abs(steps - round(steps)) > 1e-6:
            raise ValueError(value)
        return round(round(steps) * self.step, 6)


@dataclass(frozen=True)
class PerChannel:
    """Kept as one value where all channels agree, and otherwise as a list of 64."""

    single: Setting

    @property
    def default(self) -> object:
        return self.single.default

    @property
    def allowed(self) -> str:
        return f"{self.single.allowed}; or a list of {CHANNELS} of those, one a channel"

    def parse(self, value: object) -> Any:
        is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        items: Any = value if is_list else str(value).strip("[] ").split(",")
        values = [self.single.parse(item) for item in items]
        if len(values) not in (1, CHANNELS):
            raise ValueError(value)
        return values[0] if len(set(values)) == 1 else values


def each(kept: Any) -> list[Any]:
    """A `PerChannel` value, by the chip's channel number."""
    return list(kept) if isinstance(kept, list) else [kept] * CHANNELS
