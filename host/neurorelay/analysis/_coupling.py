"""Phase locking between two channels, and phase-amplitude coupling within one."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import SettingError
from ._bands import (
    amplitude_kernel,
    checked_band,
    complex_signal,
    one_channel,
    phase_kernel,
    require,
)

_PHASE_BINS = 18  # as in Tort et al. 2010, doi:10.1152/jn.00106.2010


def plv(x: ArrayLike, y: ArrayLike, rate_hz: float, band: Sequence[float]) -> float:
    """The phase locking value of two channels in `band`, in hertz: from 0, to 1 for a fixed lag.

    Only samples whose filter touches no gap (NaN), flat stretch or end count. The result is NaN
    where less than a cycle of them is left.
    """
    first, second = one_channel(x, "plv"), one_channel(y, "plv")
    if len(first) != len(second):
        raise SettingError(
            f"x has {len(first)} samples and y has {len(second)}; give the same stretch of both"
        )
    low, high = checked_band(band, rate_hz)
    kernel, cycle = phase_kernel(rate_hz, (low, high)), math.ceil(rate_hz / low)
    require(len(first), len(kernel) + cycle - 1, rate_hz, f"phase locking in {low:g}-{high:g} Hz")
    return locking(complex_signal(first, kernel), complex_signal(second, kernel), cycle)


def pac(
    x: ArrayLike,
    rate_hz: float,
    phase_band: Sequence[float],
    amplitude_band: Sequence[float],
    *,
    method: str = "tort",
) -> float:
    """How much one channel's amplitude in `amplitude_band` follows its phase in `phase_band`.

    `method` is `tort`, the modulation index over 18 bins, from 0 to 1; or `mvl`, the mean vector
    length |mean(amplitude * exp(i phase))|, in the units of `x`. An amplitude band too narrow for
    the side bands is widened to the phase band's top on each side of its centre. Gaps are left out
    as in `plv`.
    """
    return float(comodulogram(x, rate_hz, [phase_band], [amplitude_band], method=method)[0, 0])


def comodulogram(
    x: ArrayLike,
    rate_hz: float,
    phase_bands: Sequence[Sequence[float]],
    amplitude_bands: Sequence[Sequence[float]],
    *,
    method: str = "tort",
) -> NDArray[np.float64]:
    """`pac` for each pair of bands, shaped (amplitude bands, phase bands) as it is drawn.

    A pair whose bands lie too close together is NaN; if all do, they are refused.
    """
    if method not in _METHODS:
        raise SettingError(f"there is no method '{method}'; choose from {', '.join(_METHODS)}")
    trace = one_channel(x, "phase-amplitude coupling")
    slow = [checked_band(band, rate_hz) for band in phase_bands]
    fast = [checked_band(band, rate_hz) for band in amplitude_bands]
    out = np.full((len(fast), len(slow)), np.nan)
    refusals = []
    for column, (low, high) in enumerate(slow):
        kernel, cycle = phase_kernel(rate_hz, (low, high)), math.ceil(rate_hz / low)
        what = f"coupling to the phase of {low:g}-{high:g} Hz"
        require(len(trace), len(kernel) + cycle - 1, rate_hz, what)
        phase = np.angle(complex_signal(trace, kernel))
        for row, band in enumerate(fast):
            try:
                envelope_kernel = amplitude_kernel(rate_hz, band, (low, high))
                require(len(trace), len(envelope_kernel) + cycle - 1, rate_hz, what)
            except SettingError as refusal:
                refusals.append(refusal)
                continue
            amplitude = np.abs(complex_signal(trace, envelope_kernel))
            known = np.isfinite(phase + amplitude)
            if known.sum() >= cycle:
                out[row, column] = _METHODS[method](phase[known], amplitude[known])
    if refusals and len(refusals) == out.size:
        raise refusals[0]
    return out


def locking(first: NDArray, second: NDArray, least: float) -> float:
    """Of two complex signals, if they have `least` samples in common."""
    cross = first * second.conj()
    cross = cross[np.abs(cross) > 0]  # and so not NaN
    return min(float(abs(np.mean(cross / np.abs(cross)))), 1.0) if len(cross) >= least else math.nan


def modulation_index(phase: NDArray, amplitude: NDArray) -> float:
    """How far the amplitude by phase is from uniform: a scaled Kullback-Leibler distance."""
    bins = ((phase + np.pi) * (_PHASE_BINS / (2 * np.pi))).astype(np.intp) % _PHASE_BINS
    counts = np.bincount(bins, minlength=_PHASE_BINS)
    if not counts.all():
        return math.nan
    means = np.bincount(bins, amplitude) / counts
    shares = means[means > 0] / means.sum()
    return max(float(1 + shares @ np.log(shares) / np.log(_PHASE_BINS)), 0.0)


def mean_vector_length(phase: NDArray, amplitude: NDArray) -> float:
    return float(np.abs(np.mean(amplitude * np.exp(1j * phase))))


_METHODS = {"tort": modulation_index, "mvl": mean_vector_length}
