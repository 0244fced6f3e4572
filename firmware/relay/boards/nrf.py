"""The nRF52840, on MicroPython's nrf port. Experimental: see docs/nrf52840.md."""

import gc
import io
import os
import select
import sys
import time
from binascii import hexlify
from struct import pack

import machine
from machine import Pin, mem32
from micropython import const

from .. import codec, wire
from ..checks import Refusal
from . import nrf_circuit
from . import nrf_pins as pins
from . import nrf_registers as reg
from .nrf_capture import Capture
from .nrf_spi import SLOWEST_HZ, Spi

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..hardware import Buffer, CardBus
    from .nrf_radio import Radio

_SPIM = const(2)  # 0 and 1 share their registers with the SPI slaves
_FASTEST_SPI_HZ = const(8000000)
_POWER_UP_US = const(10000)
_WATCHDOG_TICKS = const(8 * 32768)
_FEED, _RELOAD = reg.WDT + reg.RR, 0x6E524635
_CRASH_FILE = "crash.txt"
_CRASH_PAUSE_MS = const(1000)  # time to break in


class _Usb:
    session = 0

    def __init__(self) -> None:
        self.readable, self._writable = select.poll(), select.poll()
        self.readable.register(sys.stdin, select.POLLIN)
        self._writable.register(sys.stdout, select.POLLOUT)
        self._byte = bytearray(1)

    def read(self, buffer: bytearray) -> int:
        """By the byte, since `readinto` waits until its buffer is full."""
        count = 0
        while count < len(buffer) and any(self.readable.ipoll(0)):  # type: ignore[attr-defined]
            sys.stdin.buffer.readinto(self._byte)  # type: ignore[union-attr]
            buffer[count] = self._byte[0]
            count += 1
        return count

    def write(self, buffer: "Buffer", start: int, count: int) -> int:
        if not any(self._writable.ipoll(0)):  # type: ignore[attr-defined]
            return 0
        return sys.stdout.buffer.write(buffer, start, count) or 0  # type: ignore[call-overload]


class Board:
    name = "nrf52840"
    line_codes = 1 << codec.LINE_CLOCKED
    # A bit must outlast the way from an edge to a select line, and that line's set-up time of 1 µs.
    max_bit_rate_hz = 700000
    radio_bytes_per_s = 4000
    has_battery = False

    def __init__(self, ring: bytearray, raw: bytearray) -> None:
        self.storage = os.getcwd() + "/"  # the port starts in its flash's folder
        self.serial = hexlify(pack("<II", *(_word(reg.DEVICE_ID + n) for n in (0, 4)))).decode()
        self.reset_cause, self.reset_detail = _last_ending()
        self.abilities = codec.ABILITY_CARD * hasattr(os, "VfsFat")
        self.abilities |= codec.ABILITY_RADIO * _has_softdevice()
        self.append_crc = wire.append_crc
        nrf_circuit.start_clock()
        self.ticks_us = nrf_circuit.ticks_us
        self._select = Pin(pins.CS, Pin.OUT, value=1)
        self._spi = Spi(_SPIM, _FASTEST_SPI_HZ, pins.SCK, pins.MOSI, pins.MISO)
        self._power_pin = Pin(pins.POWER, Pin.OUT, value=0)
        self.powered = False
        self.capture = Capture(ring, raw)
        self.link = _Usb()
        self._radio: Radio | None = None
        _start_watchdog()

    def shrink_ring(self, arms: bool) -> bool:
        return False

    def transfer(self, clock_hz: int, mode: int, send: bytes, wait_us: int) -> bytes:
        if clock_hz < SLOWEST_HZ:
            reason = f"an nRF52840's SPI clock is {SLOWEST_HZ} Hz or more; use a Pico"
            raise Refusal(codec.ERROR_UNSUPPORTED, reason)
        self._spi.init(baudrate=clock_hz, mode=mode, pull=Pin.PULL_DOWN)
        self._select.value(0)
        received = self._spi.exchange(send)
        self._select.value(1)
        time.sleep_us(wait_us)  # type: ignore[attr-defined]
        return bytes(received)

    def next_edge(self) -> None:
        """Capture has taken every PPI channel, so none is left to time an input or an output."""

    def pulse(self, width_us: int) -> bool:
        return False

    def enable(self, duration_us: int) -> None:
        """There is no such pin, and the core arms nothing here."""

    def battery_mv(self) -> int:
        return 0

    def power(self, on: bool) -> None:
        self._power_pin.value(on)
        if on and not self.powered:
            time.sleep_us(_POWER_UP_US)  # type: ignore[attr-defined]
        self.powered = on

    def card_bus(self) -> "CardBus | None":
        from .nrf_card import CardBus

        return CardBus()

    def radio(self) -> "Radio | None":
        if not self._radio and self.abilities & codec.ABILITY_RADIO:
            from .nrf_radio import Radio

            self._radio = Radio()
        return self._radio

    def idle(self, duration_us: int) -> None:
        any(self.link.readable.ipoll(duration_us // 1000 + 1))  # type: ignore[attr-defined]

    def alive(self, state: int) -> None:
        mem32[_FEED] = _RELOAD
        if self._radio:
            self._radio.send_backlog()

    def close(self) -> None:
        """EasyDMA must not go on writing to a heap that is about to be used anew."""
        self.capture.close()
        self._select.value(1)
        self.power(False)
        mem32[_FEED] = _RELOAD


def _word(address: int) -> int:
    return int(mem32[address] & 0xFFFFFFFF)  # mem32 is signed


def _has_softdevice() -> bool:
    try:
        __import__("ubluepy")
    except ImportError:
        return False
    return True


def _start_watchdog() -> None:
    """Nothing stops it again. So it counts only while the processor is awake: a prompt sleeps."""
    if not mem32[reg.WDT + reg.RUNSTATUS]:
        mem32[reg.WDT + reg.CRV] = _WATCHDOG_TICKS
        mem32[reg.WDT + reg.WDT_CONFIG] = 0
        mem32[reg.WDT + reg.START] = 1
    mem32[_FEED] = _RELOAD


def _last_ending() -> "tuple[int, str]":
    if _CRASH_FILE in os.listdir():
        with open(_CRASH_FILE) as file:
            detail = file.read(255)
        os.remove(_CRASH_FILE)
        return codec.RESET_CRASH, detail
    if mem32[reg.WDT + reg.RUNSTATUS] or machine.reset_cause() == machine.SOFT_RESET:
        return codec.RESET_SOFT, ""
    by_watchdog = machine.reset_cause() == machine.WDT_RESET
    return codec.RESET_WATCHDOG if by_watchdog else codec.RESET_POWER, ""


def _note_crash(error: Exception) -> None:
    """In a file, since the SoftDevice guards the registers that outlast a reset."""
    try:
        trace = io.StringIO()
        sys.print_exception(error, trace)  # type: ignore[attr-defined]
        lines = [line.strip() for line in trace.getvalue().strip().split("\n")]
        with open(_CRASH_FILE, "w") as file:
            file.write(lines[-1] + "".join(" at " + line[5:] for line in lines[-2:-1]))
    except (OSError, MemoryError):
        pass


def serve(ring: bytearray, raw: bytearray) -> None:
    """Run the relay. Ctrl-C leaves it for the prompt, and a crash restarts the board."""
    from ..core import Relay

    board = Board(ring, raw)
    try:
        relay = Relay(board)
        if "pairing.json" in os.listdir():
            relay.service("radio")
        gc.threshold(-1)  # type: ignore[attr-defined]  # main.py set it for the start
        relay.serve()
    except Exception as error:
        board.close()
        if board.reset_cause == codec.RESET_CRASH:
            time.sleep_ms(_CRASH_PAUSE_MS)  # type: ignore[attr-defined]
        _note_crash(error)
        machine.reset()
    finally:
        board.close()
