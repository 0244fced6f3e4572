"""Orthogonal matching pursuit of many targets at once.

Private: see docs/api.md.
"""

import numpy as np
from numpy.typing import NDArray

_BATCH = 1024  # targets whose working arrays stay in the cache
_DEPENDENT = 1e-7  # of an atom's length: less than this left over is rounding


def omp(
    atoms: NDArray[np.float64], targets: NDArray, sparsity: int
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """For each row of `targets`, which rows of `atoms` were chosen, in order, and their weights.

    Atoms may have any length. One that adds nothing to those before it gets a weight of 0.
    """
    lengths = np.linalg.norm(atoms, axis=1)
    lengths[lengths == 0] = 1
    units = atoms / lengths[:, None]
    chosen = np.empty((len(targets), sparsity), np.intp)
    weights = np.empty(chosen.shape)
    for at in range(0, len(targets), _BATCH):
        rows = slice(at, at + _BATCH)
        chosen[rows], weights[rows] = _pursue(units, targets[rows].astype(np.float64), sparsity)
    return chosen, weights / lengths[chosen]


def dense(chosen: NDArray[np.intp], weights: NDArray[np.float64], atoms: int) -> NDArray:
    """What `omp` gave, as (targets, atoms)."""
    places = chosen + atoms * np.arange(len(chosen))[:, None]
    return np.bincount(places.ravel(), weights.ravel(), len(chosen) * atoms).reshape(-1, atoms)


def _pursue(units: NDArray, residual: NDArray, sparsity: int) -> tuple[NDArray, NDArray]:
    """Grows a QR factorisation of each target's atoms by Gram-Schmidt, and solves it last."""
    count = len(residual)
    chosen = np.empty((sparsity, count), np.intp)
    basis = np.empty((sparsity, *residual.shape))
    triangle = np.zeros((sparsity, sparsity, count))
    weights = np.empty((sparsity, count))
    for step in range(sparsity):
        matches = residual @ units.T
        chosen[step] = np.abs(matches, out=matches).argmax(axis=1)
        fresh = units[chosen[step]]
        overlaps = triangle[:step, step] = np.einsum("snm,nm->sn", basis[:step], fresh)
        fresh -= np.einsum("snm,sn->nm", basis[:step], overlaps)
        length = np.sqrt(np.einsum("nm,nm->n", fresh, fresh))
        triangle[step, step] = np.where(length > _DEPENDENT, length, np.inf)
        np.divide(fresh, triangle[step, step, :, None], out=basis[step])
        weights[step] = np.einsum("nm,nm->n", basis[step], residual)
        residual -= basis[step] * weights[step, :, None]
    for step in reversed(range(sparsity)):
        weights[step] /= triangle[step, step]
        weights[:step] -= triangle[:step, step] * weights[step]
    return chosen.T, weights.T
