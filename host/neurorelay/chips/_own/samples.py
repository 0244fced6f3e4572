"""Samples out of frames, by a `Layout` alone."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..base import Layout

_BATCH_SAMPLES = 1 << 16  # stays in the cache


def places(layout: Layout) -> NDArray[np.intp]:
    """(columns, bits): where each bit lies in the frame, from the most significant."""
    return np.add.outer(
        np.array(layout.first_bits, np.intp), layout.stride * np.arange(layout.bits)
    )


def backwards(layout: Layout) -> Layout:
    """The same places, with each sample's bits in the opposite order."""
    reach = layout.stride * (layout.bits - 1)
    first_bits = tuple(bit + reach for bit in layout.first_bits)
    return layout._replace(first_bits=first_bits, stride=-layout.stride)


def decode(layout: Layout, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
    counts = _counts(layout.bits, layout.signed, layout.stride < 0)
    forwards = backwards(layout) if layout.stride < 0 else layout
    out = np.empty((len(frames), len(layout.first_bits)), np.int16)
    rows = max(1, _BATCH_SAMPLES // out.shape[1])
    for at in range(0, len(frames), rows):
        counts.take(_words(forwards, frames[at : at + rows]), out=out[at : at + rows], mode="clip")
    return out


def _words(layout: Layout, frames: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """Each sample's bits in the order of the wire."""
    first_bits = np.array(layout.first_bits, np.uint32)
    words = np.zeros((len(frames), len(first_bits)), np.uint32)
    if layout.stride == 1:
        for byte in range(3):  # one that lies past the frame's end is shifted away
            words <<= 8
            words |= frames.take((first_bits >> 3) + byte, axis=1, mode="clip")
        words >>= 24 - layout.bits - (first_bits & 7)
        words &= (1 << layout.bits) - 1
        return words
    bits = np.unpackbits(frames, axis=1)
    for column in places(layout).T:
        words <<= 1
        words |= bits.take(column, axis=1)
    return words


@lru_cache(maxsize=8)
def _counts(bits: int, signed: bool, lsb_first: bool) -> NDArray[np.int16]:
    """The count that each word stands for."""
    codes, half = np.arange(1 << bits), 1 << bits - 1
    if lsb_first:
        codes = (codes[:, None] >> np.arange(bits) & 1) @ (half >> np.arange(bits))
    return ((codes ^ half * signed) - half).astype(np.int16)
