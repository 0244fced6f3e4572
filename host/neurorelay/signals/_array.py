"""An array of numbers as channels, whichever way round it was saved."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from neurorelay.signals._time_column import rises_evenly
from neurorelay.signals._trace import Trace, UnusableError, note


def array_traces(
    array: NDArray, labels: Sequence[str] = (), samples: int | None = None
) -> list[Trace]:
    """The labels or a known number of samples tell the way round; otherwise time is the longer."""
    array = array.squeeze()
    if array.dtype.kind not in "iuf" or array.ndim > 2:
        raise UnusableError(
            f"the array is {array.dtype} of shape {array.shape}; "
            "save real numbers as (samples, channels)"
        )
    if array.size == 0:
        return []
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    rows, columns = array.shape
    if rows != columns and (samples in array.shape or len(labels) in array.shape):
        array = array if samples == rows or len(labels) == columns else array.T
    elif columns > rows:
        note(f"the array's shape is {array.shape}, so each row is taken as a channel")
        array = array.T
    if len(labels) != array.shape[1]:
        labels = [f"ch{i}" for i in range(array.shape[1])]
    # With no names to go by, a ramp may as well be a test signal, so it stays.
    if array.shape[1] > 1 and rises_evenly(array[:, 0]) and not rises_evenly(array[:, 1]):
        note(f"{labels[0]} rises like a time or an index, but is played; if it is one, remove it")
    return [Trace(label, np.asarray(each)) for label, each in zip(labels, array.T, strict=True)]
