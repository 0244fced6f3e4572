"""Polling on the RP2040: a second machine of PIO0 drives SPI, and two more DMA channels feed it.

`list` hands it a pause and a command at a time, and `rewind` starts `list` again. Capture's own
machine reads MISO whenever it is told of a clock edge. The two programs fill PIO0's memory.
"""

import time
from array import array

import machine
import rp2
from machine import Pin
from micropython import const
from uctypes import addressof

from . import pico_dma as dma

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asm_pio import (
        Program,
        in_,
        irq,
        isr,
        jmp,
        label,
        mov,
        nop,
        not_osre,
        null,
        osr,
        out,
        pins,
        pull,
        set,
        wait,
        wrap_target,
        x,
        x_dec,
        x_not_y,
    )  # fmt: skip

    from ..codec import SetCapture
    from ..codec_polled import SetPolling
    from .pico import Board

_MACHINE = const(2)
_EDGE_FLAG = const(4)
_HALF_BIT_CYCLES = const(12)
_COMMAND_CYCLES = const(33 * _HALF_BIT_CYCLES + 5)  # with no pause
_MAX_PAUSE_CYCLES = const(0xFFFF)
_MAX_ROUNDS = const(3)
_READ_ADDRESS_AND_TRIGGER = const(15)
_CAPTURE_PC = const(0x502000D4)  # PIO0's SM0_ADDR
_MOV_X_OSR = const(0xA027)
_CLEAR_FLAG = const(0xC040)


def _sender() -> "Program":
    """Mode 0. `set` pin: chip select; side-set: the clock. It stalls between commands only."""
    low = rp2.PIO.OUT_LOW

    @rp2.asm_pio(out_init=low, sideset_init=low, set_init=rp2.PIO.OUT_HIGH)
    def program() -> None:
        pull().side(0)
        out(x, 16).side(0)
        label("pause")
        jmp(x_dec, "pause").side(0)
        set(pins, 0).side(0)
        label("bit")
        out(pins, 1).side(0).delay(_HALF_BIT_CYCLES - 1)
        irq(_EDGE_FLAG).side(1)
        jmp(not_osre, "bit").side(1).delay(_HALF_BIT_CYCLES - 2)
        nop().side(0).delay(_HALF_BIT_CYCLES - 1)
        set(pins, 1).side(0)

    return program


def _listener(body_bits: int) -> "Program":
    """`in` pin: MISO. Y holds the preamble, and OSR the bits after it, less one."""
    padding = -body_bits % 32

    @rp2.asm_pio(autopush=True)
    def program() -> None:
        label("wrong")
        mov(x, osr)
        label("skip")
        wait(1, irq, _EDGE_FLAG)
        jmp(x_dec, "skip")

        wrap_target()
        set(x, 31)
        label("preamble")
        wait(1, irq, _EDGE_FLAG)
        in_(pins, 1)
        mov(isr, isr)  # forgets the bit count, which would push the preamble out
        jmp(x_dec, "preamble")
        mov(x, isr)
        jmp(x_not_y, "wrong")

        mov(x, osr)
        for _ in range(5):  # the fifth reading of the timer is fresh, as in `pico_pio`
            pull()
        in_(null, 2)
        in_(osr, 30)
        mov(osr, x)

        label("body")
        wait(1, irq, _EDGE_FLAG)
        in_(pins, 1)
        jmp(x_dec, "body")
        if padding:
            in_(null, padding)

    return program


class Poller:
    def __init__(self, board: "Board", gpio: "dict[str, int]") -> None:
        self._board, self._gpio = board, gpio
        self._machine = rp2.StateMachine(_MACHINE)
        self._program = _sender()
        self._channels = [rp2.DMA(), rp2.DMA()]
        self._table = array("H")
        self._table_address = array("I", [0])
        self.lead_us = 0
        board.capture.channels += self._channels  # so that closing it halts these too
        board.capture.load_polled = self._load_listener

    def prepare(self, setup: "SetCapture", polling: "SetPolling") -> None:
        system_hz, rate_hz, commands = machine.freq(), setup.bit_rate_hz, polling.commands
        if polling.clock_hz * 2 * _HALF_BIT_CYCLES < system_hz:
            raise ValueError("a Pico polls with a clock of 5.21 MHz")
        if 16 * system_hz // rate_hz >= _COMMAND_CYCLES + _MAX_PAUSE_CYCLES:
            raise ValueError("a Pico sends 1,900 commands a second or more")
        # Up to three rounds share their odd cycles, which makes a rate such as 30 kHz exact.
        count = len(commands) // 2
        rounds = _MAX_ROUNDS if setup.frame_bits * system_hz % rate_hz else 1
        self._table = array("H", bytes(4 * rounds * count))
        began = 0
        for index in range(rounds * count):
            at, ends = 2 * (index % count), ((index + 1) * 16 * system_hz + rate_hz // 2) // rate_hz
            self._table[2 * index] = commands[at] << 8 | commands[at + 1]
            self._table[2 * index + 1] = ends - began - _COMMAND_CYCLES
            began = ends
        self._table_address[0] = addressof(self._table)
        self.lead_us = 16000000 // rate_hz + _COMMAND_CYCLES * 1000000 // system_hz

    def send(self) -> None:
        gpio, (commands, rewind) = self._gpio, self._channels
        self._machine.init(
            self._program,
            out_base=Pin(gpio["mosi"]), set_base=Pin(gpio["cs"]), sideset_base=Pin(gpio["sck"]),
        )  # fmt: skip
        self._machine.active(True)
        dma.halt(self._channels)
        restart = addressof(commands.registers) + 4 * _READ_ADDRESS_AND_TRIGGER
        control = rewind.pack_ctrl(inc_read=False, inc_write=False, high_pri=True)
        rewind.config(read=self._table_address, write=restart, count=1, ctrl=control)
        commands.config(
            read=self._table, write=dma.PIO0_TX0 + 4 * _MACHINE, count=len(self._table) // 2,
            ctrl=self._control(rewind.channel), trigger=True,
        )  # fmt: skip

    def rest(self) -> None:
        """At the list's end, so that the listener stays in step."""
        commands = self._channels[0]
        commands.ctrl = self._control(commands.channel)
        while commands.active() or self._machine.tx_fifo():
            pass
        time.sleep_us(self.lead_us)  # type: ignore[attr-defined]  # the last command
        self._machine.active(False)
        rp2.PIO(0).remove_program(self._program)
        self._board.claim_spi()

    def _control(self, chain_to: int) -> int:
        request = dma.DREQ_PIO0_TX0 + _MACHINE
        return self._channels[0].pack_ctrl(
            inc_write=False, high_pri=True, treq_sel=request, chain_to=chain_to
        )

    def _load_listener(self, listener: "rp2.StateMachine", setup: "SetCapture") -> "Program":
        body_bits = setup.frame_bits - setup.preamble_bits
        program = _listener(body_bits)
        listener.init(program, in_base=Pin(self._gpio["miso"]))
        for value, move in (setup.preamble, dma.MOV_Y_OSR), (setup.frame_bits - 1, _MOV_X_OSR):
            listener.put(value)
            listener.exec(dma.PULL)
            listener.exec(move)
        listener.put(body_bits - 1)
        listener.exec(dma.PULL)
        listener.exec(_CLEAR_FLAG | _EDGE_FLAG)
        listener.exec(machine.mem32[_CAPTURE_PC] + 1)  # a jump to "skip", for the first round
        return program
