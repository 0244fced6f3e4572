"""bbci64's settings, and how they become register values and a capture description."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from ..._errors import SettingError
from .._pulses import PulseFlags
from ..base import Capture, CheckedFrames, Chip, Layout
from ..settings import Channels, Choice, Setting, Switch, Whole
from ..specification import Limit, Specification
from ..trained import Trained
from . import _frames, _tissue
from . import registers as reg
from ._converter import SATURATION_COUNTS, UV_PER_COUNT

if TYPE_CHECKING:
    from ..model import ChipModel, Conditions


class Bbci64(Chip):
    name = "bbci64"
    identity = reg.IDENTITY
    registers = reg.REGISTERS
    setting_table: ClassVar[dict[str, Setting]] = {
        "channels": Channels(reg.CHANNELS),
        "rate_hz": Choice(reg.RATES_HZ, reg.RATES_HZ[0]),
        "canceller": Switch(True),
        "canceller_channels": Channels(reg.CHANNELS),
        "canceller_taps": Whole(1, reg.TAPS, reg.TAPS),
        "canceller_shift": Whole(0, reg.MAX_SHIFT, 3),
    }
    tissue_table = _tissue.TABLE
    drops_bad_frames = True
    pulse_count_bits = _frames.PULSE_COUNT_BITS
    count_range = (-0x8000, 0x7FFF)

    def __init__(
        self, settings: Mapping[str, object] | None = None, trained: Trained | None = None
    ) -> None:
        self._given = dict(settings or {})
        super().__init__(self._given, trained)
        self._fit_channels()
        self._fit_canceller()

    def _fit_channels(self) -> None:
        rate_hz = self.settings["rate_hz"]
        most = reg.CONVERSIONS_PER_S // rate_hz
        if "channels" not in self._given:
            self.settings["channels"] = self.channels[:most]
        if len(self.channels) > most:
            raise SettingError(
                f"at rate_hz={rate_hz}, bbci64 converts {most} channels, not {len(self.channels)}; "
                f"choose fewer, as in channels=0-{most - 1}"
            )

    def _fit_canceller(self) -> None:
        if "canceller_channels" not in self._given:
            self.settings["canceller_channels"] = self.channels[: reg.CANCELLED_CHANNELS]
        if (count := len(self.settings["canceller_channels"])) > reg.CANCELLED_CHANNELS:
            raise SettingError(
                f"bbci64's canceller serves {reg.CANCELLED_CHANNELS} channels, not {count}; "
                "give fewer as canceller_channels"
            )

    def changed(self, settings: Mapping[str, object]) -> Self:
        """Channels that were never chosen follow the other settings."""
        return type(self)(self._given | dict(settings), self.trained)

    @property
    def capture(self) -> Capture:
        return _frames.capture(len(self.settings["channels"]), self.settings["rate_hz"])

    @property
    def uv_per_count(self) -> list[float]:
        return [UV_PER_COUNT] * len(self.channels)

    @property
    def filtering(self) -> str:
        band = f"AC coupled, {reg.HIGHPASS_HZ:g} Hz to {reg.LOWPASS_SHARE * self.rate_hz:g} Hz"
        if not self.settings["canceller"]:
            return band
        channels = ", ".join(map(str, self.settings["canceller_channels"]))
        taps = self.settings["canceller_taps"]
        return f"{band}; artifacts cancelled for {taps} samples from each pulse on {channels}"

    @property
    def specification(self) -> Specification:
        """Table I: what one chip measured, so the margin is chosen."""
        limits = {
            "enob_bits": Limit("14, over the input DAC's range"),
            "linear_range_mv_pp": Limit("110, for slow signals"),
        }
        if self.settings["rate_hz"] == reg.RATES_HZ[0]:
            limits["noise_uv_rms"] = Limit("2.9 from 1 Hz to 1 kHz", high=1.2 * 2.9)
        band_hz = reg.HIGHPASS_HZ, reg.LOWPASS_SHARE * self.rate_hz
        return Specification(limits, band_hz, full_scale_uv=SATURATION_COUNTS * UV_PER_COUNT)

    def register_values(self) -> dict[str, int]:
        settings, enabled = self.settings, sum(1 << channel for channel in self.channels)
        canceller = (
            reg.CANCEL * settings["canceller"]
            | settings["canceller_shift"] << reg.SHIFT_AT
            | settings["canceller_taps"] - 1 << reg.TAPS_AT
        )
        return {
            "enable_a": enabled & 0xFFFF_FFFF,
            "enable_b": enabled >> 32,
            "canceller": canceller,
            "canceller_channels": reg.slots_value(settings["canceller_channels"]),
            "control": reg.RUN | reg.FAST * reg.RATES_HZ.index(settings["rate_hz"]),
        }

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        changes = {
            "enable_a": ["channels", "canceller_channels"],  # which no longer follows them
            "enable_b": ["channels", "canceller_channels"],
            "canceller": ["canceller", "canceller_taps", "canceller_shift"],
            "canceller_channels": ["canceller_channels"],
            "control": ["rate_hz", "channels"],
        }
        settings = reg.settings_in(self.register_values() | {register: value})
        return {key: settings[key] for key in changes.get(register, ())}

    def _words(self) -> list[Layout]:
        return [_frames.words(len(self.channels))]

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        return _frames.decode(frames, len(self.channels))

    def check_frames(self, frames: NDArray[np.uint8]) -> CheckedFrames:
        return CheckedFrames(_frames.intact(frames), np.zeros(len(frames), np.uint32))

    def pulse_flags(self, frames: NDArray[np.uint8]) -> PulseFlags:
        return _frames.pulse_flags(frames)

    @classmethod
    def emulator(cls, conditions: "Conditions") -> "ChipModel":
        from .emulator import Bbci64Model

        return Bbci64Model(conditions)
