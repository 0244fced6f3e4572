"""What the portable core asks of a board. Only the type checker reads this."""

from typing import Protocol

from .codec import SetCapture

class Link(Protocol):
    def read(self, buffer: bytearray) -> int:
        """Take what the host has sent, without waiting, and return how much."""

    def write(self, buffer: bytes | bytearray, start: int, count: int) -> int:
        """Send what the link takes now, and return how much. Never waits for long."""

class Capture(Protocol):
    """Fills `ring` with records, round and round, with no help from Python.

    A record is a stamp word, then a frame's bits, first bit highest in the first byte, padded
    with zeros to whole words. The stamp is `ticks_us` at the frame's start, shifted left by one.
    Its low bit is set where that start was not found directly behind the previous frame's bits.
    """

    ring: bytearray

    def check(self, setup: SetCapture) -> None:
        """Raise ValueError, with the reason, where this board cannot capture that."""

    def start(self, setup: SetCapture, ring_words: int) -> None:
        """Begin at word 0 with the next frame, and wrap after `ring_words`."""

    def fresh_words(self) -> int:
        """How many words were written since the last call, whole laps included."""

    def stop(self) -> None: ...

class Board(Protocol):
    name: str
    serial: str
    reset_cause: int
    reset_detail: str
    line_codes: int
    max_bit_rate_hz: int

    @property
    def link(self) -> Link: ...
    @property
    def capture(self) -> Capture: ...
    def ticks_us(self) -> int:
        """Microseconds, modulo 2**30."""

    def transfer(self, clock_hz: int, mode: int, send: bytes, wait_us: int) -> bytes:
        """One SPI transaction with the chip, then a pause."""

    def idle(self, duration_us: int) -> None:
        """Rest that long at most; wake early when the host sends something."""

    def alive(self, state: int) -> None:
        """Called at every turn of the loop, for a watchdog and a light."""
