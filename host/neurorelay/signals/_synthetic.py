"""The default signal: seeded noise with the statistics of cortical activity.

Each segment of a few seconds is drawn as a spectrum from its own seed and faded into the next,
so any moment can be computed without those before it, and nothing repeats.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from neurorelay.signals._source import BlockSource, Source, check_shape

_SEGMENT_S = 3.0  # at least
# Drawing that much of a dense signal at once would stall a real-time emulator past its ring.
_DENSE_SAMPLES_PER_S = 1.5e6
_DENSE_SEGMENT_S = 0.5
_BACKGROUND_UV2_PER_HZ = 250.0  # below the knee
_KNEE_HZ = 2.0
_EXPONENT = 1.5
_NEIGHBOUR_WEIGHT = 0.5  # correlates neighbours' backgrounds by w / (1 + w²) = 0.4
_RHYTHM_HZ = (5.0, 11.0)
_RHYTHM_WIDTH_HZ = 0.4
_RHYTHM_RMS_UV = (20.0, 35.0)
_GAMMA_HZ = (55.0, 80.0)
_GAMMA_WIDTH_HZ = 8.0
_GAMMA_RMS_UV = 9.0
_COUPLING = 0.9
_RHYTHM_RATE_HZ = 300.0  # at least; enough to hold gamma and its sidebands
_SPIKES_FROM_HZ = 10_000.0
_SPIKES_PER_S = (3.0, 15.0)
_SPIKE_UV = (120.0, 260.0)
_SPIKE_S = 0.003  # also the refractory period
_LIMIT_UV = 1000.0


def synthetic(rate_hz: float, channels: int, seed: int) -> Source:
    """Return 1/f background, theta or alpha with coupled gamma and, at fast rates, spikes."""
    check_shape(rate_hz, channels)
    cortex = _Cortex(rate_hz, channels, seed)
    return BlockSource(cortex.block, cortex.hop, channels)


class _Cortex:
    """Arrays are (channels, samples) here, since the transforms run along time."""

    def __init__(self, rate_hz: float, channels: int, seed: int) -> None:
        self._rate_hz = rate_hz
        self._channels = channels
        self._seed = int(seed) % 2**64
        is_dense = rate_hz * channels > _DENSE_SAMPLES_PER_S
        self._size = _power_of_two(rate_hz * (_DENSE_SEGMENT_S if is_dense else _SEGMENT_S))
        self._bin_hz = rate_hz / self._size
        self._rhythm_size = min(self._size, _power_of_two(_RHYTHM_RATE_HZ / self._bin_hz))
        overlap = self._size // 8
        self.hop = self._size - overlap
        # Sine and cosine fades keep the power of independent segments constant.
        self._fade = np.sin(np.pi / 2 * (np.arange(overlap) + 0.5) / overlap).astype(np.float32)
        self._segment = lru_cache(maxsize=2)(self._draw_segment)

        hz = np.fft.rfftfreq(self._size, 1 / rate_hz)
        density = _BACKGROUND_UV2_PER_HZ / (1 + (hz / _KNEE_HZ) ** _EXPONENT) * (hz > 0)
        power = density * self._bin_hz / 2 / (1 + _NEIGHBOUR_WEIGHT**2)
        self._background = np.sqrt(power).astype(np.float32)

        # Steps of the golden ratio set each channel's rhythm far from its neighbours'.
        rng = self._rng(0)
        spread = (rng.random() + np.arange(channels) * (math.sqrt(5) - 1) / 2) % 1
        rhythm_hz = np.interp(spread, (0, 1), _RHYTHM_HZ)
        rhythm_uv = rng.uniform(*_RHYTHM_RMS_UV, (channels, 1))
        gamma_hz = rng.uniform(*_GAMMA_HZ, channels)
        rhythm_width_hz = self._bin_hz / 2 if is_dense else _RHYTHM_WIDTH_HZ
        self._rhythm = self._band(rhythm_hz, rhythm_width_hz) * rhythm_uv
        self._gamma = self._band(gamma_hz, _GAMMA_WIDTH_HZ) * _GAMMA_RMS_UV
        self._spikes_per_s = rng.uniform(*_SPIKES_PER_S, channels)
        self._spike_uv = rng.uniform(*_SPIKE_UV, channels)

    def block(self, index: int) -> NDArray[np.float32]:
        tail = self._segment(index)[:, self.hop :]
        block = self._segment(index + 1)[:, : self.hop].copy()
        block[:, : len(self._fade)] *= self._fade
        block[:, : len(self._fade)] += tail * self._fade[::-1]
        if self._rate_hz >= _SPIKES_FROM_HZ:
            self._add_spikes(block, self._rng(2, index))
        return np.clip(block, -_LIMIT_UV, _LIMIT_UV, out=block).T

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def _band(self, centres_hz: NDArray, width_hz: float) -> NDArray:
        """Return each channel's amplitude spectrum for narrow-band noise of unit RMS."""
        hz = np.arange(self._rhythm_size // 2) * self._bin_hz
        bell = np.exp(-0.5 * ((hz - centres_hz[:, None]) / width_hz) ** 2)
        return np.sqrt(2 * bell * self._bin_hz / (width_hz * math.sqrt(2 * math.pi)))

    def _draw_segment(self, index: int) -> NDArray[np.float32]:
        rng = self._rng(1, index)
        noise = _white_spectrum(rng, (self._channels + 1, len(self._background)))
        spectrum = noise[1:] * _NEIGHBOUR_WEIGHT
        spectrum += noise[:-1]
        spectrum *= self._background
        rhythms = np.fft.rfft(self._draw_rhythms(rng), norm="forward")
        spectrum[:, : rhythms.shape[1]] += rhythms
        spectrum *= self._size  # NumPy's other norms are slower in single precision
        return np.fft.irfft(spectrum).astype(np.float32, copy=False)

    def _draw_rhythms(self, rng: np.random.Generator) -> NDArray:
        """Narrow-band noise waxes and wanes by itself; gamma swells in its troughs."""
        rhythm, gamma = (
            np.fft.ifft(band * _white_spectrum(rng, band.shape), self._rhythm_size, norm="forward")
            for band in (self._rhythm, self._gamma)
        )
        return rhythm.real + gamma.real * (1 - _COUPLING * np.cos(np.angle(rhythm)))

    def _add_spikes(self, block: NDArray[np.float32], rng: np.random.Generator) -> None:
        ms = np.arange(round(_SPIKE_S * self._rate_hz)) * 1000 / self._rate_hz
        shape = 0.3 * np.exp(-(((ms - 1.4) / 0.45) ** 2)) - np.exp(-(((ms - 0.8) / 0.18) ** 2))
        for trace, per_s, peak_uv in zip(block, self._spikes_per_s, self._spike_uv, strict=True):
            count = rng.poisson(per_s * self.hop / self._rate_hz)
            # Placing spikes in the time that they leave free keeps them from overlapping.
            free = np.sort(rng.integers(self.hop - count * len(ms), size=count))
            starts = free + np.arange(count) * len(ms)
            trace[starts[:, None] + np.arange(len(ms))] += peak_uv * shape


def _white_spectrum(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray[np.complex64]:
    """Return coefficients of unit power. Uniform ones are quicker, and sum to Gaussian noise."""
    parts = rng.random((shape[0], 2 * shape[1]), np.float32)
    parts -= 0.5
    parts *= math.sqrt(6)
    return parts.view(np.complex64)


def _power_of_two(at_least: float) -> int:
    return 2 ** max(6, math.ceil(math.log2(at_least)))
