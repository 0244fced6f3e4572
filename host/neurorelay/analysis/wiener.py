"""The least-squares linear estimate of a window from its measurements and its neighbours'.

Private: see docs/api.md.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

_PIECE = 1 << 18  # samples transformed at once
_WHITE = 1e-6  # of the power: keeps the equations solvable for a pure tone
_SPECTRUM_BINS = 1 << 16


def autocovariance(traces: Iterable[NDArray], lags: int) -> NDArray[np.float64]:
    """Of unbroken pieces of one signal, scaled to 1 at lag 0. Its offset counts as signal."""
    from scipy import fft

    total = np.zeros(lags)
    for trace in traces:
        for at in range(0, len(trace), _PIECE):
            piece = trace[at : at + _PIECE].astype(np.float64)
            offset = piece.mean()
            size = fft.next_fast_len(len(piece) + lags, real=True)
            power = np.abs(fft.rfft(piece - offset, size)) ** 2
            total += fft.irfft(power, size)[:lags] + len(piece) * offset**2
    return _normalised(total)


def spectrum_autocovariance(density: NDArray, lags: int) -> NDArray[np.float64]:
    """The same of a power spectrum, given at `spectrum_hz`."""
    return _normalised(np.fft.irfft(density)[:lags])


def spectrum_hz(rate_hz: float) -> NDArray:
    return np.fft.rfftfreq(_SPECTRUM_BINS, 1 / rate_hz)


def _normalised(values: NDArray) -> NDArray[np.float64]:
    values = values / (values[0] or 1) * (1 - _WHITE)
    values[0] = 1
    return values


class Wiener:
    """For a stationary signal, each window of which was multiplied by `matrix`."""

    def __init__(
        self, matrix: NDArray, autocovariance: NDArray, target: NDArray | None = None
    ) -> None:
        """`autocovariance` has lags 0 to 3 * window - 1.

        With `target` it estimates that matrix times the three windows, and not the middle one.
        """
        self._rows, window = matrix.shape
        lags = np.arange(3 * window)
        sensing = np.kron(np.eye(3), matrix)
        cross = sensing @ autocovariance[np.abs(lags[:, None] - lags)]
        self._gram = cross @ sensing.T
        self._cross = cross[:, window : 2 * window] if target is None else cross @ target.T

    def weights(self, before: bool = True, after: bool = True) -> NDArray[np.float64]:
        """(3 * rows, window), for three windows' measurements. A missing neighbour's are 0."""
        used = np.repeat([before, True, after], self._rows)
        weights = np.zeros_like(self._cross)
        # Least squares, since a generated matrix may repeat a row.
        weights[used] = np.linalg.lstsq(self._gram[used][:, used], self._cross[used], rcond=1e-13)[
            0
        ]
        return weights
