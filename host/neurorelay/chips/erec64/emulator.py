"""erec64 as its pins show it: register bank, front end, two serialisers and the DDR multiplexer."""

import math

import numpy as np
from numpy.typing import NDArray

from ..base import Capture
from ..front_end import Design, FrontEnd
from ..model import ChipModel, Conditions
from . import registers as reg
from .driver import CAPTURE

# The report's figure 12: chopping takes the noise from 27.1 to 3.8 µV rms.
_THERMAL_UV_RMS = 3.8
_FLICKER_UV_RMS = math.sqrt(27.1**2 - _THERMAL_UV_RMS**2)
_MID_CODE = 1 << (reg.SAMPLE_BITS - 1)
_CODE_BITS = (np.arange(2 * _MID_CODE)[:, None] >> np.arange(reg.SAMPLE_BITS)[::-1] & 1).astype(
    "u1"
)


class Erec64Model(ChipModel):
    def __init__(self, conditions: Conditions) -> None:
        super().__init__(reg.REGISTERS)
        self._conditions = conditions
        self._source = conditions.source(CAPTURE.frame_rate_hz, reg.CHANNELS)
        self._front_end = self._new_front_end()

    @property
    def output(self) -> Capture | None:
        return CAPTURE if self.values["control"] & reg.RUN else None

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        if first == 0 or self._front_end.design != self._design():
            self._front_end = self._new_front_end()
        counts = self._front_end.convert(self._source.read(first, count))
        counts *= self._live_channels()
        self.values["frame_count"] = (first + count) & 0xFFFF_FFFF
        codes = counts + _MID_CODE
        half = reg.CHANNELS // 2
        return _multiplex(da=_serialise(codes[:, :half]), db=_serialise(codes[:, half:]))

    def _live_channels(self) -> NDArray[np.int16]:
        """A channel that is powered down, or held in reset, gives the middle code."""
        enabled = self.values["enable_a"] | self.values["enable_b"] << 32
        if self.values["control"] & reg.INPUT_RESET:
            enabled = 0
        return np.array([enabled >> channel & 1 for channel in range(reg.CHANNELS)], np.int16)

    def _design(self) -> Design:
        control = self.values["control"]
        return Design(
            rate_hz=CAPTURE.frame_rate_hz,
            bits=reg.SAMPLE_BITS,
            uv_per_count=reg.UV_PER_COUNT / reg.GAINS[control >> reg.GAIN_SHIFT & 3],
            highpass_hz=reg.HIGHPASS_HZ[control >> reg.HIGHPASS_SHIFT & 3],
            lowpass_hz=reg.LOWPASS_HZ,
            thermal_uv_rms=_THERMAL_UV_RMS,
            flicker_uv_rms=0.0 if control & reg.CHOPPING else _FLICKER_UV_RMS,
        )

    def _new_front_end(self) -> FrontEnd:
        conditions = self._conditions
        return FrontEnd(self._design(), reg.CHANNELS, conditions.ideal, conditions.seed)


def _serialise(codes: NDArray[np.int16]) -> NDArray[np.uint8]:
    """32 channels to 320 bits, the most significant first."""
    return _CODE_BITS.take(codes, axis=0).reshape(len(codes), -1)


def _multiplex(da: NDArray[np.uint8], db: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """`da` goes with the clock's rising edges and `db` with its falling ones."""
    dout = np.empty((len(da), reg.FRAME_BITS), np.uint8)
    dout[:, 0::2] = da
    dout[:, 1::2] = db
    return dout
