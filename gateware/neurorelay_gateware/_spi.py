"""The register port: a byte of write flag and address, then 32 bits, in SPI mode 0."""

from collections.abc import Mapping
from typing import NamedTuple

from amaranth import Cat, Const, Elaboratable, Module, Signal, Value
from amaranth.lib.cdc import FFSynchronizer

from neurorelay.chips.base import Register

_COMMAND_BITS = 8
_TRANSFER_BITS = 40


class Bus(NamedTuple):
    address: Signal
    value: Signal
    write: Signal
    """For one cycle, after chip select has ended a write of exactly 40 bits."""


class SpiPort(Elaboratable):
    """It samples its pins, so each level of `sck` must last four clock cycles or more."""

    def __init__(self) -> None:
        self.sck, self.mosi, self.miso, self.cs = Signal(), Signal(), Signal(), Signal(init=1)
        self.bus = Bus(Signal(7), Signal(32), Signal())
        self.answer = Signal(32)
        """What the bus's address holds, within two cycles."""

    def elaborate(self, platform: object) -> Module:
        m, bus = Module(), self.bus
        pins, sck_was = Signal(3, init=0b100), Signal()
        m.submodules.pins = FFSynchronizer(Cat(self.sck, self.mosi, self.cs), pins, init=0b100)
        sck, mosi, cs = pins
        bits, is_write, sending = Signal(range(_TRANSFER_BITS + 2)), Signal(), Signal(32)
        m.d.comb += self.miso.eq(sending[-1])
        m.d.sync += sck_was.eq(sck), bus.write.eq(0)
        with m.If(cs):
            m.d.sync += bits.eq(0), sending.eq(0)
            m.d.sync += bus.write.eq(is_write & (bits == _TRANSFER_BITS))
        with m.Elif(sck & ~sck_was & (bits <= _TRANSFER_BITS)):
            m.d.sync += bits.eq(bits + 1), bus.value.eq(Cat(mosi, bus.value))
            with m.If(bits == _COMMAND_BITS - 1):
                m.d.sync += Cat(bus.address, is_write).eq(Cat(mosi, bus.value))
        with m.Elif(~sck & sck_was):
            m.d.sync += sending.eq(sending << 1)
            with m.If((bits == _COMMAND_BITS) & ~is_write):
                m.d.sync += sending.eq(self.answer)
        return m


class Bank:
    """Flip-flops for a table of registers, the same table that the host's driver goes by."""

    def __init__(self, bus: Bus, registers: Mapping[str, Register]) -> None:
        self._bus = bus
        self._registers = registers
        self._values: dict[str, Value] = {
            name: Signal(32, init=each.reset, name=name) if each.writable else Const(each.reset, 32)
            for name, each in registers.items()
        }

    def __getitem__(self, name: str) -> Value:
        return self._values[name]

    def __setitem__(self, name: str, value: Value) -> None:
        """Give a read-only register what it shows."""
        self._values[name] = value

    def written(self, *names: str) -> Value:
        addresses = [self._registers[name].address for name in names]
        return self._bus.write & self._bus.address.matches(*addresses)

    def connect(self, m: Module, answer: Signal) -> None:
        with m.Switch(self._bus.address):
            for name, register in self._registers.items():
                with m.Case(register.address):
                    m.d.comb += answer.eq(self[name])
                    if register.writable:
                        with m.If(self._bus.write):
                            m.d.sync += self[name].eq(self._bus.value)


def field(register: Value, mask: int) -> Value:
    """The one bit that a driver's mask names."""
    return register[mask.bit_length() - 1]
