"""Takes what remains of stimulation artifacts out of a signal, by subtracting templates."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._errors import SettingError

# The spread is what this share of pulses stay within. It is over half, or a tone that alternates
# from pulse to pulse would have none.
_SPREAD_SHARE = 0.6
_INLIER_SPREADS = 6  # five sigma of Gaussian noise
_FEWEST_PULSES = 3
_CLOSEST_PULSES = 32


def remove_artifacts(
    x: ArrayLike,
    rate_hz: float,
    pulses: ArrayLike | Iterable[ArrayLike],
    duration_s: float,
    *,
    neighbours: int = 256,
) -> NDArray[np.float32]:
    """A copy of `x`, (samples,) or (samples, channels), less what repeats with every pulse.

    `pulses` has the row at which each begins, or a list of such rows for each stimulator or kind
    of pulse. Only the `duration_s` from each on is changed, so a later evoked response is kept.
    Each template is the mean, without outliers, of the nearest `neighbours` pulses of its kind:
    more disturb the signal less, and fewer follow a changing artifact sooner. NaNs stay NaNs.
    """
    out = np.array(x, np.float32)
    if out.ndim not in (1, 2):
        raise SettingError(f"x has {out.ndim} dimensions; give (samples,) or (samples, channels)")
    if not (rate_hz > 0 and 0.5 < duration_s * rate_hz < np.inf):
        raise SettingError(
            f"{duration_s} s at {rate_hz} Hz is no span of samples; give the artifact's length"
        )
    if neighbours < _FEWEST_PULSES:
        raise SettingError(
            f"{neighbours} neighbours make no template; give {_FEWEST_PULSES} or more"
        )
    length = min(round(duration_s * rate_hz), len(out))
    kinds = _kinds(pulses, len(out))
    clean = _latest_clean_rows(kinds, length)
    # Overlapping kinds blur each other's first templates, which a second round corrects.
    for onsets, before in list(zip(kinds, clean, strict=True)) * min(len(kinds), 2):
        rows = onsets[:, None] + np.arange(length)
        own = rows < np.append(onsets[1:], len(out))[:, None]  # up to the next pulse, or the end
        for trace in out.reshape(len(out), -1).T:
            epochs = np.where(own, trace.take(rows, mode="clip"), np.nan)
            # Against the level before the pulse, so that slow signals stay out of the template.
            epochs -= _levels(trace, before)[:, None]
            trace[rows[own]] -= _templates(epochs, int(neighbours))[own]
    return out


def _kinds(pulses: ArrayLike | Iterable[ArrayLike], samples: int) -> list[NDArray[np.intp]]:
    items = list(pulses) if isinstance(pulses, Iterable) else [pulses]
    kinds = [np.asarray(each) for each in (items if items and np.ndim(items[0]) else [items])]
    kinds = [kind for kind in kinds if kind.size]
    for kind in kinds:
        if kind.ndim != 1 or kind.dtype.kind not in "iu":
            raise SettingError("pulses are not whole numbers; give rows of x, not seconds or flags")
        if kind.min() < 0 or kind.max() >= samples:
            raise SettingError(
                f"a pulse lies outside the {samples} rows of x; count pulses from its first row"
            )
        if len(np.unique(kind)) < _FEWEST_PULSES:
            raise SettingError(
                f"too few pulses to tell artifact from signal; give {_FEWEST_PULSES} or more a kind"
            )
    return [np.unique(kind).astype(np.intp) for kind in kinds]


def _latest_clean_rows(kinds: list[NDArray[np.intp]], length: int) -> list[NDArray[np.intp]]:
    """For each pulse, the last row before it that no artifact covers; -1 if there is none."""
    if not kinds:
        return []
    onsets = np.unique(np.concatenate(kinds))
    firsts = onsets[np.diff(onsets, prepend=onsets[0] - length - 1) > length]
    return [firsts[np.searchsorted(firsts, kind, "right") - 1] - 1 for kind in kinds]


def _levels(trace: NDArray[np.float32], rows: NDArray[np.intp]) -> NDArray[np.float32]:
    """The signal at these rows. Where that is missing, the nearest pulses' stands in."""
    known = (rows >= 0) & np.isfinite(trace[rows])
    if not known.any():
        return np.zeros(len(rows), np.float32)
    places = np.arange(len(rows))
    return np.interp(places, places[known], trace[rows[known]]).astype(np.float32)


def _templates(epochs: NDArray[np.float32], neighbours: int) -> NDArray[np.float32]:
    """One for each row. A few consecutive pulses share theirs, which saves most of the work."""
    templates = np.empty_like(epochs)
    closest = min(neighbours, _CLOSEST_PULSES)
    step = closest // 2
    for first in range(0, len(epochs), step):
        middle = first + step // 2
        near, wide = (_around(epochs, middle, count) for count in (closest, neighbours))
        templates[first : first + step] = _mean_of_like(wide, near)
    return templates


def _around(epochs: NDArray[np.float32], middle: int, count: int) -> NDArray[np.float32]:
    start = max(0, min(middle - count // 2, len(epochs) - count))
    return epochs[start : start + count]


def _mean_of_like(wide: NDArray[np.float32], near: NDArray[np.float32]) -> NDArray[np.float32]:
    """Of the values that resemble the near ones, so not of those from before the artifact changed.

    A median alone would not average a tone out.
    """
    centre = _quantile(near, 0.5)
    spread = _quantile(np.abs(near - centre), _SPREAD_SHARE)
    inliers = np.abs(wide - centre) <= _INLIER_SPREADS * spread
    total = np.where(inliers, wide, 0).sum(axis=0, dtype=np.float64)
    return np.asarray(total / np.maximum(inliers.sum(axis=0), 1), np.float32)


def _quantile(values: NDArray[np.float32], share: float) -> NDArray[np.float32]:
    """Of each column's numbers. NaNs sort last; `nanquantile` is slow, and warns of empty ones."""
    ranks = (share * (~np.isnan(values)).sum(axis=0)).astype(np.intp)
    return np.sort(values, axis=0)[ranks, np.arange(values.shape[1])]
