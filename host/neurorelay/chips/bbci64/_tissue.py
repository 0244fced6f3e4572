"""What lies between the emulated stimulators and the inputs: the paper's bench (Fig. 11).

A divider puts a share of the voltage across each stimulator's load onto each input.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..settings import Channels, Setting, resolve
from .registers import CHANNELS, STIMULATORS
from .stimulators import Load, Pulse

_EVOKED_MS = 4.0
_DEFAULT_COUPLING = [0.01] * 4 + [0.0001] * (CHANNELS - 4)


@dataclass(frozen=True)
class _Between:
    low: float
    high: float
    default: float

    @property
    def allowed(self) -> str:
        return f"a number from {self.low:.10g} to {self.high:.10g}"

    def parse(self, value: object) -> float:
        if not self.low <= (number := float(str(value))) <= self.high:
            raise ValueError(value)
        return number


@dataclass(frozen=True)
class _Coupling:
    """A share for each channel. One that a table leaves out gets none."""

    default: list[float] | None = None
    allowed = "a share from -1 to 1, or one for some channels, written like 0-3:0.01/8:-0.002"

    def parse(self, value: object) -> list[float]:
        shares = [0.0] * CHANNELS
        for channels, share in self._table(value):
            for channel in Channels(CHANNELS).parse(channels):
                shares[channel] = _Between(-1, 1, 0).parse(share)
        return shares

    def _table(self, value: object) -> Iterable[tuple[object, object]]:
        if isinstance(value, Mapping):
            return value.items()
        if isinstance(value, Iterable) and not isinstance(value, str):
            return enumerate(value)
        entries = (entry.rpartition(":") for entry in str(value).split("/"))
        return [(channels or "all", share) for channels, _, share in entries]


TABLE: dict[str, Setting] = {
    "resistance_ohm": _Between(1, 1e8, Load().resistance_ohm),
    "capacitance_nf": _Between(0.001, 1e9, Load().capacitance_f * 1e9),
    "coupling": _Coupling(_DEFAULT_COUPLING),
    **{f"coupling_{number}": _Coupling() for number in range(STIMULATORS)},
    "evoked_uv": _Between(-100_000, 100_000, 0),
    "evoked_latency_ms": _Between(0, 1000, 20),
}


class Tissue:
    def __init__(self, given: Mapping[str, object]) -> None:
        values = self._values = resolve("the emulated tissue", TABLE, given)
        self.load = Load(values["resistance_ohm"], values["capacitance_nf"] * 1e-9)
        own = (values[f"coupling_{number}"] for number in range(STIMULATORS))
        self.coupling = np.array([shares or values["coupling"] for shares in own])
        """(stimulators, channels)."""

    def evoked_uv(self, rate_hz: float) -> NDArray[np.float64]:
        """Every channel's response to a pulse, from its onset on: a half sine."""
        latency_ms = self._values["evoked_latency_ms"]
        times_ms = np.arange(math.ceil((latency_ms + _EVOKED_MS) * rate_hz / 1e3)) * 1e3 / rate_hz
        phases = np.pi * np.maximum(times_ms - latency_ms, 0) / _EVOKED_MS
        return np.asarray(self._values["evoked_uv"] * np.sin(phases))

    def load_uv(self, pulse: Pulse, rate_hz: float) -> NDArray[np.float64]:
        """The load's mean voltage in each sample, from the pulse's first on."""
        sample_us, edges_us = 1e6 / rate_hz, pulse.edges_us
        bounds_us = np.arange(math.ceil(edges_us[-1] / sample_us) + 1) * sample_us
        # It ramps as the capacitance charges, except while the bridge shorts it.
        ramps = np.where(pulse.voltage_v, pulse.current_ua * 1e-12 / self.load.capacitance_f, 0)
        spent_us = (bounds_us[:, None] - edges_us[:-1]).clip(0, np.diff(edges_us))
        means_v = pulse.voltage_v - ramps * (np.diff(edges_us) - spent_us / 2)
        return np.diff((means_v * spent_us).sum(axis=1)) / sample_us * 1e6
