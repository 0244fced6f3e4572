"""A band's complex signal and its power, from one channel that may have gaps."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import SettingError

Band = tuple[float, float]
_HAMMING_TRANSITION = 3.3  # a filter's length in seconds times its transition in hertz


def one_channel(x: ArrayLike, name: str) -> NDArray[np.float64]:
    """A column or a row. What is masked is a gap."""
    try:
        if np.iscomplexobj(x):
            raise TypeError
        trace = np.asarray(x, np.float64)
    except (TypeError, ValueError):
        raise SettingError(f"{name} takes real numbers; give it an array of samples") from None
    if isinstance(x, np.ma.MaskedArray):
        trace = np.where(np.ma.getmaskarray(x), np.nan, trace)
    if trace.ndim != 1 and not (trace.ndim == 2 and 1 in trace.shape):
        raise SettingError(
            f"{name} takes one channel, not the shape {trace.shape}; give it x[:, column]"
        )
    return trace.ravel()


def checked_band(band: Sequence[float], rate_hz: float) -> Band:
    if not 0 < rate_hz < math.inf:
        raise SettingError(f"rate_hz={rate_hz} is no rate; give the samples a second")
    try:
        low, high = (float(edge) for edge in np.atleast_1d(band))
    except (TypeError, ValueError):
        raise SettingError(f"{band!r} is no band; give (low, high) in hertz") from None
    if not 0 < low < high < rate_hz / 2:
        raise SettingError(
            f"a trace of {rate_hz:g} samples a second has no band of {low:g}-{high:g} Hz; "
            "give a rising band above 0 and below half the rate"
        )
    return low, high


def require(samples: int, needed: int, rate_hz: float, what: str) -> None:
    if samples < needed:
        raise SettingError(
            f"{what} needs {needed / rate_hz:.3g} s ({needed} samples) or more, and the trace has "
            f"{samples}; give a longer one, or a higher or wider band"
        )


def stretches(known: NDArray[np.bool_]) -> list[slice]:
    """The runs of True."""
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def phase_kernel(rate_hz: float, band: Band) -> NDArray[np.complex128]:
    """Three cycles long, or as much longer as a narrow band needs; half amplitude at its edges."""
    low, high = band
    return _kernel(rate_hz, band, max(3 / low, 2 / (high - low)))


def amplitude_kernel(rate_hz: float, band: Band, phase_band: Band) -> NDArray[np.complex128]:
    """Flat over the band, and over its centre's side bands where those reach further.

    A carrier whose amplitude follows a rhythm has a side band that far on each side. A filter
    that cut them would flatten the envelope, and hide the coupling.
    """
    rhythm_hz, centre = phase_band[1], sum(band) / 2
    low, high = min(band[0], centre - rhythm_hz), max(band[1], centre + rhythm_hz)
    transition = min(rhythm_hz, low - rhythm_hz, rate_hz - 2 * high)
    if transition <= 0:
        clash, remedy = (
            ("the phase band", "bands further apart")
            if low <= rhythm_hz
            else ("half the rate", "a lower amplitude band")
        )
        raise SettingError(
            f"the amplitude band {band[0]:g}-{band[1]:g} Hz with its side bands spans "
            f"{low:g}-{high:g} Hz, which reaches {clash}; choose {remedy}"
        )
    edges = low - transition / 2, high + transition / 2
    return _kernel(rate_hz, edges, _HAMMING_TRANSITION / transition)


def _kernel(rate_hz: float, band: Band, seconds: float) -> NDArray[np.complex128]:
    """A windowed sinc, moved up to the band: it passes positive frequencies only."""
    half = math.ceil(seconds * rate_hz / 2)
    times = np.arange(-half, half + 1) / rate_hz
    window = np.hamming(len(times))
    low_pass = window * np.sinc((band[1] - band[0]) * times)
    kernel = 2 * low_pass / low_pass.sum() * np.exp(1j * np.pi * sum(band) * times)
    return kernel - window * kernel.sum() / window.sum()  # an offset must not read as a phase


def complex_signal(trace: NDArray, kernel: NDArray) -> NDArray[np.complex128]:
    """With no delay. NaN wherever the kernel would touch a gap or an end, or sees a flat line."""
    from scipy import signal

    out = np.full(len(trace), np.nan, np.complex128)
    half = len(kernel) // 2
    for part in stretches(np.isfinite(trace) & ~_flat(trace, len(kernel))):
        if part.stop - part.start >= len(kernel):
            out[part.start + half : part.stop - half] = signal.oaconvolve(
                trace[part], kernel, "valid"
            )
    return out


def _flat(trace: NDArray, length: int) -> NDArray[np.bool_]:
    """Where a channel is dead or clipped for `length` samples: it has no phase there."""
    edges = np.flatnonzero(np.diff(trace[1:] == trace[:-1], prepend=False, append=False))
    runs = edges.reshape(-1, 2)
    flat = np.zeros(len(trace), bool)
    for start, stop in runs[runs[:, 1] - runs[:, 0] + 1 >= length]:
        flat[start : stop + 1] = True
    return flat


def band_power(x: ArrayLike, rate_hz: float, band: Sequence[float]) -> float:
    """The mean square of one channel within `band`, in hertz: A²/2 for a sine of amplitude A.

    It is the area under Welch's spectrum, from segments that hold no gap (NaN). It is NaN where
    the gaps leave no stretch of two cycles.
    """
    trace = one_channel(x, "band_power")
    low, high = checked_band(band, rate_hz)
    finest_hz = min(low, high - low)
    least = math.ceil(max(2 / low, 1 / (high - low)) * rate_hz)
    require(len(trace), least, rate_hz, f"the power in {low:g}-{high:g} Hz")
    parts = [trace[part] for part in stretches(np.isfinite(trace))]
    parts = [part for part in parts if len(part) >= least]
    if not parts:
        return math.nan
    segment = math.ceil(8 * rate_hz / finest_hz)
    powers = [
        _welch(part, min(segment, len(part)), low / rate_hz, high / rate_hz) for part in parts
    ]
    return float(np.average(powers, weights=[len(part) for part in parts]))


def _welch(trace: NDArray, length: int, low: float, high: float) -> float:
    """Edges in cycles a sample. The segments are spread to end at the trace's last sample."""
    count = math.ceil(4 * (len(trace) - length) / length) + 1
    window = np.hanning(length + 1)[:-1]
    bins = np.arange(length // 2 + 1)
    share = np.clip(
        np.minimum(bins + 0.5, high * length) - np.maximum(bins - 0.5, low * length), 0, 1
    )
    total = 0.0
    for start in np.linspace(0, len(trace) - length, count).round().astype(int):
        segment = trace[start : start + length]
        total += share @ np.abs(np.fft.rfft((segment - segment.mean()) * window)) ** 2
    return float(2 * total / (count * length * (window @ window)))
