"""What a cs16 model holds, from a signal's counts."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...analysis.dictionary import fit_sparse
from ...analysis.wiener import autocovariance
from . import registers as reg
from .recovery import SPARSITIES

_DICTIONARY_WINDOWS = 4000
_DICTIONARY_SIZES = (32, 64, 128)

Stretches = Sequence[NDArray[np.int16]]


def autocovariances(stretches: Stretches, sources: Mapping[int, int], window: int) -> NDArray:
    """A row for each of the chip's channels. One with no signal gets the mean of the others."""
    found = {
        signal: autocovariance((stretch[:, signal] for stretch in stretches), 3 * window)
        for signal in sorted(set(sources.values()))
    }
    mean = np.mean(list(found.values()), axis=0)
    return np.array([found[sources[ch]] if ch in sources else mean for ch in range(reg.CHANNELS)])


def dictionary(stretches: Stretches, signals: list[int], matrix: NDArray) -> dict[str, NDArray]:
    """One for all channels, from windows at every alignment, evenly spread and in order of time."""
    window = matrix.shape[1]
    views = [sliding_window_view(each, window, axis=0) for each in stretches if len(each) >= window]
    step = max(1, sum(map(len, views)) * len(signals) // _DICTIONARY_WINDOWS)
    windows = np.concatenate([view[::step][:, signals].reshape(-1, window) for view in views])
    atoms, sparsity = fit_sparse(windows, matrix.astype(np.float64), _DICTIONARY_SIZES, SPARSITIES)
    return {"dictionary": atoms.astype(np.float32), "sparsity": np.array([sparsity], np.int8)}
