"""What a stimulating chip's frames say of its pulses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class PulseFlags(NamedTuple):
    """An item a frame."""

    began: NDArray[np.uint8]
    """A bit for each stimulator whose pulse begins in the frame."""
    limited: NDArray[np.uint8]
    """A bit for each stimulator that is at its compliance limit during the frame."""
    total: NDArray[np.uint32]
    """Pulses since power-on, this frame's included, modulo 2 ** `Chip.pulse_count_bits`."""
