"""The two ways from measurements back to counts, and what they assume with no model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...analysis import wiener
from ...analysis.dictionary import recover_sparse
from ...analysis.sensing import cosine_matrix
from . import registers as reg

SPARSITIES = range(2, 11)  # section III-B
_SPIKE_BAND_HZ = 100  # a high-pass from here up leaves spikes, and no field potential
_SPIKE_KNEE_HZ = 1500.0
_FIELD_KNEE_HZ = 5.0
_DEFAULT_SPARSITY = 6


def default_matrix(settings: Mapping[str, Any], window: int, levels: int) -> NDArray[np.int8]:
    """The 16 slowest cosines that the high-pass lets through, with two to spare below it.

    A recording with no model depends on these very entries, which the fixtures pin.
    """
    below = int(2 * window * settings["highpass_hz"] / settings["rate_hz"]) - 2
    first = min(max(below, 0), window - reg.MEASUREMENTS)
    return cosine_matrix(reg.MEASUREMENTS, window, levels, first)


def default_autocovariance(settings: Mapping[str, Any], window: int) -> NDArray[np.float64]:
    """Of a spectrum that is flat up to a knee and then falls as 1/f², seen through the filters."""
    hz = wiener.spectrum_hz(settings["rate_hz"])
    highpass_hz, lowpass_hz = settings["highpass_hz"], settings["lowpass_hz"]
    if highpass_hz >= _SPIKE_BAND_HZ:
        density = hz**2 / (hz**2 + highpass_hz**2) / (1 + (hz / _SPIKE_KNEE_HZ) ** 2)
    else:
        density = 1 / (1 + (hz / _FIELD_KNEE_HZ) ** 2)
    return wiener.spectrum_autocovariance(density / (1 + (hz / lowpass_hz) ** 4), 3 * window)


def default_dictionary(settings: Mapping[str, Any], window: int) -> tuple[NDArray, int]:
    return default_matrix(settings, window, np.iinfo(np.int8).max), _DEFAULT_SPARSITY


class Linear:
    """Each channel's Wiener estimate from a window and whichever of its neighbours came."""

    def __init__(self, matrix: NDArray, autocovariances: NDArray) -> None:
        """`autocovariances` has a row a column of the recording."""
        distinct, self._kinds = np.unique(autocovariances, axis=0, return_inverse=True)
        self._estimates = [wiener.Wiener(matrix, row) for row in distinct]
        self._weights: dict[tuple[bool, bool], NDArray] = {}

    def __call__(self, measurements: NDArray[np.int32], present: NDArray[np.bool_]) -> NDArray:
        """(windows + 2, channels, 16) to (channels, windows, window)."""
        rows = measurements.transpose(1, 0, 2)
        seen = np.concatenate([rows[:, :-2], rows[:, 1:-1], rows[:, 2:]], axis=2, dtype=np.float64)
        counts = seen @ self._weights_with(True, True)
        for sides in (False, True), (True, False), (False, False):
            edges = present[1:-1] & (present[:-2] == sides[0]) & (present[2:] == sides[1])
            if edges.any():
                # The whole batch, so that the last bit does not depend on what else is missing.
                counts[:, edges] = (seen @ self._weights_with(*sides))[:, edges]
        return np.asarray(counts)

    def _weights_with(self, before: bool, after: bool) -> NDArray:
        if (before, after) not in self._weights:
            weights = np.stack([each.weights(before, after) for each in self._estimates])
            self._weights[before, after] = weights[self._kinds.ravel()]
        return self._weights[before, after]


class Sparse:
    """The paper's: orthogonal matching pursuit of each window alone."""

    def __init__(self, matrix: NDArray, dictionary: NDArray, sparsity: int) -> None:
        self._problem = matrix.astype(np.float64), dictionary.astype(np.float64), sparsity

    def __call__(self, measurements: NDArray[np.int32], present: NDArray[np.bool_]) -> NDArray:
        """(windows, channels, 16) to (channels, windows, window)."""
        counts = recover_sparse(measurements.reshape(-1, reg.MEASUREMENTS), *self._problem)
        return counts.reshape(*measurements.shape[:2], -1).transpose(1, 0, 2)
