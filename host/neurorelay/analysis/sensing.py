"""Sensing matrices of small integers: a fixed one, and one learned from a signal's covariance.

Private: see docs/api.md.
"""

import numpy as np
from numpy.typing import NDArray

_SWEEPS = 8
_RESTARTS = 6
_LEAST_DC = 0.1  # of the mean power density
_OFFSET_POWER = 0.1  # of the signal's


def cosine_matrix(rows: int, window: int, levels: int, first: int = 0) -> NDArray[np.int8]:
    """Rows `first` onward of the DCT-II, in whole numbers from -levels to levels."""
    phases = np.outer(first + np.arange(rows), np.arange(window) + 0.5) * np.pi / window
    return np.rint(levels * np.cos(phases)).astype(np.int8)


def learn_matrix(autocovariance: NDArray, rows: int, window: int, levels: int) -> NDArray[np.int8]:
    """The matrix from which a linear estimate, using both neighbours too, errs least.

    `autocovariance` has lags 0 to 3 * window - 1. The search starts from the rounded principal
    components, and replaces a row at a time by a better one, given all the others.

    Where the signal has almost no power at DC, the estimate would magnify an offset. The rows
    then sum to zero, unless it costs less to measure the offset, as it does in a short window.
    """
    tries = [(_covariance(expecting_offset(autocovariance)), False)]
    if _lacks_dc(autocovariance):
        tries.append((_covariance(autocovariance), True))
    found = (_search(covariance, rows, window, levels, zero_sum) for covariance, zero_sum in tries)
    return min(found, key=lambda each: each[0])[1]


def expecting_offset(autocovariance: NDArray) -> NDArray:
    """With some power at DC if it had none. That changes nothing for rows that sum to zero."""
    return np.asarray(
        autocovariance + _lacks_dc(autocovariance) * _OFFSET_POWER * autocovariance[0]
    )


def _covariance(autocovariance: NDArray) -> NDArray:
    lags = np.arange(len(autocovariance))
    return np.asarray(autocovariance[np.abs(lags[:, None] - lags)])


def _search(
    covariance: NDArray, rows: int, window: int, levels: int, zero_sum: bool
) -> tuple[float, NDArray[np.int8]]:
    """The squared error of a window, and the matrix."""
    power, covariance = covariance[0, 0], covariance / covariance[0, 0]
    allowed = np.eye(window) - zero_sum / window
    components = np.linalg.eigh(allowed @ covariance[:window, :window] @ allowed)[1].T[::-1]
    matrix = np.array([_rounded(each, levels, zero_sum) for each in components[:rows]])
    explained = _explained(covariance, matrix)
    for _ in range(_SWEEPS):
        before = explained
        for row in range(rows):
            trial = matrix.copy()
            trial[row] = _best_row(covariance, matrix, row, levels, zero_sum)
            if (score := _explained(covariance, trial)) > explained:
                matrix, explained = trial, score
        if explained - before < 1e-4 * (window - explained):
            break
    return power * (window - explained), matrix.astype(np.int8)


def _lacks_dc(autocovariance: NDArray) -> bool:
    """By Capon's estimate of the density, into which a strong band nearby does not leak."""
    ones = np.ones(len(autocovariance))
    density = 1 / np.linalg.solve(_covariance(autocovariance), ones).mean()
    return bool(density < _LEAST_DC * autocovariance[0])


def _rounded(row: NDArray, levels: int, zero_sum: bool) -> NDArray:
    """Whole numbers up to `levels`. For a sum of zero, the closest calls go the other way."""
    row = row - zero_sum * row.mean()
    exact = levels * row / (np.abs(row).max() or 1)
    whole = np.rint(exact)
    if zero_sum:
        way = np.sign(excess := int(whole.sum()))
        whole[np.argsort(way * (exact - whole))[: abs(excess)]] -= way
    return np.asarray(whole)


def _whitened_cross(covariance: NDArray, sensing: NDArray) -> NDArray:
    """The samples' covariance with measurements that have been made independent, a row each."""
    cross = sensing @ covariance
    gram = cross @ sensing.T
    gram += 1e-12 * np.trace(gram) * np.eye(len(gram))
    return np.linalg.solve(np.linalg.cholesky(gram), cross)


def _explained(covariance: NDArray, matrix: NDArray) -> float:
    window = matrix.shape[1]
    cross = _whitened_cross(covariance, np.kron(np.eye(3), matrix))
    return float(np.sum(cross[:, window : 2 * window] ** 2))


def _best_row(
    covariance: NDArray, matrix: NDArray, row: int, levels: int, zero_sum: bool
) -> NDArray:
    """A row r explains r'Gr / r'Sr of what the others leave unknown, in all three windows."""
    rows, window = matrix.shape
    middle = slice(window, 2 * window)
    others = _whitened_cross(covariance, np.delete(np.kron(np.eye(3), matrix), rows + row, axis=0))
    unknown = covariance[middle] - others[:, middle].T @ others
    gain, spread = unknown @ unknown.T, unknown[:, middle] + 1e-12 * np.eye(window)
    ideal = matrix[row]
    for _ in range(_RESTARTS):
        ideal = spread @ ideal
        ideal /= np.abs(ideal).max() or 1
    starts = matrix[row], _rounded(ideal, levels, zero_sum)
    climb = _climb_in_pairs if zero_sum else _climb
    return max((climb(start, gain, spread, levels) for start in starts), key=lambda x: x[0])[1]


def _climb(start: NDArray, gain: NDArray, spread: NDArray, levels: int) -> tuple[float, NDArray]:
    """Change one entry by one at a time, always the change that helps most."""
    row, steps = start.copy(), np.array([[-1.0], [1.0]])
    gained, spreads = gain @ row, spread @ row
    best = row @ gained / max(row @ spreads, 1e-30)
    for _ in range(2 * len(row)):
        above = row @ gained + 2 * steps * gained + gain.diagonal()
        below = row @ spreads + 2 * steps * spreads + spread.diagonal()
        scores = np.where(np.abs(row + steps) <= levels, above / np.maximum(below, 1e-13), 0)
        way, entry = divmod(int(scores.argmax()), len(row))
        if scores[way, entry] <= best * (1 + 1e-7):
            break
        best, step = scores[way, entry], steps[way, 0]
        row[entry] += step
        gained += step * gain[entry]
        spreads += step * spread[entry]
    return float(best), row


def _climb_in_pairs(
    start: NDArray, gain: NDArray, spread: NDArray, levels: int
) -> tuple[float, NDArray]:
    """As `_climb`, but one entry goes up as another goes down, which keeps the sum."""
    row, forms = start.copy(), np.stack([gain, spread])
    diagonals = forms.diagonal(axis1=1, axis2=2)
    curvatures = diagonals[:, :, None] + diagonals[:, None] - 2 * forms
    best = row @ gain @ row / max(row @ spread @ row, 1e-30)
    for _ in range(len(row)):
        slopes = forms @ row
        raised = (slopes @ row)[:, None] + 2 * slopes
        above, below = curvatures + raised[:, :, None] - 2 * slopes[:, None]
        scores = above / np.maximum(below, 1e-13)
        scores[row >= levels] = scores[:, row <= -levels] = 0
        up, down = divmod(int(scores.argmax()), len(row))
        if up == down or scores[up, down] <= best * (1 + 1e-7):
            break
        best = scores[up, down]
        row[up] += 1
        row[down] -= 1
    return float(best), row
