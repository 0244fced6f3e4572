"""A dictionary in which windows of a signal are sparse, and recovery with it.

Private: see docs/api.md.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .omp import dense, omp

_PASSES = 10


def learn_dictionary(windows: NDArray, atoms: int, sparsity: int, seed: int = 0) -> NDArray:
    """(atoms, window) of unit length, by approximate K-SVD from randomly chosen windows."""
    rng = np.random.default_rng(seed)
    windows = windows.astype(np.float64)
    # A little noise parts equal windows, and gives an empty one a direction.
    dictionary = windows[rng.integers(len(windows), size=atoms)]
    dictionary += 1e-3 * (windows.std() or 1) * rng.standard_normal(dictionary.shape)
    dictionary /= np.linalg.norm(dictionary, axis=1, keepdims=True)
    for _ in range(_PASSES):
        codes = dense(*omp(dictionary, windows, sparsity), atoms)
        residual = windows - codes @ dictionary
        for atom, weights in zip(dictionary, codes.T, strict=True):
            users = np.flatnonzero(weights)
            wanted = residual[users] + np.outer(weights[users], atom)
            direction = weights[users] @ wanted
            if length := np.linalg.norm(direction):
                atom[:] = direction / length
                residual[users] = wanted - np.outer(wanted @ atom, atom)
    return dictionary


def recover_sparse(
    measurements: NDArray, matrix: NDArray, dictionary: NDArray, sparsity: int
) -> NDArray[np.float64]:
    """(windows, rows) to (windows, window): the few atoms that best explain each."""
    chosen, weights = omp(dictionary @ matrix.T, measurements, sparsity)
    return np.asarray(dense(chosen, weights, len(dictionary)) @ dictionary)


def fit_sparse(
    windows: NDArray, matrix: NDArray, sizes: Iterable[int], sparsities: range
) -> tuple[NDArray, int]:
    """The dictionary and sparsity that best recover the last quarter, learned from the rest."""
    learning, held_out = np.split(windows.astype(np.float64), [len(windows) * 3 // 4])
    measurements = held_out @ matrix.T

    def error(candidate: tuple[NDArray, int]) -> float:
        return float(np.sum((recover_sparse(measurements, matrix, *candidate) - held_out) ** 2))

    dictionaries = [learn_dictionary(learning, atoms, sparsities[2]) for atoms in sizes]
    return min(((each, sparsity) for each in dictionaries for sparsity in sparsities), key=error)
