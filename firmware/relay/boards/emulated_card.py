"""The emulated board's card slot: the calls of `machine.SPI` that the driver makes."""

from .emulated import CARD
from .sector import copy_sector

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..hardware import Buffer
    from .emulated import _Emulator

WRITE, EXCHANGE, READ, SELECT, CLOCK, PAUSE = range(6)


class CardBus:
    def __init__(self, emulator: "_Emulator") -> None:
        self.spi = self
        self.copy_sector = copy_sector
        self._emulator = emulator

    def select(self, level: int) -> None:
        self._emulator.call(CARD, SELECT, level)

    def put_first(self, first: bool) -> None:
        """This board's link never waits."""

    def pause(self, duration_us: int) -> None:
        self._emulator.call(CARD, PAUSE, duration_us)

    def init(self, *, baudrate: int) -> None:
        self._emulator.call(CARD, CLOCK, baudrate)

    def write(self, data: bytes) -> None:
        self._emulator.call(CARD, WRITE, 0, data)

    def write_readinto(self, data: "Buffer", target: "Buffer") -> None:
        self._emulator.call(CARD, EXCHANGE, 0, memoryview(data))
        self._emulator.receive(target)

    def readinto(self, target: "Buffer", sent: int) -> None:
        self._emulator.call(CARD, READ, len(target) << 8 | sent)
        self._emulator.receive(target)

    def read(self, count: int, sent: int) -> bytes:
        target = bytearray(count)
        self.readinto(target, sent)
        return bytes(target)
