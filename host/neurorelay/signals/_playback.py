"""A file's signal at another rate, repeated over channels and time."""

import math
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from neurorelay._errors import SettingError
from neurorelay.signals._load import Signal
from neurorelay.signals._source import BlockSource, Source, check_shape

# This window gives about 80 dB, over a transition of a tenth of the lower rate.
_HALF_WIDTH = 26  # samples at the lower rate
_KAISER_BETA = 8.0
_PHASES = 512  # tabulated kernels a sample at the lower rate; those between are interpolated
_TILE_SAMPLES = 32
_BLOCK_SAMPLES = 2048
_MAX_STEP = 1000


def playback(signal: Signal, rate_hz: float, channels: int) -> Source:
    """Play `signal` at `rate_hz` with no delay; channel c carries the file's channel c % n."""
    check_shape(rate_hz, channels)
    samples = signal.samples_uv[:, :channels]
    columns = np.arange(channels) % samples.shape[1]
    # Rates are decimals: 173.61 means 17361/100, and not the nearest binary fraction.
    step = Fraction(str(float(signal.rate_hz))) / Fraction(str(float(rate_hz)))
    if step > _MAX_STEP:
        raise SettingError(
            f"the signal's {signal.rate_hz:g} S/s is over {_MAX_STEP} times the chip's "
            f"{rate_hz:g} S/s; check --signal-rate"
        )
    if step != 1:
        resampler = _Resampler(samples, step)
        return BlockSource(
            lambda index: resampler.block(index).take(columns, axis=1), resampler.size, channels
        )

    def repeat(index: int) -> NDArray[np.float32]:
        rows = (index * _BLOCK_SAMPLES + np.arange(_BLOCK_SAMPLES)) % len(samples)
        return samples[rows].take(columns, axis=1)

    return BlockSource(repeat, _BLOCK_SAMPLES, channels)


class _Resampler:
    """Windowed-sinc resampling of a looped signal, at `step` input samples an output sample."""

    def __init__(self, samples: NDArray[np.float32], step: Fraction) -> None:
        self._step = step
        self._length = len(samples)
        self._kernels = _kernel_table(float(step))
        self._slopes = np.diff(self._kernels, axis=0)
        # Each pass continues past its ends with its own value and slope, so the filter never
        # meets the jump from the last sample to the first.
        half = self._kernels.shape[1] // 2
        self._padded = np.pad(samples, ((half - 1, half), (0, 0)), "reflect", reflect_type="odd")
        # A long kernel gets a short block, to bound the memory.
        self.size = _TILE_SAMPLES * max(1, _BLOCK_SAMPLES // _TILE_SAMPLES // math.ceil(step))

    def block(self, index: int) -> NDArray[np.float32]:
        origin = index * self.size * self._step % self._length  # exact, so nothing drifts
        whole = math.floor(origin)
        positions = float(origin - whole) + np.arange(self.size) * float(self._step)
        # The nudge keeps a sample that falls on the start of a pass out of the pass before.
        steps, fractions = np.divmod(positions + 1e-9, 1)
        firsts = (whole + steps.astype(np.int64)) % self._length
        return self._apply(self._weights(fractions), firsts)

    def _weights(self, fractions: NDArray[np.float64]) -> NDArray[np.float32]:
        phases = fractions * len(self._slopes)
        rows = phases.astype(np.intp)
        weights = self._slopes[rows]
        weights *= (phases - rows).astype(np.float32)[:, None]
        weights += self._kernels[rows]
        return weights

    def _apply(self, weights: NDArray[np.float32], firsts: NDArray[np.int64]) -> NDArray:
        """Weigh the padded samples from each of `firsts` on.

        Neighbouring outputs share most inputs, so a tile of them is one banded matrix product.
        """
        taps = weights.shape[1]
        tiles = firsts.reshape(-1, _TILE_SAMPLES)
        offsets = ((tiles - tiles[:, :1]) % len(self._padded)).ravel()
        span = int(offsets.max()) + taps
        bands = np.zeros((self.size, span), np.float32)
        windows = sliding_window_view(bands, taps, axis=1, writeable=True)
        windows[np.arange(self.size), offsets] = weights
        inputs = self._padded[(tiles[:, :1] + np.arange(span)) % len(self._padded)]
        return (bands.reshape(-1, _TILE_SAMPLES, span) @ inputs).reshape(self.size, -1)


def _kernel_table(step: float) -> NDArray[np.float32]:
    """Return one kernel a row, for positions from one input sample to the next, inclusive."""
    stretch = max(step, 1.0)
    # Going up, the curve passes through the samples. Going down, it stops by the new Nyquist.
    bandwidth = 1.0 if step < 1 else 0.9 / step
    half = math.ceil(_HALF_WIDTH * stretch)
    phases = np.linspace(0, 1, math.ceil(_PHASES / stretch) + 1)
    distance = np.arange(1 - half, half + 1) - phases[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / half) ** 2))
    kernels = np.sinc(bandwidth * distance) * window
    # Unit gain at every phase: otherwise a DC offset would turn into ripple.
    return (kernels / kernels.sum(axis=1, keepdims=True)).astype(np.float32)
