"""What the rest of the host needs to know of any chip."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from .settings import Setting, resolve

if TYPE_CHECKING:
    from .model import ChipModel, Conditions


@dataclass(frozen=True)
class Capture:
    """How the chip's stream looks on the wires: all that the firmware learns of it."""

    line_code: LineCode
    bit_rate_hz: int
    frame_bits: int
    preamble: int = 0
    preamble_bits: int = 0
    clock_out_hz: int = 0

    @property
    def frame_rate_hz(self) -> float:
        return self.bit_rate_hz / self.frame_bits

    @property
    def frame_bytes(self) -> int:
        """A frame in a block: its bits after the preamble, padded to whole 32-bit words."""
        return -(-(self.frame_bits - self.preamble_bits) // 32) * 4


@dataclass(frozen=True)
class Register:
    address: int
    writable: bool = True
    reset: int = 0


class Layout(NamedTuple):
    """Where the samples lie in a frame, whose bits count from the highest of its first byte."""

    first_bits: tuple[int, ...]
    """Each column's most significant bit."""
    stride: int
    """From one bit of a sample to its next."""
    bits: int
    signed: bool
    """Two's complement; otherwise offset binary, with zero at half the range."""


class CheckedFrames(NamedTuple):
    """What frames say of themselves, an item each."""

    intact: NDArray[np.bool_]
    counters: NDArray[np.uint32]
    """Each frame's own number, modulo 2 ** `Chip.counter_bits`. Meaningful where it is intact."""


class Chip(ABC):
    """A kind of chip with its settings chosen. One frame holds one sample of every channel."""

    name: ClassVar[str]
    setting_table: ClassVar[Mapping[str, Setting]]
    registers: ClassVar[Mapping[str, Register]]
    identity: ClassVar[int]
    """What the register `id` holds."""
    spi_clock_hz: ClassVar[int] = 1_000_000
    spi_mode: ClassVar[int] = 0
    counter_bits: ClassVar[int] = 0
    """The width of the counter that `check_frames` reads; 0 where frames carry none."""

    def __init__(self, settings: Mapping[str, object] | None = None) -> None:
        self.settings: dict[str, Any] = resolve(self.name, self.setting_table, settings or {})
        """Every setting, in physical units, as plain JSON values."""

    def changed(self, settings: Mapping[str, object]) -> Self:
        """The same chip with these settings changed and the others kept."""
        return type(self)(self.settings | dict(settings))

    @property
    def channels(self) -> list[int]:
        """The chip's channel number for each column of the samples."""
        return list(self.settings["channels"])

    @property
    def rate_hz(self) -> float:
        return self.capture.frame_rate_hz

    @property
    @abstractmethod
    def capture(self) -> Capture: ...

    @property
    @abstractmethod
    def uv_per_count(self) -> list[float]:
        """Input-referred scale of each column."""

    @property
    @abstractmethod
    def filtering(self) -> str:
        """The front end's filters, in words, for exports."""

    @abstractmethod
    def register_values(self) -> dict[str, int]:
        """What to write to the chip, in order, for these settings."""

    @abstractmethod
    def settings_from(self, register: str, value: int) -> dict[str, object]:
        """The settings that writing this value directly would change."""

    @abstractmethod
    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        """(frames, frame_bytes) to signed counts, (frames, channels)."""

    def decode_uv(self, frames: NDArray[np.uint8], out: NDArray[np.float32]) -> None:
        """As `decode`, in microvolts, into `out`. A chip may override this with a faster way."""
        np.multiply(self.decode(frames), np.asarray(self.uv_per_count, np.float32), out=out)

    @property
    def layout(self) -> Layout | None:
        """What `decode` does, as a table for the board's preview. None where no table can say."""
        return None

    def check_frames(self, frames: NDArray[np.uint8]) -> CheckedFrames | None:
        """Check each of (frames, frame_bytes) alone. None where frames have no check."""
        return None

    @classmethod
    @abstractmethod
    def model(cls, conditions: "Conditions") -> "ChipModel":
        """An emulator of this chip, fresh from power-on."""

    # The register port: a byte of write flag and address, then 32 bits, high byte first.

    def spi_read(self, register: str) -> bytes:
        return bytes([self.registers[register].address]) + bytes(4)

    def spi_write(self, register: str, value: int) -> bytes:
        return bytes([0x80 | self.registers[register].address]) + value.to_bytes(4, "big")

    def spi_answer(self, value: int) -> tuple[bytes, bytes]:
        """What a read of a register holding `value` shifts in, and the mask of its valid bits."""
        return bytes(1) + value.to_bytes(4, "big"), bytes(1) + b"\xff" * 4

    def spi_value(self, received: bytes) -> int:
        return int.from_bytes(received[1:], "big")
