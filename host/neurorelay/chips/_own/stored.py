"""What a recording keeps of a chip that is not built in, and the chip that is made of it again.

It is data only. A plugin's code is run where that plugin is installed, and is never stored.
"""

import json
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from neurorelay_protocol.messages import LineCode

from ..._errors import SettingError
from .. import named_chip
from ..base import Capture, Chip, Layout
from ..model import ChipModel, Conditions
from ..settings import Channels
from ..trained import Trained
from . import samples
from .files import described
from .plugins import SAMPLE_BITS
from .schema import Count, Table, Unsigned, checked, fault


class _Frames(Table):
    """Plain frames, at the recording's settings."""

    line_code: Annotated[int, Field(ge=min(LineCode), le=max(LineCode))]
    bit_rate_hz: Annotated[Unsigned, Field(gt=0)]
    frame_bits: Annotated[Count, Field(gt=0)]
    preamble: Unsigned
    preamble_bits: Count
    last_channel: Count
    channels: list[Count] = Field(min_length=1)
    uv_per_count: list[float]
    filtering: str
    first_bits: list[Count]
    stride: Annotated[int, Field(ge=-0xFFFF, le=0xFFFF)]
    bits: Annotated[int, Field(ge=1, le=SAMPLE_BITS)]
    signed: bool


class _Kept(Table):
    file: dict[str, Any] | None = None
    package: str | None = None
    frames: _Frames | None = None


def keep(chip: Chip) -> dict[str, Any]:
    kept: dict[str, Any] = {"file": json.loads(chip._file_json)} if chip._file_json else {}
    if chip._package:
        kept["package"] = chip._package
        if frames := _plain_frames(chip):
            kept["frames"] = frames
    return kept


def restore(
    name: str, own: Mapping[str, Any], settings: dict[str, Any], trained: Trained | None
) -> Chip:
    """A plugin is used only while it reads plain frames as it did when they were recorded."""
    kept = checked(_Kept, own)
    try:
        kind = described(json.dumps(kept.file)) if kept.file else named_chip(name)
        if kept.package and not kind._package:
            raise SettingError(f"'{name}' is another chip here")
        chip = kind(settings, trained)
    except SettingError as error:
        if kept.frames:
            return _from_frames(name, kept.frames, settings, trained)
        if kept.package:
            raise SettingError(
                f"only the package {kept.package} can decode its frames; install or upgrade that "
                f"({error})"
            ) from error
        raise
    if kept.frames and _plain_frames(chip) != own["frames"]:
        return _from_frames(name, kept.frames, settings, trained)
    return chip


def _plain_frames(chip: Chip) -> dict[str, Any] | None:
    """None where a table would leave something out: windows, checks that make gaps, or pulses."""
    layout, capture = chip.layout, chip.capture
    needs_code = chip.drops_bad_frames or chip.pulse_count_bits or any(chip.recovered)
    if not layout or layout.bits > SAMPLE_BITS or needs_code or chip.samples_per_frame > 1:
        return None
    keys = ("line_code", "bit_rate_hz", "frame_bits", "preamble", "preamble_bits")
    return {key: int(getattr(capture, key)) for key in keys} | {
        "last_channel": int(max(chip.setting_table["channels"].parse("all"))),
        "channels": [int(channel) for channel in chip.channels],
        "uv_per_count": [float(scale) for scale in chip.uv_per_count],
        "filtering": chip.filtering,
        "first_bits": [int(bit) for bit in layout.first_bits],
        "stride": int(layout.stride),
        "bits": int(layout.bits),
        "signed": bool(layout.signed),
    }


def _from_frames(
    chip_name: str, frames: _Frames, settings: dict[str, Any], trained: Trained | None
) -> Chip:
    half = 1 << frames.bits - 1

    class Stored(_StoredChip):
        name, count_range = chip_name, (-half, half - 1)
        setting_table = {"channels": Channels(frames.last_channel + 1)}  # noqa: RUF012

    chip = Stored(frames, settings, trained)
    bits = samples.places(chip.layout)
    is_whole = len(frames.channels) == len(frames.uv_per_count) == len(frames.first_bits)
    if not is_whole or bits.min() < 0 or bits.max() >= frames.frame_bits - frames.preamble_bits:
        raise fault("frames", "places a sample outside its frame; restore the recording")
    return chip


class _StoredChip(Chip):
    """It reads a recording, and can do nothing else."""

    def __init__(self, frames: _Frames, settings: dict[str, Any], trained: Trained | None) -> None:
        self._frames, self.settings, self.trained = frames, settings, trained

    @property
    def channels(self) -> list[int]:
        return list(self._frames.channels)

    @property
    def capture(self) -> Capture:
        kept = self._frames
        shape = kept.bit_rate_hz, kept.frame_bits, kept.preamble, kept.preamble_bits
        return Capture(LineCode(kept.line_code), *shape)

    @property
    def uv_per_count(self) -> list[float]:
        return list(self._frames.uv_per_count)

    @property
    def filtering(self) -> str:
        return self._frames.filtering

    @property
    def layout(self) -> Layout:
        kept = self._frames
        return Layout(tuple(kept.first_bits), kept.stride, kept.bits, kept.signed)

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        return samples.decode(self.layout, frames)

    def changed(self, settings: Mapping[str, object]) -> Any:
        raise self._no_driver()

    def register_values(self) -> dict[str, int]:
        raise self._no_driver()

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        raise self._no_driver()

    @classmethod
    def emulator(cls, conditions: Conditions) -> ChipModel:
        raise cls._no_driver()

    @classmethod
    def _no_driver(cls) -> SettingError:
        return SettingError(f"that needs the driver of {cls.name}; install its package")
