"""erec64: two serialisers of 32 channels, interleaved bit by bit. It computes no features."""

from amaranth import Cat, Module, Mux, Signal, Value

from neurorelay.chips.erec64 import registers as reg
from neurorelay_protocol.messages import LineCode

from ._core import Core
from ._line import TICKS_A_BIT
from ._spi import Bus, field

_MID_CODE = 1 << (reg.SAMPLE_BITS - 1)


class Erec64(Core):
    identity = reg.IDENTITY

    def __init__(self, bus: Bus, frames: Value, clock_hz: int) -> None:
        super().__init__(bus, frames, clock_hz, reg.REGISTERS)

    def control(self, m: Module) -> None:
        m.d.comb += self.runs.eq(field(self.bank["control"], reg.RUN))

    def frame(self, m: Module) -> None:
        job, bits, bank = self.sum, self.bits, self.bank
        m.d.comb += bits.code.eq(LineCode.DDR), bits.modulus.eq(self.clock_hz)
        m.d.comb += bits.step.eq(TICKS_A_BIT * reg.BIT_RATE_HZ)
        pair, is_b, live = Signal(5), Signal(), Signal()
        enabled = Cat(bank["enable_a"], bank["enable_b"]).bit_select(job.channel, 1)
        m.d.sync += live.eq(enabled & ~field(bank["control"], reg.INPUT_RESET))
        m.d.comb += job.channel.eq(Cat(pair, is_b)), job.samples.eq(1)
        m.d.comb += job.weight.eq(Mux(live, 1, 0))
        da, db = Signal(reg.SAMPLE_BITS), Signal(reg.SAMPLE_BITS)
        at = Signal(range(2 * reg.SAMPLE_BITS))
        with m.FSM():
            with m.State("ask"):
                m.d.comb += job.start.eq(1), job.rewind.eq(1)
                m.next = "take"
            with m.State("take"), m.If(job.done):
                m.d.sync += da.eq(db), db.eq(job.total ^ _MID_CODE), is_b.eq(~is_b)
                m.d.sync += at.eq(2 * reg.SAMPLE_BITS - 1)
                m.next = "ask"
                with m.If(is_b):
                    m.next = "send"
            with m.State("send"):
                m.d.comb += bits.first.eq((pair == 0) & (at == 2 * reg.SAMPLE_BITS - 1))
                with m.If(self.send(m, Cat(Cat(b, a) for a, b in zip(da, db, strict=True)), at)):
                    m.d.sync += pair.eq(pair + 1)
                    m.d.comb += job.advance.eq(pair.all())
                    m.next = "ask"
