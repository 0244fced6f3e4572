"""Capture on the RP2040: one PIO machine, and five DMA channels that need no help from Python.

`words` moves PIO's output into the ring. At the ring's end it starts `laps`, whose read address
counts the turns, and that starts `rewind`, which starts `words` again. `feed` hands PIO the timer's
readings, and `renew` starts it again whenever its count runs out.
"""

from array import array

import machine
import rp2
from machine import Pin
from micropython import const
from uctypes import addressof

from .. import codec
from . import pico_dma as dma
from . import pico_pio
from .thumb import gather_words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from asm_pio import Program

    from ..hardware import Buffer

_CAPTURE_MACHINE = const(0)  # PIO0 is all capture's; the radio takes its machine from PIO1
_CLOCK_MACHINE = const(1)
_LAP_BITS = const(14)  # `laps` reads its way round the 16 kB of boot ROM at address 0
_FIRST_LAP = const((1 << _LAP_BITS) - 2)  # so that every run crosses the count's wrap early
# Four readings fill the FIFO, and each frame takes five. So `feed` always runs out after a frame's
# last refill, and never while PIO waits for a reading. The first time is soon, for the tests' sake.
_FIRST_TIMER_READS = const(4 + 5 * 1000)
_TIMER_READS = const(5 * 100000000)
_MAX_PWM_HZ = const(1500000)  # above this, stamping takes longer than the rest of a bit
_DELAY_HZ = const(2000000)  # above this, stamping leaves no time for a delay
_MAX_DIVIDER = const(65535)


class Capture:
    load_polled: "Callable[[rp2.StateMachine, codec.SetCapture], Program]"  # set by the poller

    def __init__(self, ring: bytearray, pins: "dict[str, int]") -> None:
        self.ring = ring
        self._pins = pins
        for name in ("data", "clock", "sync"):
            Pin(pins[name], Pin.IN, Pin.PULL_DOWN)
        self.channels = [rp2.DMA() for _ in range(5)]
        self._word_registers = self.channels[0].registers
        self._lap_registers = self.channels[1].registers
        self._ring_address = array("I", [addressof(ring)])
        self._timer_reads = array("I", [_TIMER_READS])
        self._sink = bytearray(4)
        self._machine = rp2.StateMachine(_CAPTURE_MACHINE)
        self._program: Program | None = None
        self._clock_program = pico_pio.square_wave()
        self._clock_hz = self._ring_words = self._laps = self._at = 0

    def prepare(self, setup: codec.SetCapture) -> None:
        slowest_hz = machine.freq() // _MAX_DIVIDER + 1
        if setup.line_code == codec.LINE_PWM:
            lowest_hz = slowest_hz // pico_pio.PWM_CYCLES_A_BIT + 1
            if not lowest_hz <= setup.bit_rate_hz <= _MAX_PWM_HZ:
                raise ValueError(
                    f"a Pico takes PWM from {lowest_hz} to {_MAX_PWM_HZ} bits a second"
                )
            if setup.clock_out_hz:  # the PWM program fills PIO0's memory
                raise ValueError("a Pico supplies no clock to a chip that sends PWM")
            if setup.preamble_bits == 31:
                raise ValueError("a Pico takes preambles of up to 30 bits, or of 32")
        if setup.clock_out_hz and not slowest_hz <= 2 * setup.clock_out_hz <= machine.freq():
            raise ValueError(
                f"a Pico's clock output runs from {slowest_hz // 2 + 1} Hz to 62.5 MHz"
            )
        self._supply_clock(setup.clock_out_hz)

    def start(self, setup: codec.SetCapture, ring_words: int) -> None:
        self._machine.active(False)
        dma.halt(self.channels)
        self._unload()
        if setup.line_code == codec.LINE_PWM:
            self._load_pwm(setup)
        elif setup.line_code == codec.LINE_POLLED:
            self._program = self.load_polled(self._machine, setup)
        else:
            self._load_synced(setup)
        self._ring_words = ring_words
        self._laps, self._at = _FIRST_LAP, 0
        self._start_ring()
        self._start_timer_feed()
        self._machine.active(True)

    def fresh_words(self) -> int:
        while True:
            laps = self._lap_registers[dma.READ_ADDRESS]
            left = self._word_registers[dma.TRANSFER_COUNT]
            # Nothing is left only for the few cycles in which the ring turns.
            if left and laps == self._lap_registers[dma.READ_ADDRESS]:
                break
        at = self._ring_words - left
        fresh = ((laps - self._laps) & ((1 << _LAP_BITS) - 1)) * self._ring_words + at - self._at
        self._laps = laps
        self._at = at
        return fresh

    def gather(self, at: int, frames: int, words: int, out: "Buffer", offset: int) -> None:
        gather_words(self._ring_address[0] + 4 * at, addressof(out) + offset, frames, words)

    def stop(self) -> None:
        self._machine.active(False)

    def close_ring(self) -> None:
        dma.halt(self.channels)

    def close(self) -> None:
        self.stop()
        self._supply_clock(0)
        self.close_ring()

    def _unload(self) -> None:
        if self._program:
            rp2.PIO(0).remove_program(self._program)
            self._program = None

    def _supply_clock(self, clock_hz: int) -> None:
        if clock_hz == self._clock_hz:
            return
        self._clock_hz = clock_hz
        gpio, clock = self._pins["clock_out"], rp2.StateMachine(_CLOCK_MACHINE)
        clock.active(False)
        if clock_hz:
            self._unload()
            clock.init(self._clock_program, freq=2 * clock_hz, sideset_base=Pin(gpio))
            clock.active(True)
        else:
            rp2.PIO(0).remove_program(self._clock_program)
            Pin(gpio, Pin.IN, Pin.PULL_DOWN)

    def _load_synced(self, setup: codec.SetCapture) -> None:
        pins, ddr = self._pins, setup.line_code == codec.LINE_DDR
        # A quarter of a bit suits data that changes at the edge as well as between edges.
        delay = (
            min(31, machine.freq() // setup.bit_rate_hz // 4)
            if setup.bit_rate_hz <= _DELAY_HZ
            else 0
        )
        self._program = pico_pio.synced(pins["clock"], ddr, setup.frame_bits, delay)
        self._machine.init(self._program, in_base=Pin(pins["data"]), jmp_pin=Pin(pins["sync"]))
        self._load_osr(setup.frame_bits // (2 if ddr else 1) - 2)
        self._machine.exec(dma.MOV_Y_OSR)

    def _load_pwm(self, setup: codec.SetCapture) -> None:
        body_bits = setup.frame_bits - setup.preamble_bits
        self._program = pico_pio.pwm(setup.preamble_bits, body_bits)
        cycles_hz = setup.bit_rate_hz * pico_pio.PWM_CYCLES_A_BIT
        self._machine.init(self._program, freq=cycles_hz, in_base=Pin(self._pins["data"]))
        self._load_osr(setup.preamble)
        self._machine.exec(dma.MOV_Y_OSR)
        self._load_osr(body_bits - 1)

    def _load_osr(self, value: int) -> None:
        self._machine.put(value)
        self._machine.exec(dma.PULL)

    def _start_ring(self) -> None:
        words, laps, rewind = self.channels[:3]
        restart = addressof(self._word_registers) + 4 * dma.WRITE_ADDRESS_AND_TRIGGER
        control = rewind.pack_ctrl(inc_read=False, inc_write=False)
        rewind.config(read=self._ring_address, write=restart, count=1, ctrl=control)
        control = laps.pack_ctrl(
            size=0, inc_write=False, ring_size=_LAP_BITS, chain_to=rewind.channel
        )
        laps.config(read=_FIRST_LAP, write=self._sink, count=1, ctrl=control)
        control = words.pack_ctrl(
            inc_read=False, bswap=True, treq_sel=dma.DREQ_PIO0_RX0, chain_to=laps.channel
        )
        words.config(
            read=dma.PIO0_RX0, write=self.ring, count=self._ring_words, ctrl=control, trigger=True
        )

    def _start_timer_feed(self) -> None:
        feed, renew = self.channels[3:5]
        restart = addressof(feed.registers) + 4 * dma.COUNT_AND_TRIGGER
        control = renew.pack_ctrl(inc_read=False, inc_write=False, high_pri=True)
        renew.config(read=self._timer_reads, write=restart, count=1, ctrl=control)
        control = feed.pack_ctrl(
            inc_read=False, inc_write=False, high_pri=True,
            treq_sel=dma.DREQ_PIO0_TX0, chain_to=renew.channel,
        )  # fmt: skip
        feed.config(
            read=dma.TIMER_RAW_LOW,
            write=dma.PIO0_TX0,
            count=_FIRST_TIMER_READS,
            ctrl=control,
            trigger=True,
        )
