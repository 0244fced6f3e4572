"""erec64's frames to counts.

A frame's even bits are `da` (channels 0-31) and its odd bits `db` (channels 32-63). Each sends its
channels in order, as 10 bits of offset binary, most significant first.

Every step works on whole words of many frames, a batch at a time so that it stays in the cache.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .registers import CHANNELS, FRAME_BITS

_BATCH_FRAMES = 2048
_LINE_BYTES = FRAME_BITS // 16
_GROUP_BYTES = 5  # four samples
_ZERO_CODE = 512


def decode(frames: NDArray[np.uint8]) -> NDArray[np.int16]:
    """(frames, 80) bytes to (frames, 64) signed counts."""
    out = np.empty((len(frames), CHANNELS), np.int16)
    for rows, counts in batches(frames):
        out[rows] = counts
    return out


def batches(frames: NDArray[np.uint8]) -> Iterator[tuple[slice, NDArray[np.int16]]]:
    """As `decode`, a batch at a time, each with the rows that it stands for."""
    for at in range(0, len(frames), _BATCH_FRAMES):
        rows = slice(at, at + _BATCH_FRAMES)
        counts = _unpack(_separate_lines(np.ascontiguousarray(frames[rows])))
        counts -= _ZERO_CODE
        yield rows, counts.reshape(-1, CHANNELS)


def _separate_lines(frames: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Each frame as `da`'s 40 bytes and then `db`'s, and a spare frame that wide loads run into."""
    words = frames.view(">u2").astype(np.uint16)
    lines = np.empty((len(frames) + 1, 2, _LINE_BYTES), np.uint8)
    whole = f"V{_LINE_BYTES}"  # a line moves faster as one opaque item than as 40 bytes
    lines.view(whole)[:-1, 0] = _alternate_bits(words >> np.uint16(1)).view(whole)
    lines.view(whole)[:-1, 1] = _alternate_bits(words).view(whole)
    return lines


def _alternate_bits(words: NDArray[np.uint16]) -> NDArray[np.uint8]:
    """Bits 14, 12 ... 0 of each word, as a byte. Overwrites `words`.

    Each product lays a shifted copy into the holes that the mask has made, so nothing carries:
    single bits close up into twos, then fours, then all eight.
    """
    for mask, shift in (0x5555, 1), (0x6666, 2), (0x7878, 4):
        words &= mask
        words *= 1 + (1 << shift)
    words >>= 7
    return words.astype(np.uint8)


def _unpack(lines: NDArray[np.uint8]) -> NDArray[np.int16]:
    """Spread each five bytes over the four 16-bit lanes of a word, first sample lowest."""
    groups = lines[:-1].size // _GROUP_BYTES
    words = np.ndarray(groups, ">u8", lines.data, strides=(_GROUP_BYTES,)).astype("<u8")
    # The group is the top 40 bits. Its first 20 go to the low half, its last 20 to the high half.
    first = words >> 44
    words <<= 8
    words &= 0xFFFFF << 32
    words |= first
    # Then the same within each half, by tens.
    halves = words.view("<u4")
    first = np.right_shift(halves, 10, out=first.view(np.uint32))
    halves <<= 16
    halves |= first
    halves &= 0x03FF_03FF
    return words.view("<i2")
