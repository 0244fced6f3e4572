"""How long a frame is, and how fast the backscatter link must run to carry it."""

import math
from dataclasses import dataclass

from neurorelay_protocol.messages import LineCode

from ..base import Capture
from . import registers as reg

PREAMBLE = 0xFE6B_2840  # no end of it is also its start, so no match can overlap a true one
PREAMBLE_BITS = COUNTER_BITS = CHECK_BITS = 32
LEAST_DIVIDER = 16
TOP_BIT_RATE_HZ = reg.CARRIER_HZ // LEAST_DIVIDER
_RAW_WINDOW = 64
_MAX_FRAME_BITS = 0xFFFF


@dataclass(frozen=True)
class Format:
    """What a frame carries."""

    channels: int
    ratio: int
    high_resolution: bool

    @property
    def window(self) -> int:
        return _RAW_WINDOW if self.ratio == 1 else reg.MEASUREMENTS * self.ratio

    @property
    def values(self) -> int:
        """Of each channel."""
        return self.window // self.ratio

    @property
    def value_bits(self) -> int:
        if self.ratio == 1:
            return reg.SAMPLE_BITS
        return reg.SAMPLE_BITS + int(math.log2(self.window)) + 3 * self.high_resolution

    @property
    def data_bytes(self) -> int:
        return self.channels * self.values * self.value_bits // 8

    @property
    def least_bits(self) -> int:
        return PREAMBLE_BITS + COUNTER_BITS + 8 * self.data_bytes + CHECK_BITS

    def capture(self, sample_divider: int, link_divider: int) -> Capture | None:
        """None unless a window lasts a whole number of bits, and they hold its frame."""
        if link_divider < LEAST_DIVIDER or reg.CARRIER_HZ % link_divider:
            return None
        bits, rest = divmod(self.window * sample_divider, link_divider)
        if rest or not self.least_bits <= bits <= _MAX_FRAME_BITS:
            return None
        return Capture(LineCode.PWM, reg.CARRIER_HZ // link_divider, bits, PREAMBLE, PREAMBLE_BITS)

    def link_divider(self, sample_divider: int) -> int | None:
        """That of the slowest link which will do."""
        slowest = self.window * sample_divider // self.least_bits
        dividers = range(slowest, LEAST_DIVIDER - 1, -1)
        return next((each for each in dividers if self.capture(sample_divider, each)), None)
