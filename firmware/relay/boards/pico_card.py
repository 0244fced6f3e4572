"""The Pico's card slot, and a way of writing to USB that cannot hold the card up."""

import sys
import time
from array import array

import micropython
from machine import SPI, Pin, mem32
from micropython import const

from . import pins

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asm_thumb import (
        add,
        bne,
        byte,
        cmp,
        eor,
        label,
        ldrb,
        ldrh,
        lsl,
        lsr,
        mov,
        r3,
        r4,
        r5,
        r6,
        r7,
        strb,
    )

    from ..hardware import Buffer
    from .pico import _Usb

_IN_BUFFER_CONTROL = 0x50100090  # of endpoint 0x82, the serial port's (RP2040 datasheet, 4.1.2.7)
_AVAILABLE = const(1 << 10 | 1 << 26)  # a packet waits for the host, in either buffer
_FRAME_NUMBER = 0x50110048  # SOF_RD: the host counts it up every millisecond
_FRAME_MASK = const(0x7FF)
_FIFO_BYTES = const(256)
_SLICE_BYTES = const(2048)  # then the card has a turn
_STALL_US = const(2000)


def _crc_of(value: int) -> int:
    value ^= value >> 4
    return (value << 12 ^ value << 5 ^ value) & 0xFFFF


_CRC_TABLE = array("H", (_crc_of(value) for value in range(256)))


@micropython.asm_thumb
def _copy_sector(r0, r1, r2):  # type: ignore[no-untyped-def]  # the assembler takes no types
    # From address r0 to address r1, with the table at r2. r3 is the CRC.
    mov(r6, 8)
    mov(r7, 2)
    lsl(r7, r6)
    add(r7, r7, r0)
    mov(r3, 0)
    label(byte)
    ldrb(r4, [r0, 0])
    strb(r4, [r1, 0])
    mov(r5, r3)
    lsr(r5, r6)
    eor(r4, r5)
    lsl(r5, r6)
    eor(r3, r5)
    lsl(r3, r6)
    add(r4, r4, r4)
    add(r4, r4, r2)
    ldrh(r4, [r4, 0])
    eor(r3, r4)
    add(r0, 1)
    add(r1, 1)
    cmp(r0, r7)
    bne(byte)
    mov(r0, r3)


class CardBus:
    def __init__(self, gpio: "dict[str, int]", usb: "_Usb") -> None:
        self.select = Pin(gpio["card_cs"], Pin.OUT, value=1)
        miso = Pin(gpio["card_miso"], Pin.IN, Pin.PULL_UP)  # an empty slot reads as ones
        self.spi = SPI(
            pins.spi_block(gpio["card_sck"]), 400000, polarity=0, phase=0,
            sck=Pin(gpio["card_sck"]), mosi=Pin(gpio["card_mosi"]), miso=miso,
        )  # fmt: skip
        self.pause = time.sleep_us  # type: ignore[attr-defined]
        self._usb = usb
        self._stalled = self._is_live = False
        self._frame = self._lag_ms = 0

    def copy_sector(self, source: "Buffer", target: "Buffer") -> int:
        return _copy_sector(source, target, _CRC_TABLE)

    def put_first(self, first: bool) -> None:
        self._usb.write_at_once = self._write_at_once if first else None

    def _write_at_once(self, buffer: "Buffer", start: int, count: int) -> int:
        """A write waits up to a second unless it fits the FIFO, whose room MicroPython keeps to
        itself. But with no packet waiting for the host, it is empty."""
        if not self._bus_is_live():
            return 0
        at, end = start, start + min(count, _SLICE_BYTES)
        write, ticks_us = sys.stdout.buffer.write, time.ticks_us  # type: ignore[attr-defined]
        while at < end:
            if mem32[_IN_BUFFER_CONTROL] & _AVAILABLE:
                began = ticks_us()
                while mem32[_IN_BUFFER_CONTROL] & _AVAILABLE:
                    if self._stalled or (ticks_us() - began) & 0x3FFFFFFF > _STALL_US:
                        self._stalled = True
                        return at - start
            # Polling runs the USB stack, which hands over the next packet if it has one.
            if self._usb.has_room() and not mem32[_IN_BUFFER_CONTROL] & _AVAILABLE:
                self._stalled = False
                written = write(buffer, at, min(end - at, _FIFO_BYTES))  # type: ignore[call-overload]
                if not written:
                    break
                at += written
            elif self._stalled or not self._usb.has_room():
                break
        return at - start

    def _bus_is_live(self) -> bool:
        """With the cable out or the host asleep, MicroPython reports room and queues no packet,
        though its FIFO is full. Only the frames tell, by falling behind the clock."""
        frame = mem32[_FRAME_NUMBER]
        lag_ms = (time.ticks_ms() - frame) & _FRAME_MASK  # type: ignore[attr-defined]
        is_on_time = (lag_ms - self._lag_ms + 1) & _FRAME_MASK <= 2
        if frame != self._frame:
            self._frame, self._lag_ms, self._is_live = frame, lag_ms, is_on_time
        elif not is_on_time:
            self._is_live = False
        return self._is_live
