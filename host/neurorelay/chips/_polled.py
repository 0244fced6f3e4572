"""The SPI port of an emulated chip that sends nothing unasked."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from .base import Capture


class Timing(NamedTuple):
    """The shortest of each interval within one transfer, in nanoseconds."""

    clock_high_ns: float
    clock_low_ns: float
    select_to_clock_ns: float
    clock_to_deselect_ns: float
    data_to_clock_ns: float
    deselected_ns: float
    """Before it."""


class PolledPort(ABC):
    """A board either says what it sends, with `poll`, or shows each transfer, with `receive`."""

    def __init__(self) -> None:
        self.on_rejection: Callable[[str], None] = lambda reason: None
        self.now_s: float | None = None
        """When the transfer that the chip is given began, where the board keeps such time."""
        self.first_frame_s: float | None = None
        """When the signal started, by the transfers received since `restart`."""

    @abstractmethod
    def poll(self, capture: Capture | None) -> None:
        """From now on `frames` gives the answers to this list. None: it is no longer sent."""

    @abstractmethod
    def restart(self) -> None:
        """The signal starts afresh, with the second round of transfers from now."""

    @abstractmethod
    def receive(self, command: int, bits: int, timing: Timing | None = None) -> None:
        """Chip select has risen after so many clock cycles. `command` has the first 16 bits."""

    @abstractmethod
    def coming(self) -> list[int]:
        """The next answers that are settled already, whatever is sent: one or more."""
