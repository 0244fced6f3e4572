"""The driver of a chip that a file describes."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ..base import Capture, Chip, Layout
from ..model import ChipModel, Conditions
from ..settings import Channels, Choice
from ..specification import Specification, corner_limits
from . import samples
from .design import PlainDesign
from .schema import PlainFile
from .spi import PortedChip


def plain_chip(file: PlainFile) -> type[Chip]:
    design = PlainDesign(file)
    settings = {name: each.setting for name, each in design.map.settings.items()}
    if "rate_hz" not in settings:  # `--set rate_hz` is for every chip
        settings["rate_hz"] = Choice((file.stream.rate_hz or 0,), file.stream.rate_hz or 0)
    half = 1 << file.frame.sample_bits - 1

    class Described(_PlainChip):
        name = file.name
        registers = design.map.registers
        setting_table = {"channels": Channels(file.frame.channels)} | settings
        identity = registers["id"].reset if "id" in registers else 0
        spi_mode, spi_clock_hz = file.spi.mode, file.spi.clock_hz
        count_range = (-half, half - 1)
        _design, _port = design, design.port

    return Described


class _PlainChip(PortedChip):
    _design: ClassVar[PlainDesign]

    @cached_property
    def capture(self) -> Capture:
        return self._design.capture(self.settings)

    @cached_property
    def layout(self) -> Layout:
        return self._design.layout(self.channels)

    @property
    def uv_per_count(self) -> list[float]:
        return [self._design.uv_per_count(self.settings)] * len(self.channels)

    @property
    def filtering(self) -> str:
        corners = zip(("high-pass", "low-pass"), self._corners_hz, strict=True)
        return ", ".join(f"{kind} at {hz:g} Hz" for kind, hz in corners if hz) or "none described"

    @property
    def specification(self) -> Specification:
        highpass_hz, lowpass_hz = self._corners_hz
        if not (highpass_hz and lowpass_hz):
            return Specification(self._design.limits)
        corners = corner_limits(highpass_hz, lowpass_hz)
        if lowpass_hz >= self.rate_hz / 2:  # no tone can show it
            del corners["lowpass_hz"]
        return Specification(corners | self._design.limits, (highpass_hz, lowpass_hz))

    @property
    def _corners_hz(self) -> list[float | None]:
        return [self._design.quantity(key, self.settings) for key in ("highpass_hz", "lowpass_hz")]

    def register_values(self) -> dict[str, int]:
        return self._design.map.values_for(self.settings)

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        return self._design.map.settings_in(register, value)

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        return samples.decode(self.layout, frames)

    @classmethod
    def emulator(cls, conditions: Conditions) -> ChipModel:
        from .plain_emulator import PlainModel

        return PlainModel(cls._design, conditions)
