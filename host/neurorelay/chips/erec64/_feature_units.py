"""The host's side of a feature unit: from channels and hertz to its registers, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import SettingError
from ..base import RegisterPort
from . import registers as reg
from ._feature_core import RATE_HZ, Setup

_WINDOW_SAMPLES = 4096


class Reading(NamedTuple):
    value: float
    """Band power in µV², PLV from 0 to 1, or PAC as the mean vector length in µV."""
    start: int
    """The window's first sample, by the chip's own `frame_count`."""
    stop: int


class FeatureUnit:
    """Measures one feature, a window at a time. It may be set and read while the board records."""

    def __init__(self, port: RegisterPort, number: int) -> None:
        self._port = port
        self._bit = 1 << number
        self._setup, self._result = f"feature_{number}", f"result_{number}"

    def band_power(
        self, channel: int, band: Sequence[float], *, window_samples: int = _WINDOW_SAMPLES
    ) -> None:
        """Measure the band's energy, as a mean square."""
        self._start(reg.ENERGY, window_samples, (channel, channel), (band, band))

    def plv(
        self,
        channel: int,
        other_channel: int,
        band: Sequence[float],
        *,
        window_samples: int = _WINDOW_SAMPLES,
    ) -> None:
        """Measure the phase locking value of two channels."""
        self._start(reg.PLV, window_samples, (channel, other_channel), (band, band))

    def pac(
        self,
        channel: int,
        phase_band: Sequence[float],
        amplitude_band: Sequence[float],
        *,
        window_samples: int = _WINDOW_SAMPLES,
    ) -> None:
        """Measure phase-amplitude coupling, as the mean vector length."""
        rhythm_hz = reg.BANDS_HZ[_band_code(phase_band)][1]
        low, high = reg.BANDS_HZ[_band_code(amplitude_band)]
        if low <= rhythm_hz or high - low < 2 * rhythm_hz:
            raise SettingError(
                f"{low}-{high} Hz cannot hold the side bands of a rhythm of {rhythm_hz} Hz; "
                f"choose an amplitude band above it that is {2 * rhythm_hz} Hz wide or more"
            )
        self._start(reg.PAC, window_samples, (channel, channel), (phase_band, amplitude_band))

    def off(self) -> None:
        [running] = self._port.read(["feature_select"])
        self._port.write("feature_select", running & ~self._bit)

    def read(self) -> Reading | None:
        """The latest whole window. None while the unit is off, or has not finished one."""
        names = [self._setup, "control", self._result, "frame_count"]
        word, control, result, frame_count = self._port.read(names)
        if not result & reg.RESULT_VALID:
            return None
        setup = Setup.of(word)
        # A window may have ended between the two reads, so the result carries its number.
        latest = frame_count // setup.frames - 1
        number = latest - (latest - (result >> reg.RESULT_NUMBER_SHIFT)) % reg.RESULT_NUMBERS
        start = number * setup.frames % (1 << 32)
        uv = reg.UV_PER_COUNT / reg.GAINS[control >> reg.GAIN_SHIFT & 3]
        scale = {reg.ENERGY: uv**2, reg.PAC: uv}.get(setup.kind, 1)
        value = (result & reg.RESULT_MAX) * scale / (1 << reg.RESULT_FRACTION_BITS)
        return Reading(value, start, start + setup.frames)

    def _start(
        self, kind: int, samples: int, channels: tuple[int, int], bands: Sequence[Sequence[float]]
    ) -> None:
        if samples not in reg.WINDOW_FRAMES:
            raise SettingError(
                f"a feature unit has no window of {samples!r} samples; choose from "
                + ", ".join(map(str, reg.WINDOW_FRAMES))
            )
        for channel in channels:
            if channel not in self._port.channels():
                raise SettingError(f"channel {channel!r} is not recorded; give one of `channels`")
        window = reg.WINDOW_FRAMES.index(samples)
        setup = Setup(kind, window, *map(int, channels), *map(_band_code, bands))
        if setup.frames < setup.least_frames:
            enough = next(each for each in reg.WINDOW_FRAMES if each >= setup.least_frames)
            raise SettingError(
                f"a window of {samples} samples is too short for that band; give "
                f"window_samples={enough} ({enough / RATE_HZ:.2g} s) or more"
            )
        [running] = self._port.read(["feature_select"])
        self._port.write(self._setup, setup.word)
        self._port.write("feature_select", running | self._bit)


def _band_code(band: Sequence[float]) -> int:
    if (edges := tuple(np.atleast_1d(band).tolist())) not in reg.BANDS_HZ:
        known = ", ".join(f"({low}, {high})" for low, high in reg.BANDS_HZ)
        raise SettingError(f"a feature unit has no band {band!r}; choose from {known}")
    return reg.BANDS_HZ.index(edges)
