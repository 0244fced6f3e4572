"""A learned decoder of Walsh rows: the Wiener estimate, and a second-order term on top of it.

A linear estimate cannot know that a signal's troughs are sharper than its peaks. The second-order
term can: it corrects each block of 8 samples by products of the four slopes around that block.
The products are divided by the slopes' size, so the decoder holds at any amplitude.

Private: see docs/api.md.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .walsh import WINDOW_SAMPLES, walsh_matrix
from .wiener import Wiener

LAGS = 3 * WINDOW_SAMPLES

_BLOCK = 8
_BLOCKS = WINDOW_SAMPLES // _BLOCK
_SLOPES = 4
_PAIRS = list(zip(*np.triu_indices(_SLOPES), strict=True))
SECOND_ORDER_SHAPE = (len(_PAIRS), _BLOCK)

_EXAMPLES = 16_384
_FOLDS = 4
_RIDGE = 0.03
_LEAST_GAIN = 0.001  # of the error, on held-out folds


class ChannelDecoder:
    """The weights of one channel, for the sums of a window and of its two neighbours."""

    def __init__(
        self,
        rows: Sequence[int],
        autocovariance: NDArray,
        second_order: NDArray | None = None,
        band_only: bool = False,
    ) -> None:
        """With `band_only` it estimates the signal's part in its rows' bands, and not all of it."""
        self.matrix = walsh_matrix()[list(rows)].astype(np.float64)
        self.linear = Wiener(self.matrix, autocovariance, _band_pass(rows) if band_only else None)
        self.slopes = Wiener(self.matrix, autocovariance, _slopes(autocovariance)).weights()
        if second_order is None or band_only:
            second_order = np.zeros(SECOND_ORDER_SHAPE)
        each_block = np.einsum("ps,bc->pbcs", second_order, np.eye(_BLOCKS))
        correction = each_block.reshape(-1, WINDOW_SAMPLES)
        # The rows that were sent are known exactly, so the correction must leave them alone.
        self.correction = correction - correction @ self.matrix.T @ self.matrix / WINDOW_SAMPLES


class Decoder:
    """Many channels at once."""

    def __init__(self, channels: Sequence[ChannelDecoder], scale: float = 1.0) -> None:
        def stacked(weights: list[NDArray]) -> NDArray[np.float32]:
            return (scale * np.stack(weights)).astype(np.float32)

        self._slopes = np.stack([each.slopes.T for each in channels]).astype(np.float32)
        self._whole = stacked([np.vstack([c.linear.weights(), c.correction]) for c in channels])
        self._beside_gap = {
            sides: stacked([each.linear.weights(*sides) for each in channels])
            for sides in [(False, True), (True, False), (False, False)]
        }

    def __call__(self, sums: NDArray, present: NDArray[np.bool_]) -> NDArray[np.float32]:
        """(windows + 2, channels, rows) to (channels, windows, 64).

        A window beside one that is not `present` gets the linear estimate from what there is.
        """
        rows = sums.transpose(1, 2, 0)
        seen = np.concatenate([rows[..., :-2], rows[..., 1:-1], rows[..., 2:]], 1, dtype=np.float32)
        features = np.concatenate([seen, _products(self._slopes @ seen)], axis=1)
        waveform: NDArray[np.float32] = features.swapaxes(1, 2) @ self._whole
        for (before, after), weights in self._beside_gap.items():
            edges = present[1:-1] & (present[:-2] == before) & (present[2:] == after)
            if edges.any():
                # The whole batch, so that the last bit does not depend on what else is missing.
                waveform[:, edges] = (seen.swapaxes(1, 2) @ weights)[:, edges]
        return waveform


def fit_second_order(
    traces: Sequence[NDArray], rows: Sequence[int], autocovariance: NDArray
) -> NDArray[np.float64]:
    """From unbroken pieces of one signal. Zeros, unless it helps on parts that it has not seen."""
    views = [sliding_window_view(trace, LAGS) for trace in traces if len(trace) >= LAGS]
    examples = sum(map(len, views))
    if examples < _FOLDS * LAGS:
        return np.zeros(SECOND_ORDER_SHAPE)
    step = examples // _EXAMPLES | 1  # odd, so that every alignment occurs
    spans = np.concatenate([view[::step] for view in views], dtype=np.float64)
    decoder = ChannelDecoder(rows, autocovariance)
    seen = spans @ np.kron(np.eye(3), decoder.matrix).T
    missed = spans[:, WINDOW_SAMPLES:-WINDOW_SAMPLES] - seen @ decoder.linear.weights()
    products = _products((seen @ decoder.slopes).T[None]).reshape(len(_PAIRS), _BLOCKS, -1)
    return _checked_ridge(products.T.reshape(-1, len(_PAIRS)), missed.reshape(-1, _BLOCK))


def _checked_ridge(inputs: NDArray, wanted: NDArray) -> NDArray[np.float64]:
    def fit(gram: NDArray, cross: NDArray) -> NDArray[np.float64]:
        return np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-9), cross)

    gram, cross = inputs.T @ inputs, inputs.T @ wanted
    error = 0.0
    for x, y in zip(np.array_split(inputs, _FOLDS), np.array_split(wanted, _FOLDS), strict=True):
        error += np.sum((y - x @ fit(gram - x.T @ x, cross - x.T @ y)) ** 2)
    helps = error < (1 - _LEAST_GAIN) * np.sum(wanted**2)
    return fit(gram, cross) if helps else np.zeros_like(cross)


def _products(slopes: NDArray) -> NDArray:
    """(channels, slopes * blocks, windows) to (channels, pairs * blocks, windows)."""
    each = slopes.reshape(len(slopes), _SLOPES, _BLOCKS, -1).swapaxes(0, 1)
    directions = each / np.sqrt(np.sum(each * each, axis=0) + 1e-12)
    return np.concatenate([each[first] * directions[second] for first, second in _PAIRS], axis=1)


def _slopes(autocovariance: NDArray) -> NDArray:
    """(slopes * blocks, 192): the steps between five blocks' sums, made independent and equal."""
    steps = np.diff(np.kron(np.eye(_SLOPES + 1), np.ones(_BLOCK)), axis=0)
    lags = np.arange(steps.shape[1])
    covariance = steps @ autocovariance[np.abs(lags[:, None] - lags)] @ steps.T
    steps = np.linalg.solve(np.linalg.cholesky(covariance), steps)
    placed = np.zeros((_SLOPES, _BLOCKS, LAGS))
    for block in range(_BLOCKS):
        placed[:, block, WINDOW_SAMPLES + (block - _SLOPES // 2) * _BLOCK + lags] = steps
    return placed.reshape(-1, LAGS)


def _band_pass(rows: Sequence[int]) -> NDArray:
    """(64, 192): the middle window after a zero-phase filter that passes these rows' bands.

    Row k covers k to k + 1 times rate / 128, so that the 64 bands tile the spectrum.
    """
    lags = np.arange(-WINDOW_SAMPLES, WINDOW_SAMPLES + 1)
    low = np.array(rows)[:, None] / WINDOW_SAMPLES
    high = low + 1 / WINDOW_SAMPLES
    ideal = np.sum(high * np.sinc(high * lags) - low * np.sinc(low * lags), axis=0)
    taps = np.pad(ideal * np.hanning(len(lags)), (0, WINDOW_SAMPLES - 1))
    return np.array([np.roll(taps, sample) for sample in range(WINDOW_SAMPLES)])
