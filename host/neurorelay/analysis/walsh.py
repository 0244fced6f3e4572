"""The Walsh transform: Hadamard rows in sequency order, applied to windows of 64 samples.

Private: see docs/api.md.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike, NDArray

WINDOW_SAMPLES = 64


@functools.cache
def walsh_matrix() -> NDArray[np.int8]:
    """64 x 64 of ±1, read-only. Row k starts with +1 and changes sign k times."""
    index = np.arange(WINDOW_SAMPLES)
    bits = index[:, None] >> np.arange(6) & 1
    natural = 1 - 2 * (bits @ bits.T & 1)
    sign_changes = np.count_nonzero(np.diff(natural), axis=1)
    matrix: NDArray[np.int8] = natural[np.argsort(sign_changes)].astype(np.int8)
    matrix.flags.writeable = False
    return matrix


def row_hz(row: float, rate_hz: float) -> float:
    """The frequency that a row stands for: half its sign changes a second."""
    return row * rate_hz / (2 * WINDOW_SAMPLES)


def windows(samples: NDArray) -> NDArray:
    """(samples, channels) as (windows, channels, 64). A last, partial window is left out."""
    count, channels = len(samples) // WINDOW_SAMPLES, samples.shape[1]
    whole = samples[: count * WINDOW_SAMPLES]
    return whole.reshape(count, WINDOW_SAMPLES, channels).transpose(0, 2, 1)


def transform(counts: NDArray[np.integer], rows: ArrayLike | None = None) -> NDArray[np.int16]:
    """10-bit (samples, channels) to what 16-bit accumulators hold, (windows, channels, rows).

    `rows` is one list for all channels, or (channels, rows); left out, it is all 64.
    Counts from -512 to 511 cannot overflow: row 0 spans -32,768 to 32,704, the others ±32,736.
    """
    if counts.size and not -512 <= counts.min() <= counts.max() <= 511:
        raise ValueError("the transform takes 10-bit counts, from -512 to 511")
    chosen = walsh_matrix() if rows is None else walsh_matrix()[np.asarray(rows)]
    # Sums of this size are exact in float32, whose product is far faster than that of integers.
    by_channel = windows(counts).transpose(1, 0, 2).astype(np.float32, order="C")
    sums = by_channel @ chosen.astype(np.float32).swapaxes(-1, -2)
    return np.ascontiguousarray(sums.transpose(1, 0, 2), np.int16)


def inverse_matrix(rows: ArrayLike) -> NDArray[np.float32]:
    """(rows, 64): a window's sums times this are its waveform, with the other rows left out."""
    return walsh_matrix()[np.asarray(rows)].astype(np.float32) / np.float32(WINDOW_SAMPLES)
