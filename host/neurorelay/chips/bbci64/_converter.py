"""The input DAC and the ADC behind it (section IV-A). Both are measured in counts.

A linear 8-bit ADC cannot have both the paper's 2.9 µV of noise and its range of ±2 mV, so this one
has two slopes: a count a code where the tracking loop keeps the signal, and coarse codes beyond.
"""

import numpy as np
from numpy.typing import NDArray

DAC_BITS = 10
ADC_BITS = 8
DAC_MIN, DAC_MAX = -512, 511
ADC_MIN, ADC_MAX = -128, 127
STEP_SHIFT = 6
COUNTS_A_STEP = 1 << STEP_SHIFT
UV_PER_COUNT = 250_000 / (DAC_MAX - DAC_MIN) / COUNTS_A_STEP  # ±125 mV (section IV-C)
FINE_CODES = 96
SATURATION_COUNTS = 512  # the amplifier's: 1.95 mV (section V)
_COARSE_COUNTS = 13

_CODES = np.arange(ADC_MIN, ADC_MAX + 1, dtype=np.int32)
LEVELS = _CODES + (_COARSE_COUNTS - 1) * (_CODES - _CODES.clip(-FINE_CODES, FINE_CODES))
"""What each ADC code stands for, from the lowest."""


def adc_codes(counts: NDArray[np.integer]) -> NDArray[np.int32]:
    """The nearest code to each of the amplifier's inputs."""
    return _CODES[np.searchsorted((LEVELS[1:] + LEVELS[:-1]) / 2, counts)]
