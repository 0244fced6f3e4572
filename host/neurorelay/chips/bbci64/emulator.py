"""bbci64 as its pins show it: registers, stimulators, the recording chain and the serialiser."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._pulses import PulseFlags
from ..base import Capture
from ..front_end import Design, Flaws, FrontEnd
from ..model import ChipModel, Conditions
from . import _frames
from . import registers as reg
from ._chain import CancellerSetup, Chain
from ._converter import UV_PER_COUNT
from ._tissue import Tissue
from .stimulators import COMPLIANCE_V, Pulse, Stimulators

_THERMAL_UV_RMS = 2.68  # with the ADC's rounding, the 2.9 of table I
_INPUT_BITS = 16


class _Overlay:
    """Sums waveforms that may outlast the samples being made."""

    def __init__(self, columns: int) -> None:
        self._ahead = np.zeros((0, columns))

    def add(self, at: int, column: int, values: NDArray[np.floating | np.bool_]) -> None:
        self._reach(at + len(values))
        self._ahead[at : at + len(values), column] += values

    def take(self, count: int) -> NDArray[np.float64]:
        self._reach(count)
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        return taken

    def _reach(self, length: int) -> None:
        if (missing := length - len(self._ahead)) > 0:
            self._ahead = np.vstack([self._ahead, np.zeros((missing, self._ahead.shape[1]))])


class _Recorder:
    """From the electrodes to the converters' codes, for one choice of settings."""

    def __init__(self, settings: dict[str, Any], conditions: Conditions, tissue: Tissue) -> None:
        self.settings, self._tissue = settings, tissue
        self._rate_hz, self._channels = settings["rate_hz"], settings["channels"]
        lowpass_hz, width = reg.LOWPASS_SHARE * self._rate_hz, self._channels[-1] + 1
        if conditions.bench and conditions.bench.defects:
            width = reg.CHANNELS  # a defect may lie beyond the channels that are on
        design = Design(
            self._rate_hz, _INPUT_BITS, UV_PER_COUNT, reg.HIGHPASS_HZ, lowpass_hz, _THERMAL_UV_RMS
        )
        design = replace(design, flaws=Flaws(thd_db=-np.inf))  # its converter distorts by itself
        self._source = conditions.source(self._rate_hz, width)
        self._front_end = FrontEnd(
            design, width, conditions.ideal, conditions.seed, conditions.bench
        )
        self._counts_per_uv = tissue.coupling[:, self._channels] / UV_PER_COUNT
        self._evoked_uv = tissue.evoked_uv(self._rate_hz)
        self._loads_uv, self._limits = _Overlay(reg.STIMULATORS), _Overlay(reg.STIMULATORS)
        self._responses_uv = _Overlay(1)
        cancelled = settings["canceller_channels"] if settings["canceller"] else ()
        columns = tuple(at for at, channel in enumerate(self._channels) if channel in cancelled)
        self._chain = Chain(
            CancellerSetup(columns, settings["canceller_taps"], settings["canceller_shift"])
        )

    def frames(self, first: int, count: int, pulses: list[Pulse], before: int) -> NDArray[np.uint8]:
        began, counted = np.zeros(count, np.uint8), np.zeros(count, np.uint32)
        for pulse in pulses:
            at = pulse.sample - first
            began[at] |= 1 << pulse.stimulator
            counted[at] += 1
            self._loads_uv.add(at, pulse.stimulator, self._tissue.load_uv(pulse, self._rate_hz))
            self._limits.add(at, pulse.stimulator, _at_limit(pulse, self._rate_hz))
            self._responses_uv.add(at, 0, self._evoked_uv)
        neural_uv = self._source.read(first, count) + self._responses_uv.take(count).astype("f4")
        counts = self._front_end.convert(neural_uv)[:, self._channels].astype(np.int32)
        counts += np.rint(self._loads_uv.take(count) @ self._counts_per_uv).astype(np.int32)
        limited = np.packbits(self._limits.take(count) > 0, axis=1, bitorder="little")[:, 0]
        flags = PulseFlags(began, limited, counted.cumsum(dtype=np.uint32) + np.uint32(before))
        return _frames.encode(*self._chain.convert(counts, began), flags)


def _at_limit(pulse: Pulse, rate_hz: float) -> NDArray[np.bool_]:
    """For each sample from the pulse's first on, whether the supply fell short in it."""
    edges = pulse.edges_us * rate_hz / 1e6
    flags = np.zeros(int(edges[-1]) + 1, np.bool_)
    if pulse.out_of_compliance:
        for part in np.flatnonzero(np.abs(pulse.voltage_v) > COMPLIANCE_V - 1e-6):
            flags[int(edges[part]) : int(np.ceil(edges[part + 1]))] = True
    return flags


class Bbci64Model(ChipModel):
    stimulators: Stimulators

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(reg.REGISTERS)
        self._conditions = conditions
        self._tissue = Tissue(conditions.tissue)
        self._recorder: _Recorder | None = None
        self.stimulators = Stimulators((self._tissue.load,) * reg.STIMULATORS)

    def set_power(self, on: bool) -> None:
        super().set_power(on)
        if not on:
            self._recorder = None  # the canceller's tables are lost too

    @property
    def output(self) -> Capture | None:
        settings = reg.settings_in(self.values)
        channels, rate_hz = len(settings["channels"]), settings["rate_hz"]
        if self.values["control"] & reg.RUN and 0 < channels * rate_hz <= reg.CONVERSIONS_PER_S:
            return _frames.capture(channels, rate_hz)
        return None

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        settings = reg.settings_in(self.values)
        if first == 0 or not self._recorder or self._recorder.settings != settings:
            self._recorder = _Recorder(settings, self._conditions, self._tissue)
        pulses = self.stimulators.pulses(first, count, settings["rate_hz"])
        before = self.values["pulse_count"]
        self.values["pulse_count"] = (before + len(pulses)) % (1 << _frames.PULSE_COUNT_BITS)
        self.values["frame_count"] = (first + count) & 0xFFFF_FFFF
        return self._recorder.frames(first, count, pulses, before)
