"""erec64 as its pins show it: register bank, front end, two serialisers and the DDR multiplexer."""

import math

import numpy as np
from numpy.typing import NDArray

from ..base import Capture
from ..front_end import Design, Flaws, FrontEnd
from ..model import ChipModel, Conditions
from . import registers as reg
from ._feature_core import Setup, measure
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
        self._units: dict[int, _Unit] = {}  # those that run
        self._shifting_out = bytes(4)

    def set_power(self, on: bool) -> None:
        super().set_power(on)
        self._restart_units()

    def reply(self, sent: bytes) -> int:
        """A register is copied as its address ends, so a read never mixes two values."""
        if len(sent) == 1:
            byte = super().reply
            self._shifting_out = bytes(byte(sent + bytes(count)) for count in range(4))
        return self._shifting_out[len(sent) - 1] if 1 <= len(sent) <= 4 else 0

    def deselect(self, sent: bytes) -> None:
        control = self.values["control"]
        super().deselect(sent)
        self._restart_units(every=self.values["control"] != control)

    @property
    def output(self) -> Capture | None:
        return CAPTURE if self.values["control"] & reg.RUN else None

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        if first == 0 or self._front_end.design != self._design():
            self._front_end = self._new_front_end()
        counts = self._front_end.convert(self._source.read(first, count))
        counts *= self._live_channels()
        self.values["frame_count"] = (first + count) & 0xFFFF_FFFF
        if self._units:
            self._run_units(first, counts)
        codes = counts + _MID_CODE
        half = reg.CHANNELS // 2
        return _multiplex(da=_serialise(codes[:, :half]), db=_serialise(codes[:, half:]))

    def _restart_units(self, every: bool = False) -> None:
        """A unit whose setting has changed drops its result, and waits for a whole window."""
        for number in range(reg.UNITS):
            word = self.values[f"feature_{number}"] * (self.values["feature_select"] >> number & 1)
            if every or number not in self._units or self._units[number].word != word:
                self._units.pop(number, None)
                self.values[f"result_{number}"] = 0
                setup = Setup.of(word)
                if setup.kind and setup.frames >= setup.least_frames:
                    self._units[number] = _Unit(word)

    def _run_units(self, first: int, counts: NDArray[np.int16]) -> None:
        if first == 0:
            self._restart_units(every=True)
        for number, unit in self._units.items():
            if result := unit.feed(first, counts):
                self.values[f"result_{number}"] = result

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
            flaws=Flaws(cmrr_db=60, input_ohm=250e6),  # chosen, within table 1
        )

    def _new_front_end(self) -> FrontEnd:
        conditions = self._conditions
        return FrontEnd(
            self._design(), reg.CHANNELS, conditions.ideal, conditions.seed, conditions.bench
        )


class _Unit:
    """Gathers a feature unit's windows, which begin where `frame_count` is a multiple of one."""

    def __init__(self, word: int) -> None:
        self.word = word
        self._setup = Setup.of(word)
        self._held = np.empty((self._setup.frames, 2), np.int16)
        self._filled = 0

    def feed(self, first: int, counts: NDArray[np.int16]) -> int | None:
        """The result register, if a window ends within these frames."""
        setup, result = self._setup, None
        counts = counts[:, [setup.channel, setup.other_channel]]
        while len(counts):
            number, at = divmod(first, setup.frames)
            part, counts = counts[: setup.frames - at], counts[setup.frames - at :]
            self._held[at : at + len(part)] = part
            self._filled = len(part) + (self._filled if at else 0)
            first += len(part)
            if self._filled == setup.frames:
                tag = number % reg.RESULT_NUMBERS << reg.RESULT_NUMBER_SHIFT
                result = reg.RESULT_VALID | tag | measure(setup, self._held)
        return result


def _serialise(codes: NDArray[np.int16]) -> NDArray[np.uint8]:
    """32 channels to 320 bits, the most significant first."""
    return _CODE_BITS.take(codes, axis=0).reshape(len(codes), -1)


def _multiplex(da: NDArray[np.uint8], db: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """`da` goes with the clock's rising edges and `db` with its falling ones."""
    dout = np.empty((len(da), reg.FRAME_BITS), np.uint8)
    dout[:, 0::2] = da
    dout[:, 1::2] = db
    return dout
