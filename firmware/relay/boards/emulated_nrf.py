"""Makes MicroPython on a PC pass for its nrf port, and then runs main.py.

The port's modules are replaced by stand-ins that offer no more than it does, with its habits. The
other end is `host/neurorelay/emulator/nrf52840/board.py`.
"""

import sys
from struct import pack, unpack

from .emulated import BOOT, IDLE, READ, WRITE, _Emulator

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ..hardware import Buffer

REGISTERS, PIN, TRANSFER, SLEEP, RESET, QUEUED = range(32, 38)
_POLLIN, _POLLOUT = 1, 4
_INPUT = 2
_RAM = 0x2000E000  # above the SoftDevice's


class _Module:
    def __init__(self, **members: object) -> None:
        for name, member in members.items():
            setattr(self, name, member)


class _Bus(_Emulator):
    """Also `mem32`. Writes wait for the next call of any kind, which saves a round trip each."""

    def __init__(self) -> None:
        super().__init__()
        self.interrupt: Any = None
        self._writes = b""
        self._buffers: list[bytearray] = []

    def call(self, operation: int, a: int = 0, b: int = 0, data: "Any" = b"") -> int:
        if self._writes:
            self[0]
        return super().call(operation, a, b, data)

    def fetch(self, size: int) -> bytearray:
        data = bytearray(size)
        self.receive(data)
        return data

    def addressof(self, buffer: bytearray) -> int:
        if not any(buffer is each for each in self._buffers):
            self._buffers.append(buffer)
        return _RAM + ([each is buffer for each in self._buffers].index(True) << 16)

    def __setitem__(self, address: int, value: int) -> None:
        self._writes += pack("<II", address, value)

    def __getitem__(self, address: int) -> int:
        writes, self._writes = self._writes, b""
        pieces = self.call(REGISTERS, address, 0, writes)
        value: int = unpack("<i", self.fetch(4))[0]  # signed, as on a 32-bit port
        for _ in range(pieces):
            at, size = unpack("<II", self.fetch(8))
            number, start = divmod(at - _RAM, 1 << 16)
            if start + size > len(self._buffers[number]):
                raise SystemExit("EasyDMA wrote outside its buffer")
            self.receive(memoryview(self._buffers[number])[start : start + size])
        return value


bus = _Bus()


class Pin:
    IN, OUT = 0, 1
    PULL_DOWN, PULL_UP = 1, 3

    def __init__(
        self, gpio: int, mode: "int | None" = None, pull: "int | None" = None, *, value: int = 0
    ) -> None:
        self.gpio = gpio
        if mode is not None:
            bus.call(PIN, gpio, _INPUT if mode == Pin.IN else value)

    def value(self, level: int) -> None:
        bus.call(PIN, self.gpio, bool(level))


class SPI:
    def __init__(
        self, number: int, baudrate: int, *, polarity: int, phase: int, sck: Pin, mosi: Pin,
        miso: Pin,
    ) -> None:  # fmt: skip
        self._clock_hz = 125000
        while self._clock_hz < baudrate:  # the port rounds up
            self._clock_hz *= 2
        if self._clock_hz > (32000000 if number == 3 else 8000000):
            raise SystemExit("only SPIM3 is that fast")
        self._format = 4 * number + 2 * polarity + phase
        self._pins = bytes([sck.gpio, mosi.gpio, miso.gpio])

    def write_readinto(self, data: "Buffer", target: "Buffer") -> None:
        if isinstance(data, bytes):
            raise SystemExit("EasyDMA cannot read flash, where a constant may lie")
        bus.call(TRANSFER, self._clock_hz, self._format, self._pins + bytes(data))
        bus.receive(target)

    def readinto(self, target: "Buffer", sent: int) -> None:
        self.write_readinto(bytearray(bytes([sent]) * len(target)), target)


class _Serial:
    """Standard input and output, and their `buffer`."""

    def __init__(self) -> None:
        self.buffer = self
        self._unread = bytearray()
        self._at = 0

    def has_input(self) -> bool:
        if self._at == len(self._unread):
            self._unread, self._at = bus.fetch(bus.call(READ, 256)), 0
        return self._at < len(self._unread)

    def readinto(self, target: bytearray) -> None:
        for index in range(len(target)):
            if not self.has_input():
                raise SystemExit("a read from USB would have blocked")
            target[index] = self._unread[self._at]
            self._at += 1

    def write(self, data: "Buffer", start: int, count: int) -> int:
        return bus.call(WRITE, data=memoryview(data)[start : start + count])


class _Poll:
    def register(self, stream: _Serial, mask: int) -> None:
        self._stream, self._mask = stream, mask

    def ipoll(self, timeout_ms: int) -> "tuple[object, ...]":
        if self._mask == _POLLIN:
            if timeout_ms and not self._stream.has_input():
                bus.call(IDLE, 1000 * timeout_ms)
            if bus.interrupt:
                bus.interrupt()
            if not self._stream.has_input():
                return ()
        return ((self._stream, self._mask),)


def _stand_in() -> None:
    serial, cause = _Serial(), bus.call(BOOT)
    modules: Any = sys.modules
    modules["machine"] = _Module(
        mem32=bus, Pin=Pin, SPI=SPI, WDT_RESET=1, SOFT_RESET=2,
        reset_cause=lambda: cause, reset=lambda: bus.call(RESET, 2),
    )  # fmt: skip
    modules["uctypes"] = _Module(addressof=bus.addressof)
    modules["select"] = _Module(poll=_Poll, POLLIN=_POLLIN, POLLOUT=_POLLOUT)
    modules["time"] = _Module(
        sleep_us=lambda us: us and bus.call(SLEEP, us),
        sleep_ms=lambda ms: bus.call(SLEEP, 1000 * ms),
    )
    from .emulated_ubluepy import stand_in

    stand_in(bus, QUEUED)
    modules["sys"] = _Module(
        platform="nrf", stdin=serial, stdout=serial, implementation=sys.implementation,
        print_exception=sys.print_exception,  # type: ignore[attr-defined]
    )  # fmt: skip


_stand_in()
for _name in [name for name in sys.modules if name.startswith("relay")]:
    del sys.modules[_name]  # so that all comes from the bundle, as on the board
__import__("main")
