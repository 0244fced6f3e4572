"""erec64's settings, and how they become register values and a capture description."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from ..base import Capture, Chip, Layout, RegisterPort, SpiStep
from ..settings import Channels, Choice, Setting, Switch
from ..specification import Limit, Specification, corner_limits
from . import decoder
from . import registers as reg
from ._feature_units import FeatureUnit

if TYPE_CHECKING:
    from ..model import ChipModel, Conditions

CAPTURE = Capture(LineCode.DDR, reg.BIT_RATE_HZ, reg.FRAME_BITS)


class Erec64(Chip):
    name = "erec64"
    identity = reg.IDENTITY
    registers = reg.REGISTERS
    setting_table: ClassVar[dict[str, Setting]] = {
        "channels": Channels(reg.CHANNELS),
        "rate_hz": Choice((CAPTURE.frame_rate_hz,), CAPTURE.frame_rate_hz),
        "gain": Choice(reg.GAINS, 1),
        "highpass_hz": Choice(reg.HIGHPASS_HZ, 1.0),
        "chopping": Switch(True),
    }

    @property
    def capture(self) -> Capture:
        return CAPTURE

    @property
    def uv_per_count(self) -> list[float]:
        return [reg.UV_PER_COUNT / self.settings["gain"]] * len(self.channels)

    @property
    def filtering(self) -> str:
        return f"AC coupled, {self.settings['highpass_hz']:g} Hz to {reg.LOWPASS_HZ:g} Hz"

    @property
    def specification(self) -> Specification:
        """Table 1, which gives limits."""
        band_hz = self.settings["highpass_hz"], reg.LOWPASS_HZ
        limits = corner_limits(*band_hz) | {
            "noise_uv_rms": Limit("< 5", high=5),
            "cmrr_db": Limit("> 40", low=40),
            "input_impedance_mohm": Limit("> 100 at 1 Hz", low=100),
        }
        if self.settings["gain"] == 1:
            limits["linear_range_mv_pp"] = Limit("> 3", low=3)
        return Specification(limits, band_hz, impedance_at_hz=1.0)

    def register_values(self) -> dict[str, int]:
        enabled = sum(1 << channel for channel in self.channels)
        control = (
            reg.RUN
            | reg.CHOPPING * self.settings["chopping"]
            | reg.GAINS.index(self.settings["gain"]) << reg.GAIN_SHIFT
            | reg.HIGHPASS_HZ.index(self.settings["highpass_hz"]) << reg.HIGHPASS_SHIFT
        )
        return {"enable_a": enabled & 0xFFFF_FFFF, "enable_b": enabled >> 32, "control": control}

    def table_steps(self) -> list[SpiStep]:
        """The feature units stop. Those that this host has set are started again afterwards."""
        return [SpiStep("feature_select", 0)]

    def feature_units(self, port: RegisterPort) -> tuple[FeatureUnit, ...]:
        return tuple(FeatureUnit(port, number) for number in range(reg.UNITS))

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        if register in ("enable_a", "enable_b"):
            values = self.register_values() | {register: value}
            enabled = values["enable_a"] | values["enable_b"] << 32
            return {
                "channels": [channel for channel in range(reg.CHANNELS) if enabled >> channel & 1]
            }
        if register != "control":
            return {}
        return {
            "gain": reg.GAINS[value >> reg.GAIN_SHIFT & 3],
            "highpass_hz": reg.HIGHPASS_HZ[value >> reg.HIGHPASS_SHIFT & 3],
            "chopping": bool(value & reg.CHOPPING),
        }

    @property
    def layout(self) -> Layout:
        first_bits = tuple(20 * (channel % 32) + channel // 32 for channel in self.channels)
        return Layout(first_bits, stride=2, bits=10, signed=False)

    def _words(self) -> list[Layout]:
        return [Erec64().layout]  # a channel that is off keeps its slot

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        return self._chosen(decoder.decode(frames))

    def decode_uv(self, frames: NDArray[np.uint8], out: NDArray[np.float32]) -> None:
        scale = np.float32(self.uv_per_count[0])  # one gain serves every channel
        for rows, counts in decoder.batches(frames):
            microvolts = out[rows]
            microvolts[:] = self._chosen(counts)
            microvolts *= scale

    def _chosen(self, counts: NDArray[np.int16]) -> NDArray[np.int16]:
        channels = self.channels
        return counts if len(channels) == reg.CHANNELS else counts.take(channels, axis=1)

    @classmethod
    def emulator(cls, conditions: "Conditions") -> "ChipModel":
        from .emulator import Erec64Model

        return Erec64Model(conditions)
