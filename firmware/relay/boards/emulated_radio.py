"""The emulated board's radio: what the firmware uses of MicroPython's `bluetooth` module.

The other end is `host/neurorelay/emulator/radio/peripheral.py`. Attribute values are kept here,
on the firmware's heap, and behave as in MicroPython's btstack port.
"""

import sys
from binascii import unhexlify
from struct import pack, unpack

from .emulated import RADIO

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .emulated import _Emulator

RESTART, POLL, SERVE, ADVERTISE, NOTIFY, DISCONNECT, SET_MTU = range(1, 8)
_WRITTEN = 3
_ENOTCONN = 107


def UUID(text: str) -> bytes:
    return bytes(reversed(unhexlify(text.replace("-", ""))))


class Radio:
    """Also the one `BLE` object."""

    rest_us = 50000  # `idle` wakes for the radio

    def __init__(self, emulator: "_Emulator") -> None:
        self._emulator = emulator
        self._values: dict[int, bytearray] = {}
        self._sizes: dict[int, int] = {}
        self._appends: dict[int, bool] = {}
        self._handler: Callable[[int, tuple[int, ...]], None] | None = None

    def bluetooth(self) -> "Any":
        module: Any = sys.modules[__name__]
        module.BLE = lambda: self
        return module

    def restart(self) -> None:
        self._emulator.call(RADIO, RESTART)

    def run_interrupts(self) -> None:
        while self._handler and (event := self._fetch(POLL)):
            code, central, number = unpack("<BHH", event[:5])
            if code == _WRITTEN:
                self._put(number, event[5:], self._sizes[number] if self._appends[number] else 0)
            self._handler(code, (central, number))

    def irq(self, handler: "Callable[[int, tuple[int, ...]], None]") -> None:
        self._handler = handler

    def config(self, mtu: int, gap_name: str) -> None:
        self._emulator.call(RADIO, SET_MTU, mtu)

    def gatts_register_services(self, services: "Any") -> "tuple[tuple[int, ...]]":
        ((uuid, members),) = services
        layout = uuid + b"".join(pack("<16sH", *member) for member in members)
        handles = unpack("<" + "H" * len(members), self._fetch(SERVE, layout))
        for handle in handles:
            self.gatts_set_buffer(handle, 20)
        return (handles,)

    def gatts_set_buffer(self, handle: int, size: int, append: bool = False) -> None:
        self._values[handle], self._sizes[handle] = bytearray(size), 0
        self._appends[handle] = append

    def gatts_read(self, handle: int) -> bytes:
        value = bytes(memoryview(self._values[handle])[: self._sizes[handle]])
        if self._appends[handle]:
            self._sizes[handle] = 0
        return value

    def gatts_write(self, handle: int, data: bytes) -> None:
        self._put(handle, data, 0)

    def gatts_notify(self, central: int, handle: int, data: memoryview) -> None:
        if not self._emulator.call(RADIO, NOTIFY, handle, data):
            raise OSError(_ENOTCONN)

    def gap_advertise(self, interval_us: int, adv_data: bytes, resp_data: bytes) -> None:
        self._emulator.call(RADIO, ADVERTISE, len(adv_data), adv_data + resp_data)

    def gap_disconnect(self, central: int) -> None:
        self._emulator.call(RADIO, DISCONNECT)

    def _put(self, handle: int, data: bytes, at: int) -> None:
        """What does not fit is cut off without a word."""
        end = self._sizes[handle] = min(len(self._values[handle]), at + len(data))
        self._values[handle][at:end] = data[: end - at]

    def _fetch(self, operation: int, data: bytes = b"") -> bytes:
        answer = bytearray(self._emulator.call(RADIO, operation, 0, data))
        self._emulator.receive(answer)
        return bytes(answer)
