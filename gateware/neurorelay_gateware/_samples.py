"""Stands in for electrodes and converter, and adds up weighted samples for the chips' cores."""

from amaranth import Cat, Elaboratable, Module, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from neurorelay import _fpga_port as port
from neurorelay._fpga_port import Source

SUM = wiring.Signature(
    {
        "start": Out(1),  # add up the next `samples` of `channel`, both held until `done`
        "channel": Out(range(port.CHANNELS)),
        "samples": Out(9),
        "rewind": Out(1),  # go back to the window's first sample
        "advance": Out(1),  # the next sample is the first of a new window
        "index": In(8),  # of the sample whose `weight` is due in two cycles
        "weight": Out(signed(4)),
        "done": In(1),
        "total": In(signed(22)),
    }
)
_STAGES = len(port.ROUND_KEYS)


class SampleMemory(Elaboratable):
    def __init__(self) -> None:
        self.word, self.load, self.clear = Signal(32), Signal(), Signal()
        self.check = Signal(32)
        self._memory = Memory(shape=port.SAMPLE_BITS, depth=port.MEMORY_SAMPLES, init=[])
        self.read = self._memory.read_port()

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.memory = self._memory
        write = self._memory.write_port()
        filled, codes = Signal(range(port.MEMORY_SAMPLES + 1)), Signal(30)
        left = Signal(range(port.SAMPLES_A_WORD + 1))
        m.d.comb += write.addr.eq(filled), write.data.eq(codes)
        with m.If(self.clear):
            m.d.sync += filled.eq(0), self.check.eq(0), left.eq(0)
        with m.Elif(self.load):
            m.d.sync += codes.eq(self.word), left.eq(port.SAMPLES_A_WORD)
            m.d.sync += self.check.eq(self.check.rotate_left(1) + self.word)
        with m.Elif((left != 0) & (filled != port.MEMORY_SAMPLES)):
            m.d.comb += write.en.eq(1)
            m.d.sync += codes.eq(codes >> port.SAMPLE_BITS), left.eq(left - 1)
            m.d.sync += filled.eq(filled + 1)
        return m


class Accumulator(Elaboratable):
    """A sample is a function of its time and channel, so a window can be read again and again.

    One accumulator, at a sample a cycle, thus does the work of a real chip's many.
    """

    def __init__(self, source: Value, memory: SampleMemory) -> None:
        self.sum = SUM.flip().create()
        self._kind = source[:2]
        self._columns_log2 = source[port.COLUMNS_SHIFT :][:3]
        self._last = source[port.LAST_SHIFT :]
        self._read = memory.read

    def elaborate(self, platform: object) -> Module:
        m, job = Module(), self.sum
        time, window_time, left = Signal(16), Signal(16), Signal.like(job.samples)
        with m.If(left != 0):
            m.d.sync += left.eq(left - 1), time.eq(time + 1)
            with m.If(time == self._last):
                m.d.sync += time.eq(0)
        with m.If(job.rewind):
            m.d.sync += time.eq(window_time)
        with m.If(job.advance):
            m.d.sync += window_time.eq(time)

        # Bit k: the pipeline's stage k + 1 holds a sample.
        filled, product = Signal(_STAGES + 2), Signal(signed(14))
        m.d.sync += filled.eq(Cat(left != 0, filled))
        m.d.sync += product.eq(self._count(m, time) * job.weight)
        m.d.sync += job.done.eq(filled[-1] & ~filled[-2])
        with m.If(filled[-4]):
            m.d.sync += job.index.eq(job.index + 1)
        with m.If(filled[-1]):
            m.d.sync += job.total.eq(job.total + product)
        with m.If(job.start):
            m.d.sync += left.eq(job.samples), job.index.eq(0), job.total.eq(0)
        return m

    def _count(self, m: Module, time: Value) -> Value:
        """The signed sample, `_STAGES` + 1 cycles later."""
        channel = other = self.sum.channel
        for stage, key in enumerate(port.ROUND_KEYS):
            if stage == _STAGES - 1:
                columns = self._columns_log2
                m.d.comb += self._read.addr.eq(time << columns | channel & ~(-1 << columns))
            later, other_later = Signal(16, name=f"time_{stage}"), Signal(16, name=f"mix_{stage}")
            m.d.sync += later.eq(time)
            with m.If(self._kind == Source.RANDOM):
                mixed = (time.rotate_right(7) + other)[:16] ^ key
                rotated = (other | Cat([0] * 16)).rotate_left(2)
                m.d.sync += later.eq(mixed), other_later.eq(rotated ^ mixed)
            time, other = later, other_later
        code = Signal(port.SAMPLE_BITS)
        with m.Switch(self._kind):
            with m.Case(Source.COUNTER):
                m.d.sync += code.eq(time + channel * port.COUNTER_STRIDE)
            with m.Case(Source.RANDOM):
                m.d.sync += code.eq(time)
            with m.Default():
                m.d.sync += code.eq(self._read.data)
        return Cat(code[:-1], ~code[-1]).as_signed()
