"""The register map, and what its values mean. The paper publishes none, so this one is chosen."""

import zlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..base import Register

IDENTITY = 0xC516_0001

REGISTERS = {
    "id": Register(0, writable=False, reset=IDENTITY),
    "control": Register(1),
    "enable": Register(2, reset=0xFFFF),
    "front_end": Register(3),
    "sample_divider": Register(4, reset=678),
    "link_divider": Register(5, reset=16),
    "seed": Register(6, reset=1),
    "frame_count": Register(7, writable=False),
    "matrix_address": Register(8),
    "matrix_data": Register(9),
    "matrix_check": Register(10, writable=False),
}

# Fields of `control`.
RUN = 1 << 0
HIGH_RESOLUTION = 1 << 1
LOADED = 1 << 2
RATIO_SHIFT = 4  # three bits, an index of RATIOS

# Fields of `front_end`, which index the tables below.
GAIN_SHIFT = 0  # two bits
HIGHPASS_SHIFT = 4  # three bits
LOWPASS_SHIFT = 8  # three bits

RATIOS = (1, 2, 4, 8, 16)
GAINS = (1, 2, 4, 8)
HIGHPASS_HZ = (0.5, 1, 3, 10, 30, 100, 200, 300)
LOWPASS_HZ = (7000, 5000, 3000, 1500, 750, 500, 300, 150)
RATES_HZ = (500, 1000, 1250, 2000, 2500, 4000, 5000, 10_000, 20_000)

CHANNELS = 16  # table I
SAMPLE_BITS = 10  # section III-A
MEASUREMENTS = 16  # section III-B
EIGHTHS = 7  # section III-B: the largest entry in high resolution
CARRIER_HZ = 13_560_000  # section II
UV_PER_COUNT = 4.0  # at gain 1
MATRIX_WORDS = 2 * MEASUREMENTS * RATIOS[-1]


def ratio_of(control: int) -> int | None:
    return dict(enumerate(RATIOS)).get(control >> RATIO_SHIFT & 7)


def enabled(values: Mapping[str, int]) -> list[int]:
    return [channel for channel in range(CHANNELS) if values["enable"] >> channel & 1]


def front_end_settings(value: int) -> dict[str, float]:
    return {
        "gain": GAINS[value >> GAIN_SHIFT & 3],
        "highpass_hz": HIGHPASS_HZ[value >> HIGHPASS_SHIFT & 7],
        "lowpass_hz": LOWPASS_HZ[value >> LOWPASS_SHIFT & 7],
    }


def generated_matrix(seed: int, window: int, high_resolution: bool) -> NDArray[np.int8]:
    """The linear congruential generator starts from the seed at each window (figure 3d)."""
    entries, state = [], seed
    for _ in range(window * MEASUREMENTS):
        state = (1_664_525 * state + 1_013_904_223) & 0xFFFF_FFFF
        entries.append((15 * state >> 32) - EIGHTHS if high_resolution else 1 - 2 * (state >> 31))
    return np.array(entries, np.int8).reshape(window, MEASUREMENTS).T


def matrix_words(matrix: NDArray[np.int8]) -> list[int]:
    """Two words a sample: its 16 entries as nibbles of two's complement, row 0 highest."""
    nibbles = (matrix.T.ravel() & 0xF).astype(np.uint8)
    return [int(word) for word in (nibbles[::2] << 4 | nibbles[1::2]).view(">u4")]


def matrix_check(words: list[int]) -> int:
    return zlib.crc32(np.array(words, ">u4").tobytes())
