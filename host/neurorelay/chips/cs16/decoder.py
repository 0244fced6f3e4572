"""cs16's frames to the numbers in them.

After the preamble come a counter, the values, a CRC-32 of both, and fill. Every 32-bit word after
the counter is whitened with a key made from it, so that steady data cannot repeat the preamble.
"""

import zlib

import numpy as np
from numpy.typing import NDArray

from ..base import CheckedFrames
from .link import Format

WHITENING = 0x9E37_79B1
_COUNTER_BYTES = 4


def check(frames: NDArray[np.uint8], form: Format) -> CheckedFrames:
    plain, end = _unwhitened(frames), _COUNTER_BYTES + form.data_bytes
    computed = np.fromiter(map(zlib.crc32, plain[:, :end]), np.uint32, len(plain))
    sent = plain[:, end : end + 4].copy().view(">u4")[:, 0]
    return CheckedFrames(computed == sent, plain.view(">u4")[:, 0].astype(np.uint32))


def values(frames: NDArray[np.uint8], form: Format) -> NDArray[np.int32]:
    """Samples or measurements, signed: (frames, channels, values)."""
    shape = (len(frames), form.channels, form.values)
    if not len(frames):
        return np.empty(shape, np.int32)
    plain = _unwhitened(frames)
    first_bits = 8 * _COUNTER_BYTES + form.value_bits * np.arange(form.channels * form.values)
    # A value has at most 21 bits, so it lies within the word that starts at its first byte.
    size = plain.shape[1]
    words = np.ndarray((len(plain), size - 3), ">i4", plain.data, strides=(size, 1))
    found = words[:, first_bits // 8].astype(np.int32, order="C")
    found <<= (first_bits % 8).astype(np.int32)
    found >>= 32 - form.value_bits
    return found.reshape(shape)


def _unwhitened(frames: NDArray[np.uint8]) -> NDArray[np.uint8]:
    plain = np.array(frames, order="C")
    keys = (plain.view(">u4")[:, :1] * np.uint32(WHITENING)).astype(">u4")
    plain.view(np.uint32)[:, 1:] ^= keys.view(np.uint32)
    return plain
