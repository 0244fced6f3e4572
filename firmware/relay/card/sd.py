"""An SD card in SPI mode, as FatFs's block device. Every wait has a deadline, every byte a CRC.

Sections are those of the SD Physical Layer Simplified Specification.
"""

from micropython import const

from ..codec_card import CARD_FAILING, CARD_MISSING, CARD_REMOVED

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..core import Relay
    from ..hardware import CardBus

_PATIENCE_US = const(2000000)  # a card may take 1 s to start (4.2.3) and 500 ms to write (4.6.2)
_ATTEMPTS = const(4)
_EIO = const(-5)
_IDLE = const(1)
_ILLEGAL = const(4)
_ACCEPTED = const(5)


class CardError(Exception):
    """Raised with the state that names the trouble."""


class Card:
    """Once it has a `fault` it touches the bus no more, whatever FatFs still has to flush."""

    def __init__(self, relay: "Relay", bus: "CardBus") -> None:
        self.fault = 0
        self.settled = True  # no write is open, so a read will not wait long
        self.pumps = True
        self.failure = _EIO  # what FatFs is told after a fault
        self._relay = relay
        self._bus = bus
        self._byte = bytearray(1)
        # A token, a sector, its CRC, the card's response, and a look at whether it is busy.
        self._frame = bytearray(520)
        self._data = memoryview(self._frame)[1:515]
        self._next = -1  # the sector that the open write expects
        self._shift = 0

    def start(self) -> None:
        """Section 7.2.1."""
        bus = self._bus
        bus.spi.init(baudrate=400000)
        bus.select(1)
        bus.spi.read(10, 0xFF)
        bus.select(0)
        if not any(self._reset() for _ in range(_ATTEMPTS)):
            raise CardError(CARD_MISSING)
        modern = not self._command(8, 0x1AA) & _ILLEGAL
        if (modern and bus.spi.read(4, 0xFF)[2:] != b"\x01\xaa") or self._command(59, 1) > _IDLE:
            raise CardError(CARD_FAILING)
        self._wait(lambda: self._command(55) <= _IDLE and not self._command(41, modern << 30))
        if self._command(58):
            raise CardError(CARD_FAILING)
        if not bus.spi.read(4, 0xFF)[0] & 0x40:  # up to 2 GB, addresses count bytes
            self._shift = 9
            if self._command(16, 512):
                raise CardError(CARD_FAILING)
        bus.spi.init(baudrate=25000000)

    def is_same(self) -> bool:
        """A card that has been out of its slot does not answer until it is started again."""
        try:
            if not (self.fault or self._is_sound()):
                self.fault = CARD_FAILING
        except CardError:
            self.fault = CARD_REMOVED
        return not self.fault

    def ioctl(self, operation: int, _argument: int) -> int:
        return 512 if operation == 5 else 0  # only formatting asks for more

    def readblocks(self, sector: int, buffer: memoryview) -> int:
        return self._each(self._read, sector, buffer)

    def writeblocks(self, sector: int, buffer: memoryview) -> int:
        return self._each(self._write, sector, buffer)

    def settle(self) -> None:
        """End the open write, after which the card answers for all of it."""
        if not (self.settled or self.fault or self._stop()):
            raise CardError(CARD_FAILING)

    def _each(
        self, move: "Callable[[int, memoryview], bool]", sector: int, buffer: memoryview
    ) -> int:
        """Nothing is raised through FatFs, which would be left half-way."""
        buffer = memoryview(buffer)  # older MicroPython passes a bytearray, whose slices are copies
        at = failures = 0
        try:
            while at < len(buffer) and not self.fault:
                if move(sector + (at >> 9), buffer[at : at + 512]):
                    at += 512
                    failures = 0
                else:
                    failures += 1
                    if failures == _ATTEMPTS:
                        self.fault = CARD_FAILING
        except CardError as error:
            self.fault = error.args[0]
        return self.failure if self.fault else 0

    def _read(self, sector: int, target: memoryview) -> bool:
        self.settle()
        if self.pumps:
            self._relay.pump()  # FatFs may search its table for seconds
        if self._command(17, sector << self._shift):
            return False
        self._wait(lambda: self._next_byte() != 0xFF)
        if self._byte[0] != 0xFE:
            return False
        data = self._data
        self._bus.spi.readinto(data, 0xFF)
        return self._bus.copy_sector(data, target) == data[512] << 8 | data[513]

    def _write(self, sector: int, source: memoryview) -> bool:
        """Section 7.2.4. Consecutive sectors share one command, which cards take far faster."""
        if sector != self._next:
            self.settle()
            if self._command(25, sector << self._shift):
                return False
            self.settled = False
            self._next_byte()
        frame = self._frame
        crc = self._bus.copy_sector(source, self._data)
        frame[0] = 0xFC
        frame[513] = crc >> 8
        frame[514] = crc & 0xFF
        frame[515] = frame[516] = frame[517] = frame[518] = frame[519] = 0xFF
        self._bus.spi.write_readinto(frame, frame)
        if frame[519] != 0xFF:
            self._wait(self._is_ready)
        if frame[515] & 0x1F == _ACCEPTED:
            self._next = sector + 1
            return True
        # After a refusal the write is ended by a command, not by the token (7.3.3.1).
        self._next, self.settled = -1, True
        self._command(12)
        self._is_sound()
        return False

    def _stop(self) -> bool:
        self._next, self.settled = -1, True
        self._bus.spi.write(b"\xfd\xff")
        return self._is_sound()

    def _is_sound(self) -> bool:
        """Some errors show only in the status, once the card has finished. Reading clears them."""
        self._wait(self._is_ready)
        return not self._command(13) | self._next_byte()

    def _reset(self) -> bool:
        try:
            # If only the board was reset, the card may be inside a sector of an open write.
            self._bus.spi.readinto(self._frame, 0xFF)
            self._wait(self._is_ready)
            self._bus.spi.write(b"\xfd\xff")
            self._wait(self._is_ready)
            return self._command(0) == _IDLE
        except CardError as error:
            if error.args[0] != CARD_REMOVED:
                raise
            return False

    def _command(self, index: int, argument: int = 0) -> int:
        """Returns the R1 response. A line that stays high has no card on it."""
        message = bytes([0x40 | index]) + argument.to_bytes(4, "big")
        crc = 0
        for byte in message:
            crc ^= byte
            for _ in range(8):
                crc = crc << 1 ^ 0x112 if crc & 0x80 else crc << 1
        self._bus.spi.write(b"\xff" + message + bytes([crc | 1]))
        for _ in range(10):
            if self._next_byte() < 0x80:
                return self._byte[0]
        raise CardError(CARD_REMOVED)

    def _next_byte(self) -> int:
        self._bus.spi.readinto(self._byte, 0xFF)
        return self._byte[0]

    def _is_ready(self) -> bool:
        return self._next_byte() == 0xFF

    def _wait(self, is_done: "Callable[[], bool]") -> None:
        if is_done():
            return
        relay = self._relay
        began_us = relay.clock.now_us()
        while not is_done():
            waited_us = relay.clock.now_us() - began_us
            if waited_us > _PATIENCE_US:
                raise CardError(CARD_FAILING)
            # Most waits are over sooner than a turn of the live streams would be.
            has_more = waited_us > 2000 and self.pumps and not relay.pump()
            self._bus.pause(50 if has_more else min(2000, 50 + (waited_us >> 2)))
