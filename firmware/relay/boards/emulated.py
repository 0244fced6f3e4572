"""The emulated board's peripherals: each call crosses standard input and output to the emulator.

A call is an operation, three numbers and some bytes. Its answer is the board's ticks, one number,
and the bytes that this number implies. When the emulator dies, so does this process.
"""

import gc
import os
import sys
from array import array
from struct import calcsize, pack, unpack

import micropython

from .. import codec, wire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr32

    from ..hardware import Buffer, CardBus, Poller
    from .emulated_radio import Radio

CALL_FORMAT = "<BIII"
ANSWER_FORMAT = "<II"
BOOT, IDLE, READ, WRITE, TRANSFER, START, FETCH, STOP, NEXT_EDGE, PULSE = range(10)
CARD = 10
POWER, BATTERY = 11, 12
ENABLE = 63
RADIO = 64  # has operations of its own; 0 asks whether there is one
START_FORMAT = "<BIHIB"
EDGE_FORMAT = "<IBI"
RING_BYTES = 96 * 1024  # 64-bit objects leave no room for a Pico's 128 kB
PAIRED_RING_BYTES = 72 * 1024
_SPARE_BYTES = (12 * 1024, 14 * 1024)  # given up for arming beside a card, and for a card


class _Emulator:
    def __init__(self) -> None:
        self.ticks = 0
        self.just_fetched = False
        self._answer = bytearray(8)

    def call(self, operation: int, a: int = 0, b: int = 0, data: "bytes | memoryview" = b"") -> int:
        self.just_fetched = operation == FETCH or (operation == READ and self.just_fetched)
        try:
            sys.stdout.buffer.write(pack(CALL_FORMAT, operation, a, b, len(data)))
            sys.stdout.buffer.write(data)
            if sys.implementation.name != "micropython":
                sys.stdout.buffer.flush()
        except OSError:
            sys.exit()
        self.receive(self._answer)
        self.ticks, value = unpack(ANSWER_FORMAT, self._answer)
        return int(value)

    def receive(self, buffer: "bytearray | memoryview") -> None:
        if len(buffer) and sys.stdin.buffer.readinto(buffer) != len(buffer):  # type: ignore[union-attr]
            sys.exit()


class _Link:
    session = 0

    def __init__(self, emulator: _Emulator) -> None:
        self._emulator = emulator

    def read(self, buffer: bytearray) -> int:
        count = self._emulator.call(READ, len(buffer))
        self._emulator.receive(memoryview(buffer)[:count])
        return count

    def write(self, buffer: "Buffer", start: int, count: int) -> int:
        return self._emulator.call(WRITE, data=memoryview(buffer)[start : start + count])


@micropython.viper
def _gather(ring_buffer: object, out_buffer: object, job_buffer: object) -> int:
    ring = ptr32(ring_buffer)
    out = ptr32(out_buffer)
    job = ptr32(job_buffer)
    at = job[0]
    to = job[3]
    for _frame in range(job[1]):
        at += 1
        for _ in range(job[2]):
            out[to] = ring[at]
            to += 1
            at += 1
    return to


class _Capture:
    """Writes the ring whenever it is asked how far it got: all that DMA can be seen to do."""

    def __init__(self, emulator: _Emulator, ring: bytearray) -> None:
        self.ring = ring
        self._emulator = emulator
        self._at = self._ring_words = 0

    def prepare(self, setup: codec.SetCapture) -> None:
        pass

    def start(self, setup: codec.SetCapture, ring_words: int) -> None:
        self._at, self._ring_words = 0, ring_words
        shape = (setup.bit_rate_hz, setup.frame_bits, setup.preamble, setup.preamble_bits)
        self._emulator.call(START, ring_words, data=pack(START_FORMAT, setup.line_code, *shape))

    def fresh_words(self) -> int:
        if self._emulator.just_fetched:
            return 0  # a board asks in microseconds; here each time would cost a millisecond
        fresh = self._emulator.call(FETCH)
        left = min(fresh, self._ring_words)  # older words would be overwritten anyway
        self._at = (self._at + fresh - left) % self._ring_words
        while left:
            count = min(left, self._ring_words - self._at)
            self._emulator.receive(memoryview(self.ring)[4 * self._at : 4 * (self._at + count)])
            self._at = (self._at + count) % self._ring_words
            left -= count
        return fresh

    def gather(self, at: int, frames: int, words: int, out: "Buffer", offset: int) -> None:
        _gather(self.ring, out, array("I", [at, frames, words, offset >> 2]))

    def stop(self) -> None:
        self._emulator.call(STOP)


def _ring(size: int) -> "tuple[list[bytearray], bytearray]":
    """As on a Pico, blocks side by side, of which the later ones can be given back; and all."""
    if sys.implementation.name != "micropython":
        return [], bytearray(size)
    from uctypes import addressof

    gc.collect()  # leaves small holes, so that no small object comes between them
    parts, plugs = [bytearray(size - sum(_SPARE_BYTES))] * (1 + len(_SPARE_BYTES)), []
    start = addressof(parts[0])
    end = start + len(parts[0])
    for index, spare_bytes in enumerate(_SPARE_BYTES, 1):
        parts[index] = bytearray(spare_bytes)
        while addressof(parts[index]) < start:  # it fell into a large hole
            plugs.append(parts[index])
            parts[index] = bytearray(spare_bytes)
        if addressof(parts[index]) != end:
            parts.clear()
            return [], bytearray(size)  # whole, though it cannot shrink
        end += spare_bytes
    return parts, _joined(parts)


def _joined(parts: "list[bytearray]") -> bytearray:
    from uctypes import addressof, bytearray_at

    return bytearray_at(addressof(parts[0]), sum(len(part) for part in parts))


class Board:
    name = "emulated"
    serial = "emulated"
    reset_detail = ""
    line_codes = (2 << codec.LINE_POLLED) - 1  # all four
    max_bit_rate_hz = 4000000
    radio_bytes_per_s = 25000

    def __init__(self) -> None:
        self._emulator = _Emulator()
        self.is_paired = "pairing.json" in os.listdir(sys.argv[1])
        self._radio: Radio | None = None
        self._ring_parts, ring = _ring(PAIRED_RING_BYTES if self.is_paired else RING_BYTES)
        self.capture = _Capture(self._emulator, ring)
        self.append_crc = wire.append_crc
        self.link = _Link(self._emulator)
        self.reset_cause = self._emulator.call(BOOT)
        self.storage = sys.argv[1] + "/"
        self.abilities = (
            codec.ABILITY_INPUTS | codec.ABILITY_TRIGGER | codec.ABILITY_STIMULATION
            | codec.ABILITY_CARD | codec.ABILITY_RADIO * self._emulator.call(RADIO)
        )  # fmt: skip
        self.has_battery = bool(self._emulator.call(BATTERY))
        self.powered = False

    def ticks_us(self) -> int:
        return self._emulator.ticks

    def shrink_ring(self, arms: bool) -> bool:
        parts, kept = self._ring_parts, 1 if arms else 2
        if len(parts) <= kept:
            return False
        while len(parts) > kept:
            parts.pop()
        self.capture.ring = _joined(parts)
        return True

    def transfer(self, clock_hz: int, mode: int, send: bytes, wait_us: int) -> bytes:
        received = bytearray(self._emulator.call(TRANSFER, mode, wait_us, send))
        self._emulator.receive(received)
        return bytes(received)

    def next_edge(self) -> "tuple[int, int, int] | None":
        if not self._emulator.call(NEXT_EDGE):
            return None
        edge = bytearray(calcsize(EDGE_FORMAT))
        self._emulator.receive(edge)
        return unpack(EDGE_FORMAT, edge)

    def pulse(self, width_us: int) -> bool:
        return bool(self._emulator.call(PULSE, width_us))

    def enable(self, duration_us: int) -> None:
        self._emulator.call(ENABLE, duration_us, self._emulator.ticks)

    def power(self, on: bool) -> None:
        self.powered = on
        self._emulator.call(POWER, on)

    def battery_mv(self) -> int:
        return self._emulator.call(BATTERY, 1)

    def idle(self, duration_us: int) -> None:
        self._emulator.call(IDLE, duration_us)

    def card_bus(self) -> "CardBus":
        from .emulated_card import CardBus

        return CardBus(self._emulator)

    def poller(self) -> "Poller":
        from .emulated_polled import Poller

        return Poller(self._emulator)

    def alive(self, state: int) -> None:
        if self._radio:
            self._radio.run_interrupts()

    def radio(self) -> "Radio | None":
        if not self._radio and self._emulator.call(RADIO):
            from .emulated_radio import Radio

            self._radio = Radio(self._emulator)
        return self._radio
