"""The pattern chip as its pins show it. It has no electrodes, so it takes no signal."""

import numpy as np
from numpy.typing import NDArray

from ..base import Capture
from ..model import ChipModel
from . import registers as reg
from .frames import bodies


class PatternModel(ChipModel):
    has_front_end = False

    def __init__(self) -> None:
        super().__init__(reg.REGISTERS)

    @property
    def output(self) -> Capture | None:
        return reg.capture(self.values) if self.values["control"] & reg.RUN else None

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        output, values = self.output, self.values
        assert output
        start = (values["counter_start"] + first) & 0xFFFF_FFFF
        counters = np.arange(count, dtype=np.uint32) + np.uint32(start)
        values["frame_count"] = (first + count) & 0xFFFF_FFFF
        packed = bodies(counters, values["frame_bits"], bool(values["control"] & reg.RANDOM))
        size = output.preamble_bits
        bits = np.empty((count, output.frame_bits), np.uint8)
        bits[:, :size] = [output.preamble >> shift & 1 for shift in reversed(range(size))]
        bits[:, size:] = np.unpackbits(packed, axis=1, count=values["frame_bits"])
        return bits
