"""The emulated amplifiers: each channel has corners of its own, which calibration must find."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._flaws import Bench, Stages
from . import registers as reg

PHASES = 6
"""Of a sample, at which the amplifier's output is known: thirds for spikes, halves for 4 kS/s."""
REACH = 8
"""Samples on each side that `Amplifiers.between` draws on."""
_NOISE_UV_RMS = 3.8  # section III
_BLOCK_SAMPLES = 600
_MAX_CORNER_HZ = 14_000

_DISTANCES = np.arange(1 - REACH, REACH + 1) - np.arange(PHASES)[:, None] / PHASES
_KERNELS = np.sinc(_DISTANCES) * np.i0(6 * np.sqrt(1 - (_DISTANCES / REACH) ** 2))
_KERNELS /= _KERNELS.sum(axis=1, keepdims=True)


class Mismatch(NamedTuple):
    """One chip's true values, a row a channel."""

    highpass_hz: NDArray[np.float64]
    lowpass_hz: NDArray[np.float64]
    gain: NDArray[np.float64]
    offset_counts: NDArray[np.float64]


@lru_cache(maxsize=1)
def mismatch(seed: int) -> Mismatch:
    rng = np.random.default_rng(seed)

    def corners(nominal_hz: Sequence[int], spread: float) -> NDArray[np.float64]:
        errors = rng.normal(0, spread, (reg.CHANNELS, 1))
        errors = errors + rng.normal(0, 0.02, (reg.CHANNELS, len(nominal_hz)))
        return np.asarray(np.minimum(nominal_hz * np.exp(errors), _MAX_CORNER_HZ))

    return Mismatch(
        corners(reg.HIGHPASS_HZ, 0.12),
        corners(reg.LOWPASS_HZ, 0.08),
        rng.normal(1, 0.015, reg.CHANNELS),
        rng.normal(0, 0.3, reg.CHANNELS),
    )


class _Channel:
    def __init__(self, channel: int, site: reg.Site, seed: int, start: int, bench: Bench) -> None:
        from scipy.signal import lfilter, lfilter_zi

        def own(defect: str, healthy: float) -> float:
            return min(bench.planted(defect, healthy, reg.CHANNELS)[channel], _MAX_CORNER_HZ)

        truth = mismatch(seed)
        self._lfilter = lfilter
        self._b, self._a = _band_pass(
            own("highpass", truth.highpass_hz[channel, site.highpass]),
            own("lowpass", truth.lowpass_hz[channel, site.lowpass]),
        )
        self._settled = lfilter_zi(self._b, self._a)
        self._state: NDArray[np.float64] | None = None
        self._gain = truth.gain[channel]
        self._offset_uv = truth.offset_counts[channel] * reg.uv_per_count(reg.GAIN_DB[site.gain])
        self._rng = np.random.default_rng([seed, channel, start])
        # The noise figure holds after the filter, where it can be measured.
        response = lfilter(self._b, self._a, np.eye(1, 2048)[0])
        self._noise_uv = own("noisy", _NOISE_UV_RMS) / np.linalg.norm(response)

    def amplify(self, input_uv: NDArray[np.float64]) -> NDArray[np.float64]:
        if self._state is None:  # the chip was powered long before, so an offset has settled out
            self._state = self._settled * input_uv[0]
        noisy_uv = input_uv + self._rng.normal(0, self._noise_uv, len(input_uv))
        output_uv, self._state = self._lfilter(self._b, self._a, noisy_uv, zi=self._state)
        return np.asarray(output_uv * self._gain + self._offset_uv)


class Amplifiers:
    """What the converters see, in counts and unrounded, from sample `start` on at 30 kS/s."""

    def __init__(
        self,
        read_uv: Callable[[int, int], NDArray[np.float32]],
        sites: dict[int, reg.Site],
        seed: int | None,
        start: int,
        bench: Bench,
        stages: Stages | None,
    ) -> None:
        """`read_uv` gives a column for each of `sites`. With no seed there is gain alone."""
        self._read_uv, self._stages = read_uv, stages
        self._scales_uv = [[reg.uv_per_count(reg.GAIN_DB[site.gain])] for site in sites.values()]
        self._channels = (
            [] if seed is None else [_Channel(*site, seed, start, bench) for site in sites.items()]
        )
        first = self._block(start)
        self._held = np.pad(first, ((0, 0), (REACH, 0)), "edge")
        self._first = start - REACH

    def span(self, start: int, stop: int) -> NDArray[np.float64]:
        """(channels, samples). What lies over `REACH` before `start` is then forgotten."""
        made = self._first + self._held.shape[1]
        if made < stop + REACH:
            blocks = map(self._block, range(made, stop + REACH, _BLOCK_SAMPLES))
            self._held = np.hstack([self._held, *blocks])
        self._held, self._first = self._held[:, start - REACH - self._first :], start - REACH
        return self._held[:, REACH : REACH + stop - start]

    def between(self, rows: int | slice, moments: NDArray[np.int64]) -> NDArray[np.float64]:
        """The values at these moments of the last `span`, which count `PHASES` a sample."""
        samples, phases = np.divmod(moments, PHASES)
        taps = (samples - self._first)[:, None] + np.arange(1 - REACH, REACH + 1)
        return np.asarray(
            np.einsum("...mt,mt->...m", self._held[rows][..., taps], _KERNELS[phases])
        )

    def _block(self, start: int) -> NDArray[np.float64]:
        uv = np.array(self._read_uv(start, _BLOCK_SAMPLES).T, np.float64, order="C")
        for row, channel in enumerate(self._channels):
            uv[row] = channel.amplify(uv[row])
        counts = np.asarray(uv / self._scales_uv)
        return self._stages.after(counts.T * self._scales_uv[0]).T if self._stages else counts


def _band_pass(highpass_hz: float, lowpass_hz: float) -> tuple[NDArray, NDArray]:
    """One pole up and a Butterworth pair down (40 dB a decade, section II-A), as (b, a).

    The bilinear transform would bend a low-pass this near to half the rate. So its poles are the
    analogue ones, and a zero sets the response at the corner to -3 dB.
    """
    corner = 2 * np.pi * lowpass_hz / reg.SAMPLE_RATE_HZ
    pole = np.exp(corner * np.exp(0.75j * np.pi))
    poles = np.array([1, -2 * pole.real, abs(pole) ** 2])
    at_zero, at_corner = poles.sum(), abs(np.polyval(poles, np.exp(1j * corner))) ** 2 / 2
    at_half_rate = np.sqrt(at_corner - (at_zero * np.cos(corner / 2)) ** 2) / np.sin(corner / 2)
    zeros = np.array([at_zero + at_half_rate, at_zero - at_half_rate]) / 2
    warped = np.tan(np.pi * highpass_hz / reg.SAMPLE_RATE_HZ)
    return (
        np.convolve(zeros, [1, -1]) / (1 + warped),
        np.convolve(poles, [1, (warped - 1) / (warped + 1)]),
    )
