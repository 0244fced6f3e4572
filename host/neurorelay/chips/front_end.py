"""An emulated amplifier and converter: filters, noise, mismatch, clipping, quantisation."""

import importlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_GAIN_MISMATCH = 0.005
_OFFSET_COUNTS = 0.5


@dataclass(frozen=True)
class Design:
    rate_hz: float
    bits: int
    uv_per_count: float
    highpass_hz: float
    lowpass_hz: float
    thermal_uv_rms: float
    flicker_uv_rms: float = 0.0


def quantise(counts: NDArray[np.floating], bits: int) -> NDArray[np.int16]:
    """To the nearest signed code, clipped."""
    half = 1 << (bits - 1)
    return np.clip(np.rint(counts), -half, half - 1).astype(np.int16)


def load_filters() -> None:
    """Ahead of the first frame: in real time, a second spent on this would overrun the ring."""
    importlib.import_module("scipy.signal")


class FrontEnd:
    """Gives the same counts however its input is cut into pieces."""

    def __init__(self, design: Design, channels: int, ideal: bool, seed: int) -> None:
        self.design = design
        self._analogue = None if ideal else _Analogue(design, channels, seed)

    def convert(self, input_uv: NDArray[np.float32]) -> NDArray[np.int16]:
        seen_uv = input_uv.astype(np.float64)
        if self._analogue:
            seen_uv = self._analogue.apply(seen_uv)
        return quantise(seen_uv / self.design.uv_per_count, self.design.bits)


class _Filter:
    def __init__(self, sections: NDArray[np.float64]) -> None:
        from scipy import signal  # a second to import, which an ideal chip is spared

        self._signal = signal
        self.sections = sections
        self._state: NDArray[np.float64] | None = None

    def apply(self, x: NDArray[np.float64], settled_on: float | NDArray[np.float64]) -> NDArray:
        if self._state is None:
            level = np.broadcast_to(settled_on, x.shape[1:])
            self._state = self._signal.sosfilt_zi(self.sections)[:, :, None] * level
        y, self._state = self._signal.sosfilt(self.sections, x, axis=0, zi=self._state)
        return np.asarray(y)


class _Analogue:
    def __init__(self, design: Design, channels: int, seed: int) -> None:
        from scipy import signal

        mismatch, self._thermal, self._flicker = np.random.default_rng(seed).spawn(3)
        self._gain = 1 + _GAIN_MISMATCH * mismatch.standard_normal(channels)
        self._offset_uv = _OFFSET_COUNTS * design.uv_per_count * mismatch.standard_normal(channels)
        highpass = signal.butter(1, design.highpass_hz, "high", fs=design.rate_hz, output="sos")
        lowpass = signal.butter(2, design.lowpass_hz, fs=design.rate_hz, output="sos")
        self._band = _Filter(np.vstack([highpass, lowpass]))
        self._pink = _Filter(_pink_sections(design.rate_hz))
        # The noise figures hold after the band filter, where they can be measured.
        both = np.vstack([self._pink.sections, self._band.sections])
        self._thermal_uv = design.thermal_uv_rms / _noise_gain(self._band.sections, design.rate_hz)
        self._flicker_uv = design.flicker_uv_rms / _noise_gain(both, design.rate_hz)

    def apply(self, input_uv: NDArray[np.float64]) -> NDArray[np.float64]:
        noisy_uv = input_uv + self._thermal_uv * self._thermal.standard_normal(input_uv.shape)
        if self._flicker_uv:
            white = self._flicker.standard_normal(input_uv.shape)
            noisy_uv += self._flicker_uv * self._pink.apply(white, 0.0)
        # The chip was powered long before: an electrode's offset has settled out.
        return self._band.apply(noisy_uv, input_uv[0]) * self._gain + self._offset_uv


def _pink_sections(rate_hz: float) -> NDArray[np.float64]:
    """A pole and a zero in every decade from 0.3 Hz up: power falls about as 1/f."""
    from scipy import signal

    poles_hz = 0.3 * 10.0 ** np.arange(int(np.log10(rate_hz / 0.6)) + 1)
    poles, zeros = (np.exp(-2 * np.pi * hz / rate_hz) for hz in (poles_hz, poles_hz * 10**0.5))
    return np.asarray(signal.zpk2sos(zeros, poles, 1.0))


def _noise_gain(sections: NDArray[np.float64], rate_hz: float) -> float:
    from scipy import signal

    impulse = signal.unit_impulse(int(10 * rate_hz))
    return float(np.linalg.norm(signal.sosfilt(sections, impulse)))
