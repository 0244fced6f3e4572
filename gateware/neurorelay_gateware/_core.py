"""What the three chips' digital cores share."""

from collections.abc import Mapping

from amaranth import Elaboratable, Module, ResetInserter, Signal, Value

from neurorelay.chips.base import Register

from ._line import BITS
from ._samples import SUM
from ._spi import Bank, Bus


class Core(Elaboratable):
    """A register bank, and a framer that asks for sums and queues the bits of its frames."""

    identity: int

    def __init__(
        self, bus: Bus, frames: Value, clock_hz: int, registers: Mapping[str, Register]
    ) -> None:
        self.bus = bus
        self.clock_hz = clock_hz
        self.bank = Bank(bus, registers)
        self.bank["frame_count"] = frames
        self.answer = Signal(32)
        self.sum, self.bits = SUM.create(), BITS.create()
        self.runs = Signal()
        """Low for a cycle, too, when a write changes the frames' layout."""
        self.halted = Signal()
        """Holds the framer in reset, together with the accumulator and the line."""

    def elaborate(self, platform: object) -> Module:
        m, framer = Module(), Module()
        self.bank.connect(m, self.answer)
        self.control(m)
        self.frame(framer)
        m.submodules.framer = ResetInserter(self.halted)(framer)
        return m

    def control(self, m: Module) -> None:
        """Drive `runs`, and keep the chip's tables."""
        raise NotImplementedError

    def frame(self, m: Module) -> None:
        raise NotImplementedError

    def send(self, m: Module, word: Value, at: Signal) -> Value:
        """Queue bits `at` down to 0 of the word. True as the last one goes."""
        m.d.comb += self.bits.valid.eq(1), self.bits.bit.eq(word.bit_select(at, 1))
        with m.If(self.bits.ready):
            m.d.sync += at.eq(at - 1)
        return self.bits.ready & (at == 0)
