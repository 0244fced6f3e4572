"""What a chip's test of its electrodes gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Impedances:
    """An item for each channel."""

    channel_ids: list[int]
    frequency_hz: float
    ohm: NDArray[np.float64]
    """The magnitude. Infinite where the input is open, or beyond what the chip can measure."""
    phase_deg: NDArray[np.float64]
    """Negative for a capacitance; NaN where `ohm` is infinite."""
