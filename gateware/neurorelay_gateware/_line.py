"""From a queue of bits to the data, clock and sync pins, in any of the three line codes."""

from amaranth import Cat, Elaboratable, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.fifo import SyncFIFOBuffered
from amaranth.lib.wiring import In, Out

from neurorelay_protocol.messages import LineCode

TICKS_A_BIT = 4
_RATE_BITS = 27
_QUEUE_BITS = 256

BITS = wiring.Signature(
    {
        "code": Out(2),
        "step": Out(_RATE_BITS),  # `step` ticks pass in `modulus` clock cycles
        "modulus": Out(_RATE_BITS),
        "valid": Out(1),
        "ready": In(1),
        "bit": Out(1),
        "first": Out(1),  # of a frame
    }
)


class Line(Elaboratable):
    """The mean rate is exact, and each edge falls on the first clock cycle after its time."""

    def __init__(self) -> None:
        self.bits = BITS.flip().create()
        self.data, self.clock, self.sync = Signal(), Signal(), Signal()
        self.frames = Signal(32)

    def elaborate(self, platform: object) -> Module:
        m, bits = Module(), self.bits
        m.submodules.queue = queue = SyncFIFOBuffered(width=2, depth=_QUEUE_BITS)
        m.d.comb += queue.w_data.eq(Cat(bits.bit, bits.first)), queue.w_en.eq(bits.valid)
        m.d.comb += bits.ready.eq(queue.w_rdy)

        # Sending starts with a full queue, which bridges the pauses while a core adds up.
        sending, tick = Signal(), Signal()
        phase, step, step_back = (Signal(signed(_RATE_BITS + 1)) for _ in range(3))
        m.d.sync += step.eq(bits.step), step_back.eq(bits.step - bits.modulus)
        with m.If(~queue.w_rdy):
            m.d.sync += sending.eq(1)
        with m.If(sending):
            m.d.sync += phase.eq(phase + Mux(phase[-1], step, step_back)), tick.eq(~phase[-1])

        quarter, bit = Signal(range(TICKS_A_BIT)), Signal()
        pwm, ddr = bits.code == LineCode.PWM, bits.code == LineCode.DDR
        with m.If(tick):
            m.d.sync += quarter.eq(quarter + 1)
            with m.If(quarter == 0):
                coming, first = queue.r_data
                m.d.comb += queue.r_en.eq(1)
                m.d.sync += bit.eq(coming), self.data.eq(coming | pwm)
                with m.If(first):
                    m.d.sync += self.frames.eq(self.frames + 1)
                with m.If(~pwm & ~(ddr & self.clock)):  # DDR's sync lasts a whole cycle
                    m.d.sync += self.sync.eq(first), self.clock.eq(0)
            with m.Elif(pwm):
                m.d.sync += self.data.eq(bit & (quarter != 3))
            with m.Elif(quarter == 2):
                m.d.sync += self.clock.eq(~self.clock)
        return m
