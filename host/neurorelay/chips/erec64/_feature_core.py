"""A feature unit's arithmetic, all in integers (the report's section 4, feature-extraction unit).

The report names the stages and gives no coefficients, so the filters are this project's own. A
unit starts each window with empty delay lines: a result depends on that window's samples alone.
"""

import functools
import itertools
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from . import registers as reg

Integers = NDArray[np.int64]
RATE_HZ = reg.BIT_RATE_HZ / reg.FRAME_BITS
_HALF_BAND = np.array([-1, 0, 9, 16, 9, 0, -1])
_HALF_BAND_SHIFT = 5
_GUARD_BITS = 6  # below a count, from the bank's input on
_TAP_BITS = 9
_OVERSAMPLING = 16  # a phase is held between its samples, which blurs PAC at lower rates
_ENERGY_CYCLES = 6  # of a band's width: a rhythm just outside it must not count


class Wavelet(NamedTuple):
    level: int
    """How often the low-pass bank halves the rate before it."""
    taps: Integers
    """(2, length): the real and the imaginary part."""
    shift: int

    @property
    def frames(self) -> int:
        return self.taps.shape[1] << self.level


class Setup(NamedTuple):
    """The fields of a unit's register."""

    kind: int
    window: int
    channel: int
    other_channel: int
    band: int
    other_band: int

    @classmethod
    def of(cls, word: int) -> Self:
        fields = reg.FEATURE_FIELDS.items()
        return cls(**{name: word >> shift & (1 << bits) - 1 for name, (shift, bits) in fields})

    @property
    def word(self) -> int:
        return sum(getattr(self, name) << at for name, (at, _) in reg.FEATURE_FIELDS.items())

    @property
    def frames(self) -> int:
        return reg.WINDOW_FRAMES[self.window]

    @property
    def wavelets(self) -> tuple[Wavelet, Wavelet]:
        """Of the band, and of the amplitude band where there is one."""
        low, high = reg.BANDS_HZ[self.band]
        if self.kind == reg.ENERGY:
            seconds = _ENERGY_CYCLES / min(low, high - low)
            skirt_hz = 0.4 / seconds  # so that half the power passes at the band's edges
            return (_wavelet(low - skirt_hz, high + skirt_hz, seconds),) * 2
        phase = _wavelet(low, high, max(3 / low, 2 / (high - low)))
        if self.kind == reg.PLV:
            return phase, phase
        # Flat up to the amplitude band's edges, where the side bands lie.
        bottom, top = reg.BANDS_HZ[self.other_band]
        skirt_hz = min(high, max(bottom - high, 1)) / 2
        return phase, _wavelet(bottom - skirt_hz, top + skirt_hz, 1.65 / skirt_hz)

    @property
    def least_frames(self) -> int:
        """The longer wavelet, and a cycle of the band to add up over."""
        cycle = round(RATE_HZ / reg.BANDS_HZ[self.band][0])
        return max(each.frames for each in self.wavelets) + cycle


@functools.cache
def _wavelet(low: float, high: float, seconds: float) -> Wavelet:
    """An entry of the chip's ROM, which passes half the amplitude at `low` and `high`, in hertz."""
    level = max(0, int(RATE_HZ / (_OVERSAMPLING * high)).bit_length() - 1)
    rate_hz = RATE_HZ / (1 << level)
    half = round(seconds * rate_hz / 2)
    times = np.arange(-half, half + 1) / rate_hz
    taper = np.hamming(len(times))
    envelope = taper * np.sinc((high - low) * times)
    ideal = 2 * envelope / envelope.sum() * np.exp(1j * np.pi * (low + high) * times)
    ideal -= taper * ideal.sum() / taper.sum()
    shift = _TAP_BITS - int(np.ceil(np.log2(np.abs(ideal).max())))
    taps = [_without_multipliers(part * (1 << shift)) for part in (ideal.real, ideal.imag)]
    return Wavelet(level, np.array(taps, np.int64), shift)


def _without_multipliers(ideal: NDArray[np.float64]) -> list[int]:
    """Each tap as three shifts, added or subtracted.

    A tap's error is carried into the next, which keeps it away from the strong slow rhythms.
    """
    allowed, taps, error = _three_shifts(), [], 0.0
    for wanted in ideal:
        taps.append(int(allowed[np.abs(allowed - wanted - error).argmin()]))
        error += wanted - taps[-1]
    return taps


@functools.cache
def _three_shifts() -> Integers:
    terms = [0, *(sign << shift for sign in (1, -1) for shift in range(_TAP_BITS + 1))]
    return np.unique([sum(three) for three in itertools.combinations_with_replacement(terms, 3)])


def measure(setup: Setup, counts: NDArray[np.integer]) -> int:
    """A result's value, from a window of (frames, 2): the unit's channel and its other channel."""
    first, second = setup.wavelets
    if setup.kind == reg.ENERGY:
        return _energy(counts[:, 0], first)
    signal = _complex_signal(counts[:, 0], first)
    if setup.kind == reg.PLV:
        (a, b), (c, d) = signal, _complex_signal(counts[:, 1], second)
        terms = _cosine_and_sine(np.array([a * c + b * d, b * c - a * d]))
        return min(_mean_length(terms), 1 << reg.RESULT_FRACTION_BITS)
    amplitude = _magnitude(_complex_signal(counts[:, 0], second))
    # Each amplitude meets the phase that is nearest to it in time.
    frames = np.arange(len(amplitude)) + second.taps.shape[1] // 2 << second.level
    nearest = (frames + (1 << first.level >> 1) >> first.level) - first.taps.shape[1] // 2
    held = (nearest >= 0) & (nearest < signal.shape[1])
    return _mean_length(amplitude[held] * _cosine_and_sine(signal)[:, nearest[held]] >> _GUARD_BITS)


def _energy(counts: NDArray[np.integer], wavelet: Wavelet) -> int:
    """Faded in and out, so that a burst near an end counts by degrees, as in Welch's method."""
    squares = (_complex_signal(counts, wavelet, "same") ** 2).sum(axis=0)
    outputs, length = np.arange(len(squares)), wavelet.taps.shape[1]
    weights = np.clip(np.minimum(outputs, outputs[::-1]) - length // 4, 0, length // 2)
    total = int(squares @ weights) >> 2 * _GUARD_BITS + 1 - reg.RESULT_FRACTION_BITS
    return min(total // int(weights.sum()), reg.RESULT_MAX)


def _complex_signal(
    counts: NDArray[np.integer], wavelet: Wavelet, mode: Literal["valid", "same"] = "valid"
) -> Integers:
    """(2, outputs), at the wavelet's rate; by default only where it lies within the window."""
    samples = counts.astype(np.int64) << _GUARD_BITS
    for _ in range(wavelet.level):
        samples = np.convolve(samples, _HALF_BAND, "same")[::2] >> _HALF_BAND_SHIFT
    return np.array([np.convolve(samples, taps, mode) for taps in wavelet.taps]) >> wavelet.shift


def _magnitude(signal: Integers) -> Integers:
    """With no square root: within 3% of the true one."""
    smaller, larger = np.sort(np.abs(signal), axis=0)
    return np.maximum(larger, larger - (larger >> 3) + (smaller >> 1))


def _cosine_and_sine(signal: Integers) -> Integers:
    """Straight from the complex values, with no angle and no table."""
    return (signal << reg.RESULT_FRACTION_BITS) // np.maximum(_magnitude(signal), 1)


def _mean_length(terms: Integers) -> int:
    return int(_magnitude(terms.sum(axis=1))) // terms.shape[1]
