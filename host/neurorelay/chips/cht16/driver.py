"""cht16's settings, their register values, and the way from its frames to microvolts."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from ..._errors import SettingError
from ...analysis.walsh import WINDOW_SAMPLES
from ..base import Capture, Chip, Layout
from ..settings import Channels, Choice, Setting, Whole, resolve
from ..specification import Specification, corner_limits
from ..trained import WAVEFORM, Trained
from . import registers as reg
from .frames import FrameLayout
from .per_channel import PerChannel, Rows
from .recovery import Learned, Recover, by_inverse, by_model, learn

if TYPE_CHECKING:
    from ..model import ChipModel, Conditions

_MODE = PerChannel(Choice(("raw", "cht"), "cht"), "0-3:raw/4-15:cht")
_ROWS = PerChannel(Rows(), "0-3:8-15/4-15:0-7")


class Cht16(Chip):
    name = "cht16"
    identity = reg.IDENTITY
    registers = reg.REGISTERS
    setting_table: ClassVar[dict[str, Setting]] = {
        "channels": Channels(reg.CHANNELS),
        "rate_hz": Whole(reg.MIN_RATE_HZ, reg.MAX_RATE_HZ, reg.MAX_RATE_HZ),
        "mode": _MODE,
        "rows": _ROWS,
        "recovery": Choice(("best", "band", "inverse"), "best"),
        "highpass_hz": Choice(reg.HIGHPASS_HZ, reg.HIGHPASS_HZ[0]),
    }

    def __init__(
        self, settings: Mapping[str, object] | None = None, trained: Trained | None = None
    ) -> None:
        self._given = self._numbered(settings or {}, trained)
        super().__init__(self._given, trained)
        self._frame = FrameLayout(self.recovered, self.settings["rate_hz"])
        self._learned = None
        if model := self.waveform_model:
            self._require_compression("a waveform model has nothing to recover")
            learned = Learned.of(model)
            self._learned = None if self.settings["recovery"] == "inverse" else learned

    def changed(self, settings: Mapping[str, object]) -> Self:
        """Rows that were never chosen stay open to `train`."""
        return type(self)(self._given | dict(settings), self.trained)

    def _require_compression(self, otherwise: str) -> None:
        if not any(self.recovered):
            raise SettingError(f"with every channel raw, {otherwise}; use mode=cht on one or more")

    def _numbered(self, given: Mapping[str, object], trained: Trained | None) -> dict[str, object]:
        """A list with an entry a recorded channel means nothing until those are known."""
        known = {**trained.defaults, **trained.settings, **given} if trained else given
        chosen = {"channels": known.get("channels", "all")}
        channels = resolve(self.name, self.setting_table, chosen)["channels"]
        each = {"mode": _MODE, "rows": _ROWS}
        return {
            key: each[key].numbered(value, channels) if key in each else value
            for key, value in given.items()
        }

    @property
    def capture(self) -> Capture:
        return self._frame.capture

    @property
    def samples_per_frame(self) -> int:
        return WINDOW_SAMPLES

    @property
    def recovered(self) -> list[bool]:
        return [self._is_compressed(channel) for channel in self.channels]

    @property
    def recovery(self) -> str:
        if not any(self.recovered):
            return ""
        if self._learned is None:
            return "inverse Walsh transform"
        band_only = self.settings["recovery"] == "band"
        return "learned decoder, in the rows' bands" if band_only else "learned decoder"

    @property
    def context_frames(self) -> int:
        return 0 if self._learned is None else 1

    @property
    def uv_per_count(self) -> list[float]:
        return [reg.UV_PER_COUNT] * len(self.channels)

    @property
    def filtering(self) -> str:
        lowpass_hz = reg.LOWPASS_SHARE * self.rate_hz
        return f"AC coupled, {self.settings['highpass_hz']:g} Hz to {lowpass_hz:g} Hz"

    @property
    def specification(self) -> Specification:
        """Of its front end, the paper gives the band and no other figure."""
        band_hz = self.settings["highpass_hz"], reg.LOWPASS_SHARE * self.rate_hz
        return Specification({"lowpass_hz": corner_limits(*band_hz)["lowpass_hz"]}, band_hz)

    def raw_settings(self, bandwidth_hz: float) -> list[dict[str, object]]:
        enough_hz = max(bandwidth_hz / reg.LOWPASS_SHARE, reg.MIN_RATE_HZ)
        return [{"mode": "raw", "rate_hz": round(min(enough_hz, self.rate_hz))}]

    def _is_compressed(self, channel: int) -> bool:
        return bool(_MODE.of_channel(self.settings["mode"], channel) == "cht")

    def rows(self, channel: int) -> list[int]:
        """The rows in a channel's table, in the order of its measurements."""
        return list(_ROWS.of_channel(self.settings["rows"], channel))

    @property
    def walsh_rows(self) -> list[list[int]]:
        return [self.rows(channel) for channel in self.channels if self._is_compressed(channel)]

    def walsh_settings(
        self, rate_hz: float, rows: Mapping[int, list[int]] | None = None
    ) -> dict[str, object]:
        return {
            "rate_hz": min(max(round(rate_hz), reg.MIN_RATE_HZ), reg.MAX_RATE_HZ),
            "channels": list(rows or self.channels),
            "mode": "cht",
            "rows": dict(rows or {}),
        }

    def register_values(self) -> dict[str, int]:
        values: dict[str, int] = {}
        for channel in range(reg.CHANNELS):
            values |= reg.row_values(channel, self.rows(channel))
        highpass = reg.HIGHPASS_HZ.index(self.settings["highpass_hz"])
        return values | {
            "rate": self.settings["rate_hz"],
            "enable": sum(1 << channel for channel in self.channels),
            "compress": sum(self._is_compressed(each) << each for each in range(reg.CHANNELS)),
            "control": reg.RUN | highpass << reg.HIGHPASS_SHIFT,
        }

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        every = range(reg.CHANNELS)
        if register.startswith("rows_"):
            values = self.register_values() | {register: value}
            return {"rows": {channel: reg.rows_in(values, channel) for channel in every}}
        changes: dict[str, dict[str, object]] = {
            "rate": {"rate_hz": value},
            "enable": {"channels": reg.channels_in(value)},
            "compress": {"mode": ["cht" if value >> channel & 1 else "raw" for channel in every]},
            "control": {"highpass_hz": reg.HIGHPASS_HZ[value >> reg.HIGHPASS_SHIFT & 3]},
        }
        return changes.get(register, {})

    def _words(self) -> list[Layout]:
        return self._frame.words()

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        raw = self._frame.raw_counts(frames)
        if not self._frame.compressed.any():
            return raw.reshape(-1, len(self.channels))
        counts = np.zeros((len(frames), WINDOW_SAMPLES, len(self.channels)), np.int16)
        counts[:, :, ~self._frame.compressed] = raw
        return counts.reshape(-1, len(self.channels))

    def measurements(self, frames: NDArray[np.uint8]) -> NDArray[np.int32]:
        return self._frame.sums(frames).astype(np.int32)

    def recover_uv(
        self, frames: NDArray[np.uint8], present: NDArray[np.bool_], out: NDArray[np.float32]
    ) -> None:
        compressed, context = self._frame.compressed, self.context_frames
        recovered_uv = self._recover(self._frame.sums(frames), present)
        recovered_uv = recovered_uv.reshape(len(recovered_uv), -1).T
        if compressed.all():
            out[:] = recovered_uv
            return
        raw = self._frame.raw_counts(frames[context : len(frames) - context])
        out[:, compressed] = recovered_uv
        out[:, ~compressed] = raw.reshape(len(out), -1) * np.float32(reg.UV_PER_COUNT)

    @cached_property
    def _recover(self) -> Recover:
        if self._learned is None:
            return by_inverse(self.walsh_rows)
        rows = {each: self.rows(each) for each in self.channels if self._is_compressed(each)}
        return by_model(self._learned, rows, self.settings["recovery"] == "band")

    def train(
        self, stretches: Sequence[NDArray[np.int16]], sources: Sequence[int | None]
    ) -> Trained:
        """Rows that were set are kept; otherwise each channel gets those that suit its signal."""
        self._require_compression("there is nothing to train")
        played = zip(self.channels, sources, strict=True)
        fixed = range(reg.CHANNELS if "rows" in self._given else 0)
        rows, learned = learn(
            stretches,
            {channel: signal for channel, signal in played if signal is not None},
            {channel: self.rows(channel) for channel in fixed},
        )
        settings = {"rate_hz": self.settings["rate_hz"], "rows": _ROWS.parse(rows)}
        return Trained(self.name, WAVEFORM, settings, learned._asdict())

    @classmethod
    def emulator(cls, conditions: "Conditions") -> "ChipModel":
        from .emulator import Cht16Model

        return Cht16Model(conditions)
