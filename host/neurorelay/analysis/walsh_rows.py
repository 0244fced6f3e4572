"""Which Walsh rows to send, so that a linear estimate of the waveform errs least.

Private: see docs/api.md.
"""

import numpy as np
from numpy.typing import NDArray

from .walsh import WINDOW_SAMPLES, walsh_matrix

_SWEEPS = 4
_LEAST_GAIN = 0.005  # of the error: less than that is no reason to leave the lowest rows


def choose_rows(autocovariance: NDArray, count: int) -> list[int]:
    """For a signal with these lags, 0 to 191, estimated from a window and its two neighbours.

    From the lowest rows and from the strongest, one row at a time gives way to a better one.
    """
    search = _Search(autocovariance)
    lowest = np.arange(count)
    strongest = np.argsort(-search.covariance.diagonal()[:WINDOW_SAMPLES])[:count]
    found = np.array([search.improve(lowest), search.improve(strongest), lowest])
    errors = search.errors(found) * [1, 1, 1 - _LEAST_GAIN]
    return sorted(found[errors.argmin()].tolist())


class _Search:
    def __init__(self, autocovariance: NDArray) -> None:
        lags = np.arange(3 * WINDOW_SAMPLES)
        basis = np.kron(np.eye(3), walsh_matrix()) / np.sqrt(WINDOW_SAMPLES)
        self.covariance = basis @ autocovariance[np.abs(lags[:, None] - lags)] @ basis.T
        middle = self.covariance[WINDOW_SAMPLES : 2 * WINDOW_SAMPLES]
        self._power = np.trace(middle, WINDOW_SAMPLES)
        self._middle = middle.T

    def errors(self, sets: NDArray) -> NDArray:
        """The expected squared error in a window, for each of (sets, rows)."""
        seen = np.concatenate([sets + window * WINDOW_SAMPLES for window in range(3)], axis=1)
        gram, cross = self.covariance[seen[:, :, None], seen[:, None]], self._middle[seen]
        return np.asarray(self._power - np.sum(cross * np.linalg.solve(gram, cross), axis=(1, 2)))

    def improve(self, rows: NDArray) -> NDArray:
        for _ in range(_SWEEPS):
            before = rows
            for place in range(len(rows)):
                others = np.setdiff1d(np.arange(WINDOW_SAMPLES), np.delete(rows, place))
                trials = np.tile(rows, (len(others), 1))
                trials[:, place] = others
                rows = trials[self.errors(trials).argmin()]
            if np.array_equal(rows, before):
                break
        return rows
