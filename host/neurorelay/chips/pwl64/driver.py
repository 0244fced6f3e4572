"""pwl64's settings, their register values, and the way from its frames to samples or spikes."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from ..._errors import SettingError
from .._spikes import Spikes, draw
from ..base import Capture, CheckedFrames, Chip, Layout
from ..settings import Channels, Choice, Setting, Whole
from ..specification import Limit, Specification, noise_limit
from ..trained import Trained
from . import frames as wire
from . import registers as reg
from .options import PerChannel, Stepped, each

if TYPE_CHECKING:
    from .._calibration import Calibration, Goal, Measure
    from ..model import ChipModel, Conditions


class Pwl64(Chip):
    name = "pwl64"
    identity = reg.IDENTITY
    registers = reg.REGISTERS
    count_range = (-128, 127)
    setting_table: ClassVar[dict[str, Setting]] = {
        "channels": Channels(reg.CHANNELS),
        "mode": Choice(("tracking", "spikes"), "tracking"),
        "rate_hz": Choice(reg.RATES_HZ, 7500),
        "highpass_hz": PerChannel(Choice(reg.HIGHPASS_HZ, reg.HIGHPASS_HZ[0])),
        "lowpass_hz": PerChannel(Choice(reg.LOWPASS_HZ, 6500)),
        "gain_db": PerChannel(Choice(reg.GAIN_DB, 9)),
        "gain_trim": PerChannel(Stepped(0.5, 2, 0.001, 1.0)),
        "threshold_sigma": Stepped(3, 15, 0.25, 5.0),
        "link_spikes_per_s": Stepped(
            wire.FRAMES_PER_S, wire.MAX_SLOTS * wire.FRAMES_PER_S, wire.FRAMES_PER_S
        ),
        "tone_hz": Whole(0, reg.MAX_TONE_HZ, 0),
        "tone_column": Whole(0, reg.COLUMNS - 1, 0),
    }

    def __init__(
        self, settings: Mapping[str, object] | None = None, trained: Trained | None = None
    ) -> None:
        self._given = dict(settings or {})
        super().__init__(settings, trained)
        rates_hz = self._rates_that_fit()
        following: dict[str, object] = {
            "rate_hz": rates_hz[0],
            "link_spikes_per_s": wire.FRAMES_PER_S * len(self.channels),
            "highpass_hz": reg.HIGHPASS_HZ[-1 if self.sends_spikes else 0],
        }
        self.settings |= {key: value for key, value in following.items() if key not in self._given}
        if (rate_hz := self.settings["rate_hz"]) not in rates_hz:
            if self.sends_spikes:
                raise SettingError(
                    f"pwl64 finds spikes at {rates_hz[0]} S/s only; use that as rate_hz, or none"
                )
            most = (reg.LINK_BITS_PER_S - 1) // (reg.SAMPLE_BITS * rate_hz)
            raise SettingError(
                f"{len(self.channels)} channels at {rate_hz} S/s outrun pwl64's link of 4 Mb/s; "
                f"use rate_hz={rates_hz[0]}, or {most} channels, as with channels=0-{most - 1}"
            )

    def _rates_that_fit(self) -> list[int]:
        if self.sends_spikes:
            return [reg.SAMPLE_RATE_HZ]
        frame_bits = reg.SAMPLE_BITS * len(self.channels)
        return [rate for rate in reg.RATES_HZ if rate * frame_bits < reg.LINK_BITS_PER_S]

    def changed(self, settings: Mapping[str, object]) -> Self:
        """What was never chosen goes on following the mode and the channels."""
        return type(self)(self._given | dict(settings), self.trained)

    @property
    def sends_spikes(self) -> bool:
        return bool(self.settings["mode"] == "spikes")

    @property
    def drops_bad_frames(self) -> bool:  # type: ignore[override]
        """One wrong bit could move a spike to another channel or time."""
        return self.sends_spikes

    @property
    def _slots(self) -> int:
        return int(self.settings["link_spikes_per_s"]) // wire.FRAMES_PER_S

    @property
    def capture(self) -> Capture:
        if self.sends_spikes:
            return wire.spike_capture(self._slots)
        return wire.tracking_capture(len(self.channels), self.settings["rate_hz"])

    @property
    def samples_per_frame(self) -> int:
        return wire.WINDOW_SAMPLES if self.sends_spikes else 1

    @property
    def recovered(self) -> list[bool]:
        return [self.sends_spikes] * len(self.channels)

    @property
    def recovery(self) -> str:
        return "piecewise-linear spikes, and 0 between them" if self.sends_spikes else ""

    @property
    def context_frames(self) -> int:
        return -(-wire.MAX_AGE_TICKS // wire.WINDOW_TICKS) if self.sends_spikes else 0

    @cached_property
    def _scales_uv(self) -> NDArray[np.float64]:
        nominal = [reg.uv_per_count(gain_db) for gain_db in each(self.settings["gain_db"])]
        return np.asarray(np.divide(nominal, each(self.settings["gain_trim"])))

    @property
    def uv_per_count(self) -> list[float]:
        return list(self._scales_uv[self.channels].tolist())

    @property
    def filtering(self) -> str:
        def corner(key: str) -> str:
            used = {each(self.settings[key])[channel] for channel in self.channels}
            return f"{min(used)} Hz" if len(used) == 1 else f"{min(used)}-{max(used)} Hz by channel"

        return f"AC coupled, nominally {corner('highpass_hz')} to {corner('lowpass_hz')}"

    @property
    def specification(self) -> Specification:
        """Section III: what one chip measured, so the margins are chosen."""
        highpass_hz, lowpass_hz = (
            float(np.median(np.take(each(self.settings[key]), self.channels)))
            for key in ("highpass_hz", "lowpass_hz")
        )
        limits = {
            "noise_uv_rms": noise_limit("3.8, amplifier alone", 3.8, max(self.uv_per_count)),
            "dnl_lsb": Limit("0.5", high=1.2 * 0.5),
            "inl_lsb": Limit("0.5, converter alone"),
            "sndr_db": Limit("47, converter alone"),
            "enob_bits": Limit("7.65, converter alone"),
            # The corners differ from channel to channel by design: that is why it calibrates.
            "highpass_hz": Limit(f"{highpass_hz:g}, nominal"),
            "lowpass_hz": Limit(f"{lowpass_hz:g}, nominal"),
        }
        return Specification(limits, (highpass_hz, lowpass_hz))

    def raw_settings(self, bandwidth_hz: float) -> list[dict[str, object]]:
        channels, room = self.channels, (reg.LINK_BITS_PER_S - 1) // reg.SAMPLE_BITS
        rate_hz = max(rate for rate in reg.RATES_HZ if rate * len(channels) <= room)
        if rate_hz < 2.5 * bandwidth_hz:
            rate_hz = reg.SAMPLE_RATE_HZ
        shared = {"mode": "tracking", "rate_hz": rate_hz, "tone_hz": 0}
        shared["highpass_hz"] = self.settings["highpass_hz"]  # else it would follow the mode
        groups = range(0, len(channels), most := room // rate_hz)
        return [shared | {"channels": channels[n : n + most]} for n in groups]

    def register_values(self) -> dict[str, int]:
        settings = self.settings
        steps = (map(table.index, each(settings[key])) for key, table in _SITE_TABLES.items())
        return {
            **reg.site_values([reg.Site(*site) for site in zip(*steps, strict=True)]),
            **reg.enable_values(self.channels),
            "rate": settings["rate_hz"],
            "spikes": self._slots << reg.SLOTS_SHIFT | round(4 * settings["threshold_sigma"]),
            "tone": settings["tone_column"] << reg.COLUMN_SHIFT | settings["tone_hz"],
            "control": reg.RUN | reg.SPIKE_MODE * self.sends_spikes,
        }

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        values = self.register_values() | {register: value}
        if register.startswith("sites_"):
            steps = zip(_SITE_TABLES.items(), zip(*reg.sites_in(values), strict=True), strict=True)
            return {key: [table[step] for step in own] for (key, table), own in steps}
        # A direct write changes no other register, so what follows from it must stay as it is.
        kept = {key: self.settings[key] for key in ("rate_hz", "link_spikes_per_s", "highpass_hz")}
        changes: dict[str, dict[str, object]] = {
            "enable": kept | {"channels": reg.channels_in(values)},
            "control": kept | {"mode": "spikes" if value & reg.SPIKE_MODE else "tracking"},
            "rate": {"rate_hz": value},
            "spikes": {
                "link_spikes_per_s": (value >> reg.SLOTS_SHIFT & 0xFF) * wire.FRAMES_PER_S,
                "threshold_sigma": (value & 0xFF) / 4,
            },
            "tone": {"tone_hz": value & 0xFFFF, "tone_column": value >> reg.COLUMN_SHIFT & 7},
        }
        return changes.get(register.partition("_")[0], {})

    @property
    def layout(self) -> Layout | None:
        if self.sends_spikes:
            return None
        first_bits = tuple(range(0, self.capture.frame_bits, reg.SAMPLE_BITS))
        return Layout(first_bits, 1, reg.SAMPLE_BITS, signed=False)

    def _words(self) -> list[Layout]:
        """A spike's 64 bits are one word."""
        events = tuple(range(8 * wire.HEADER_BYTES, self.capture.frame_bits, 64))
        return [self.layout or Layout(events, 1, 64, signed=False)]

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        if self.sends_spikes:
            return np.zeros((len(frames) * wire.WINDOW_SAMPLES, len(self.channels)), np.int16)
        return frames[:, : len(self.channels)].astype(np.int16) - np.int16(wire.ZERO_CODE)

    def check_frames(self, frames: NDArray[np.uint8]) -> CheckedFrames | None:
        if not self.sends_spikes:
            return None
        intact = wire.is_intact(frames)
        rows, events = wire.events_in(frames)
        intact[rows[~np.isin(wire.channels_of(events), self.channels)]] = False
        return CheckedFrames(intact, np.zeros(len(frames), np.uint32))

    def spikes(self, frames: NDArray[np.uint8], numbers: NDArray[np.int64]) -> Spikes:
        rows, events = wire.events_in(frames)
        return wire.spikes_of(events, numbers[rows], self._scales_uv)

    def spike_counts(self, frames: NDArray[np.uint8]) -> NDArray[np.int64]:
        return frames[:, :2].astype(np.int64)

    def measurements(self, frames: NDArray[np.uint8]) -> NDArray[np.int32]:
        """How many vectors of each channel a frame holds."""
        if not self.sends_spikes:
            return super().measurements(frames)
        rows, events = wire.events_in(frames)
        counts = np.zeros((len(frames), reg.CHANNELS, 1), np.int32)
        np.add.at(counts, (rows, wire.channels_of(events)), 1)
        return counts[:, self.channels]

    def recover_uv(
        self, frames: NDArray[np.uint8], present: NDArray[np.bool_], out: NDArray[np.float32]
    ) -> None:
        numbers = np.flatnonzero(present) - self.context_frames
        draw(self.spikes(frames[present], numbers), self.channels, out)

    def calibrate(self, measure: "Measure", goal: "Goal") -> "Calibration":
        from .calibration import calibrate

        return calibrate(self, measure, goal)

    @classmethod
    def emulator(cls, conditions: "Conditions") -> "ChipModel":
        from .emulator import Pwl64Model

        return Pwl64Model(conditions)


_SITE_TABLES = {
    "highpass_hz": reg.HIGHPASS_HZ,
    "lowpass_hz": reg.LOWPASS_HZ,
    "gain_db": reg.GAIN_DB,
}
