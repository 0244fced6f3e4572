"""The whole chip: three cores, of which a register chooses the one that has the pins."""

from amaranth import Elaboratable, Module, ResetInserter, Signal
from amaranth.lib import wiring

from neurorelay import _fpga_port as port

from ._cht16 import Cht16
from ._cs16 import Cs16
from ._erec64 import Erec64
from ._line import Line
from ._samples import Accumulator, SampleMemory
from ._spi import Bank, SpiPort

CLOCK_HZ = 24_000_000


class FpgaChip(Elaboratable):
    def __init__(self, clock_hz: int = CLOCK_HZ) -> None:
        self._clock_hz = clock_hz
        self.spi = SpiPort()
        self.line = Line()

    def elaborate(self, platform: object) -> Module:
        m, spi, line = Module(), self.spi, self.line
        bank, memory = Bank(spi.bus, port.REGISTERS), SampleMemory()
        accumulator = Accumulator(bank["source"], memory)
        halted, answer, own_answer = Signal(init=1), Signal(32), Signal(32)
        m.submodules.spi, m.submodules.memory = spi, memory
        m.submodules.line = ResetInserter(halted)(line)
        m.submodules.accumulator = ResetInserter(halted)(accumulator)
        m.d.comb += memory.word.eq(spi.bus.value), memory.load.eq(bank.written("load"))
        m.d.comb += memory.clear.eq(bank.written("source"))
        m.d.sync += spi.answer.eq(answer | own_answer)

        kinds = (Erec64, Cht16, Cs16)
        chosen, choosing = Signal(range(len(kinds))), Signal()
        identity = bank["chip"] = Signal(32)
        m.d.sync += choosing.eq(bank.written("chip"))
        for number, kind in enumerate(kinds):
            bus = spi.bus._replace(write=Signal())  # writes reach only the chosen core
            core = kind(bus, line.frames, self._clock_hz)
            m.submodules[kind.__name__.lower()] = ResetInserter(choosing)(core)
            m.d.comb += core.halted.eq(halted | (chosen != number))
            with m.If(choosing & (spi.bus.value == kind.identity)):
                m.d.sync += chosen.eq(number)
            with m.If(chosen == number):
                m.d.comb += bus.write.eq(spi.bus.write), answer.eq(core.answer)
                m.d.comb += identity.eq(kind.identity)
                m.d.sync += halted.eq(~core.runs | bank.written("chip", "source") | choosing)
                _join(m, core.sum, accumulator.sum)
                _join(m, core.bits, line.bits)
        bank["load_check"] = memory.check
        bank.connect(m, own_answer)
        return m


def _join(m: Module, core: wiring.PureInterface, shared: wiring.PureInterface) -> None:
    """As `wiring.connect`, which will not connect one interface to several."""
    for name, member in core.signature.members.items():
        own, other = getattr(core, name), getattr(shared, name)
        m.d.comb += other.eq(own) if member.flow == wiring.Out else own.eq(other)
