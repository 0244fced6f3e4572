"""Spreading depolarisation in a channel's Walsh rows: a slow shift while fast activity falls.

The thresholds are chosen, and have met only synthetic waves.

Private: see docs/api.md.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# In epochs, which last about a second.
_SMOOTH = 10
_BASELINE = 120
_LEAST_BASELINE = 30
_BASELINE_LAG = 20  # keeps a wave's own beginning out of its baseline
_SHIFT_MEMORY = 30  # a large shift saturates the input, and the depression shows only after it
_HOLD = 5
_LONGEST = 900

_LEAST_SHIFT_UV = 500.0
_SHIFT_SPREADS = 5.0
_DEPRESSED = 0.6
_RECOVERED = 0.8
_SILENT = 0.02  # a saturated or shorted input, and no brain


class Epochs(NamedTuple):
    """Each is (epochs, channels), in microvolts, and NaN where there are no data."""

    level_uv: NDArray[np.float64]
    fast_uv: NDArray[np.float64]


def epochs(rows_uv: NDArray[np.floating], windows: int) -> Epochs:
    """Sum up (windows, channels, rows), row 0 first and NaN in gaps, `windows` at a time."""
    whole = rows_uv[: len(rows_uv) // windows * windows].astype(np.float64)
    grouped = whole.reshape(-1, windows, *rows_uv.shape[1:])
    return Epochs(grouped[..., 0].mean(axis=1), np.abs(grouped[..., 1:]).mean(axis=(1, 3)))


def find_waves(level_uv: NDArray, fast_uv: NDArray) -> list[tuple[int, int]]:
    """One channel's waves, as epochs: from when each is recognised until activity is back.

    A gap ends a wave. The baseline reaches across gaps, so that a brief one blinds it briefly.
    """
    known = np.flatnonzero(np.isfinite(level_uv))
    level_uv, fast_uv = level_uv[known], fast_uv[known]
    if len(known) <= _LEAST_BASELINE + _BASELINE_LAG:
        return []
    shift_uv, usual_uv, spread_uv = _against_baseline(level_uv, fast_uv)
    recent_uv = _trailing(fast_uv, _SMOOTH).mean(axis=1)
    shifted = shift_uv > np.maximum(_LEAST_SHIFT_UV, _SHIFT_SPREADS * spread_uv)
    signs = (
        _trailing(shifted, _SHIFT_MEMORY).any(axis=1)
        & (recent_uv < _DEPRESSED * usual_uv)
        & (_trailing(fast_uv, _SMOOTH).min(axis=1) > _SILENT * usual_uv)
    )
    waves, stop = [], 0
    for start in np.flatnonzero(_trailing(signs, _HOLD).all(axis=1)).tolist():
        if start >= stop:
            ahead = slice(start, start + _LONGEST)
            unbroken = known[ahead] - known[start] == np.arange(len(known[ahead]))
            lasting = unbroken & (recent_uv[ahead] < _RECOVERED * usual_uv[start])
            stop = start + int(np.argmin(np.append(lasting, False)))
            waves.append((int(known[start]), int(known[stop - 1]) + 1))
    return waves


def _against_baseline(level_uv: NDArray, fast_uv: NDArray) -> NDArray[np.float64]:
    """For each epoch: the recent shift, the usual fast activity, and the level's usual spread."""
    out = np.full((3, len(level_uv)), np.nan)
    recent_uv = _trailing(level_uv, _SMOOTH)
    # A baseline moves slowly, so one serves several epochs.
    for first in range(_LEAST_BASELINE + _BASELINE_LAG, len(level_uv), _SMOOTH):
        end = first - _BASELINE_LAG
        past, now = slice(max(0, end - _BASELINE), end), slice(first, first + _SMOOTH)
        centre_uv = np.median(level_uv[past])
        out[0, now] = np.abs(recent_uv[now] - centre_uv).mean(axis=1)
        out[1, now] = np.median(fast_uv[past])
        out[2, now] = np.median(np.abs(level_uv[past] - centre_uv))
    return out


def _trailing(values: NDArray, length: int) -> NDArray:
    """Each value with those before it, (values, length)."""
    padded = np.pad(values, (length - 1, 0), "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, length)
