"""What a rule watches: each turns the latest live chunks into one number."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .. import analysis
from .._detectors.model import has_detector, seizure_detector
from .._errors import SettingError
from .._live import Chunk
from .._units import seconds
from ..chips.base import Chip
from .rule import SEIZURE, Rule

Samples = NDArray[np.float32]


class Feature(Protocol):
    samples: int
    """How many a value rests on."""
    waveforms: bool

    def add(self, chunk: Chunk) -> None: ...

    def value(self) -> float:
        """Asked only when the last `samples` hold no gap."""


def feature_of(rule: Rule, chip: Chip) -> Feature:
    return _Seizure(chip) if rule.feature == SEIZURE else _Window(rule, chip)


class _Window:
    waveforms = True

    def __init__(self, rule: Rule, chip: Chip) -> None:
        self.samples = round(seconds(rule.window or 0) * chip.rate_hz)
        if not self.samples:
            raise SettingError(f"a window of {rule.window} holds no sample; give a longer one")
        self._rule, self._rate_hz = rule, chip.rate_hz
        self._columns = _columns(rule, chip)
        if chip.sends_spikes and isinstance(rule.feature, str):
            raise SettingError(f"{rule.feature} needs samples, and the chip is set to send spikes")
        self._pieces: list[Samples] = []
        self._held = self._stop = 0
        if isinstance(rule.feature, str):
            # This refuses a band or window that cannot work, and spares a decision the imports.
            noise = np.random.default_rng(0).normal(size=(self.samples, len(self._columns)))
            self._measure(noise.astype(np.float32))

    def add(self, chunk: Chunk) -> None:
        self._pieces.append(chunk.samples_uv[:, self._columns])
        self._held += len(chunk.samples_uv)
        self._stop = chunk.start + len(chunk.samples_uv)
        if self._held > 2 * self.samples:
            self._latest()

    def value(self) -> float:
        if callable(self._rule.feature):
            return self._ask(self._rule.feature)
        return self._measure(self._latest())

    def _latest(self) -> Samples:
        uv = np.concatenate(self._pieces)[-self.samples :]
        self._pieces, self._held = [uv], len(uv)
        return uv

    def _ask(self, callback: Callable[[Chunk], float | bool]) -> float:
        answer = callback(Chunk(self._stop - self.samples, self._latest().copy(), 0))
        if self._rule.threshold is None and not isinstance(answer, bool | np.bool_):
            raise TypeError(f"with no threshold it must return True or False, not {answer!r:.40}")
        if isinstance(answer, str | bytes):
            raise TypeError("it must return a number, not text")
        return float(answer)

    def _measure(self, uv: Samples) -> float:
        rule, rate_hz = self._rule, self._rate_hz
        if rule.feature == "plv":
            return float(analysis.plv(uv[:, 0], uv[:, 1], rate_hz, rule.band or ()))
        if rule.feature == "pac":
            bands = rule.phase_band or (), rule.amplitude_band or ()
            values = [analysis.pac(x, rate_hz, *bands, method=rule.method or "tort") for x in uv.T]
        else:
            values = [analysis.band_power(x, rate_hz, rule.band or ()) for x in uv.T]
        return math.fsum(values) / len(values)


class _Seizure:
    waveforms = False

    def __init__(self, chip: Chip) -> None:
        if not has_detector(chip):
            raise SettingError(
                "there is no seizure detector; give a model from `neurorelay train seizures`"
            )
        self._detector = seizure_detector(chip)
        self._window = chip.samples_per_frame
        self._memory = self._detector.memory_windows
        self.samples = self._memory * self._window

    def add(self, chunk: Chunk) -> None:
        sums = chunk.measurements
        assert sums is not None
        if lost := min(chunk.lost_before // self._window, self._memory):
            absent = np.zeros((lost, *sums.shape[1:]), sums.dtype)
            self._detector.feed(absent, np.zeros(lost, np.bool_))
        self._detector.feed(sums, np.ones(len(sums), np.bool_))

    def value(self) -> float:
        return float(self._detector.alarmed)


def _columns(rule: Rule, chip: Chip) -> list[int]:
    recorded = chip.channels
    wanted = rule._channel_ids or recorded
    if absent := [channel for channel in wanted if channel not in recorded]:
        raise SettingError(f"channel {absent[0]} is not being recorded; name one that is")
    return [recorded.index(channel) for channel in wanted]
