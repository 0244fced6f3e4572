"""Spike detection by two thresholds, one on each side of zero.

Private: see docs/api.md.
"""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import NeurorelayWarning, SettingError
from ._bands import one_channel

_MAD_PER_SIGMA = 0.6745
_SIGNS = {"both": (1, -1), "positive": (1,), "negative": (-1,)}
_DEAD_S = 0.001
_LOBE_S = 0.0025  # a large spike's other phases, and the filter's ringing, reach this far
_LOBE_SHARE = 0.5
_LEAST_NOISE = 0.002  # of the largest peak, for a made-up trace with no noise
_LEAST_LIVE = 0.1


def detect_spikes(
    x: ArrayLike,
    rate_hz: float,
    *,
    threshold: float = 5.0,
    polarity: str = "both",
    band: tuple[float, float] | None = (300.0, 3000.0),
) -> NDArray[np.intp]:
    """The sample index of each spike's largest peak in one channel, in order. NaN is a gap.

    The trace is filtered to `band`, in hertz, with no delay; None leaves it as it is. A spike
    passes `threshold` times the noise's sigma, above zero or below it: `polarity` is `both`,
    `positive` or `negative`. Sigma comes from the median magnitude, which spikes hardly move.
    In a trace of whole counts, steps of a count or two are never spikes.
    """
    from scipy import ndimage, signal

    trace, rate_hz = one_channel(x, "detect_spikes"), float(rate_hz)
    _check(rate_hz, threshold, polarity, band)
    known = np.isfinite(trace)
    if not known.any() or np.ptp(trace[known]) == 0:
        message = "the trace is flat or has no samples, so it has no spikes; check the channel"
        warnings.warn(message, NeurorelayWarning, stacklevel=2)
        return np.empty(0, np.intp)
    filtered = _filtered(trace, known, rate_hz, band)
    level = max(
        threshold * _sigma(trace, filtered, known), _grid_level(trace[known], rate_hz, band)
    )
    height = np.max([sign * filtered for sign in _SIGNS[polarity]], axis=0)
    peaks, _ = signal.find_peaks(height, level, distance=math.ceil(_DEAD_S * rate_hz))
    nearby = ndimage.maximum_filter1d(height, 2 * round(_LOBE_S * rate_hz) + 1)
    return np.asarray(peaks[height[peaks] >= _LOBE_SHARE * nearby[peaks]], np.intp)


def _check(
    rate_hz: float, threshold: float, polarity: str, band: tuple[float, float] | None
) -> None:
    if not 0 < rate_hz < math.inf:
        raise SettingError(f"rate_hz={rate_hz} is no rate; give the samples a second")
    if not 0 < threshold < math.inf:
        raise SettingError(f"threshold={threshold} counts sigmas; give a number above 0")
    if polarity not in _SIGNS:
        raise SettingError(f"there is no polarity '{polarity}'; choose from {', '.join(_SIGNS)}")
    if band is not None and np.shape(band) != (2,):
        raise SettingError(f"{band!r} is no band; give (low, high) in hertz, or None")
    if band is not None and not 0 < band[0] < min(band[1], 0.45 * rate_hz):
        raise SettingError(
            f"a trace of {rate_hz:g} samples a second has no band of {band[0]:g}-{band[1]:g} Hz; "
            "give a rising band below half the rate, or band=None"
        )


def _filtered(
    trace: NDArray, known: NDArray[np.bool_], rate_hz: float, band: tuple[float, float] | None
) -> NDArray:
    """Centred on zero, and zero in gaps. A line across each gap spares the filter a step."""
    from scipy import signal

    centred = trace - np.median(trace[known])
    if band is not None:
        if not known.all():
            missing = np.flatnonzero(~known)
            centred[missing] = np.interp(missing, np.flatnonzero(known), centred[known])
        edges_hz = band[0], min(band[1], 0.45 * rate_hz)
        sections = signal.butter(2, edges_hz, "bandpass", fs=rate_hz, output="sos")
        padding = min(len(trace) - 1, round(3 * rate_hz / band[0]))
        centred = signal.sosfiltfilt(sections, centred, padlen=padding)
    return np.where(known, centred, 0)


def _sigma(trace: NDArray, filtered: NDArray, known: NDArray[np.bool_]) -> float:
    """A stretch that is clipped or dead has no noise, and would pull the threshold down."""
    from scipy import ndimage

    live = known & ndimage.maximum_filter1d(np.diff(trace, prepend=trace[0]) != 0, 15)
    if live.sum() < _LEAST_LIVE * known.sum():
        return float(_LEAST_NOISE * np.abs(filtered).max())
    return float(np.median(np.abs(filtered[live])) / _MAD_PER_SIGMA)


def _grid_level(values: NDArray, rate_hz: float, band: tuple[float, float] | None) -> float:
    """Just above what the filter can make of a count either way, or of one sample of two counts.

    Noise below a count is rounded to rare steps, which the median misses. Off a grid, the least
    distance between two values is too small to matter.
    """
    count = np.diff(np.unique(values)).min()
    impulse = np.zeros(2 * round(3 * rate_hz / band[0]) + 1 if band else 3)
    impulse[len(impulse) // 2] = count
    response = np.abs(_filtered(impulse, np.isfinite(impulse), rate_hz, band))
    return float(1.01 * max(response.sum(), 2 * response.max()))
