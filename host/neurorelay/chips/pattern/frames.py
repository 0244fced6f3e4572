"""A frame's body: its 32-bit counter, and then bits that follow from that counter alone."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .registers import COUNTER_BITS

# CRC-32's polynomial, reflected. It is primitive, and dense enough that neighbouring counters
# differ all through the frame.
_TAPS = 0xEDB8_8320


def bodies(counters: NDArray[np.uint32], body_bits: int, random: bool) -> NDArray[np.uint8]:
    """The frames with these counters as a block holds them: padded with zeros to whole words."""
    size = -(-body_bits // 32) * 4
    frames = (_random if random else _counting)(counters, size)
    frames[:, -4:] &= np.packbits(np.arange(8 * size - 32, 8 * size) < body_bits)
    return frames


def counters_of(frames: NDArray[np.uint8]) -> NDArray[np.uint32]:
    return np.ascontiguousarray(frames[:, :4]).view(">u4")[:, 0].astype(np.uint32)


def _counting(counters: NDArray[np.uint32], size: int) -> NDArray[np.uint8]:
    """Word k is the sum of the counter's two words and k, so every word has its own ramp."""
    high, low = (counters >> 16).astype(np.uint16), counters.astype(np.uint16)
    words = (high + low)[:, None] + np.arange(size // 2, dtype=np.uint16)
    words[:, 0], words[:, 1] = high, low
    return words.astype(">u2").view(np.uint8)


def _random(counters: NDArray[np.uint32], size: int) -> NDArray[np.uint8]:
    """The shift register is linear, so each byte of the counter adds its share from a table."""
    zero, shares = _tables(size)
    frames: NDArray[np.uint8] = zero ^ shares[0].take(counters & 0xFF, axis=0)
    for byte in 1, 2, 3:
        frames ^= shares[byte].take(counters >> 8 * byte & 0xFF, axis=0)
    return frames


@lru_cache(maxsize=4)
def _tables(size: int) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """Frame 0, and how each value of each of the counter's bytes changes it."""
    zero = _shift_out(0, size)
    shares = np.zeros((4, 256, size), np.uint8)
    for bit in range(COUNTER_BITS):
        table, value = shares[bit // 8], 1 << bit % 8
        table[value : 2 * value] = table[:value] ^ _shift_out(1 << bit, size) ^ zero
    return zero, shares


def _shift_out(state: int, size: int) -> NDArray[np.uint8]:
    bits = []
    for step in range(8 * size):
        bits.append(state >> 31)
        # Inverting every other feedback leaves no frame that a stuck wire could pass for.
        state = (state << 1 & 0xFFFF_FFFF) | ((state & _TAPS).bit_count() + step) & 1
    return np.packbits(bits)
