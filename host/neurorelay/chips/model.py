"""What every chip's emulator shares: its surroundings, its register port and its wires."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ._flaws import Bench
from ._polled import PolledPort
from .base import Capture, Register

if TYPE_CHECKING:
    from ..signals import Source


@dataclass(frozen=True)
class Conditions:
    """What an emulated chip is given, besides its registers."""

    source: Callable[[float, int], "Source"]
    """The electrodes' signal, for a rate in hertz and a number of channels."""
    ideal: bool = False
    seed: int = 0
    tissue: Mapping[str, object] = field(default_factory=dict)
    """Values for keys of the chip's `tissue_table`."""
    bench: Bench | None = None
    """For its `FrontEnd`: planted defects, and what a signal source applies."""


class StimulatorBank(ABC):
    """A chip's stimulators, behind addresses 0x40 to 0x7F. Times are the emulated world's."""

    def __init__(self) -> None:
        self.observe: Callable[..., None] = lambda kind, time_s, **details: None
        """Told what each electrode receives."""

    @abstractmethod
    def read(self, address: int) -> int: ...

    @abstractmethod
    def write(self, address: int, value: int) -> None: ...

    @abstractmethod
    def lose_power(self) -> None: ...

    @abstractmethod
    def enable(self, now_s: float, until_s: float) -> None:
        """The enable pin is high from now until then, unless this is called again."""

    @abstractmethod
    def place_frames(self, start_s: float, stop_s: float) -> None:
        """When the frames that the chip is about to be asked for begin and end."""

    @abstractmethod
    def run_unrecorded(self, until_s: float) -> None:
        """Let time pass in which the chip is asked for no frames."""


class ChipModel(ABC):
    """A chip as its pins show it. It learns its settings through its registers alone."""

    spi_mode = 0
    has_front_end = True
    stimulators: StimulatorBank | None = None
    polled: PolledPort | None = None

    def __init__(self, registers: Mapping[str, Register]) -> None:
        self._registers = registers
        self._names = {register.address: name for name, register in registers.items()}
        self.values = {name: register.reset for name, register in registers.items()}
        self._powered = True

    def set_power(self, on: bool) -> None:
        """Without power it forgets its registers, and so sends nothing."""
        self._powered = on
        if self.stimulators and not on:
            self.stimulators.lose_power()
        if not on:
            self.values |= {name: register.reset for name, register in self._registers.items()}

    def reply(self, sent: bytes) -> int:
        """The byte that the chip shifts out next, given what it has had since being selected."""
        if self.stimulators and self._powered and 1 <= len(sent) <= 4 and sent[0] >> 6 == 1:
            return self.stimulators.read(sent[0]).to_bytes(4, "big")[len(sent) - 1]
        if not self._powered or not 1 <= len(sent) <= 4 or sent[0] not in self._names:
            return 0
        return self.values[self._names[sent[0]]].to_bytes(4, "big")[len(sent) - 1]

    def deselect(self, sent: bytes) -> None:
        """Chip select rose. Only a whole write to a writable register takes effect."""
        if self.stimulators and self._powered and len(sent) == 5 and sent[0] >= 0xC0:
            self.stimulators.write(sent[0] ^ 0x80, int.from_bytes(sent[1:], "big"))
        name = self._names.get(sent[0] ^ 0x80) if len(sent) == 5 and sent[0] & 0x80 else None
        if name and self._powered and self._registers[name].writable:
            self.values[name] = int.from_bytes(sent[1:], "big")

    def transfer(self, sent: bytes) -> bytes:
        received = bytes(self._exchange(sent[:count], byte) for count, byte in enumerate(sent))
        self.deselect(sent)
        return received

    def _exchange(self, sent: bytes, byte: int) -> int:
        """As `reply`, for a chip whose answer begins within the byte that ends its address."""
        return self.reply(sent)

    @property
    @abstractmethod
    def output(self) -> Capture | None:
        """What the chip is sending, or None while it is not running."""

    @abstractmethod
    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        """The bits on the data wire, (count, frame_bits). `first` 0 starts the signal afresh."""
