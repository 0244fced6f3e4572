"""cht16: each channel's window of 64 samples, raw or as eight Walsh sums."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib.memory import Memory

from neurorelay.analysis.walsh import WINDOW_SAMPLES
from neurorelay.chips.cht16 import registers as reg
from neurorelay.chips.cht16.frames import CHT_BITS, RAW_BITS, SUM_BITS, ZERO_CODE
from neurorelay_protocol.messages import LineCode

from ._core import Core
from ._line import TICKS_A_BIT
from ._spi import Bus, field

_TABLE = {name: each for name, each in reg.REGISTERS.items() if name.startswith("rows_")}
_TABLE_ADDRESS = min(each.address for each in _TABLE.values())
_SPARE_BITS = CHT_BITS - reg.ROWS * SUM_BITS
_WORD_BITS = 32  # frames are filled up to whole words, and at an odd rate to pairs of them


class Cht16(Core):
    identity = reg.IDENTITY

    def __init__(self, bus: Bus, frames: Value, clock_hz: int) -> None:
        others = {name: each for name, each in reg.REGISTERS.items() if name not in _TABLE}
        super().__init__(bus, frames, clock_hz, others)
        self._table = Memory(shape=32, depth=len(_TABLE), init=[r.reset for r in _TABLE.values()])
        self._rows = self._table.read_port()

    def control(self, m: Module) -> None:
        bus, bank = self.bus, self.bank
        m.submodules.table = self._table
        write, read = self._table.write_port(), self._table.read_port()
        m.d.comb += write.addr.eq(bus.address), read.addr.eq(bus.address), write.data.eq(bus.value)
        with m.If(bus.address[5:] == _TABLE_ADDRESS >> 5):
            m.d.comb += write.en.eq(bus.write), self.answer.eq(read.data)
        rate = bank["rate"]
        in_range = (rate[15:] == 0) & (rate[:15] >= reg.MIN_RATE_HZ)
        in_range &= rate[:15] <= reg.MAX_RATE_HZ
        running = field(bank["control"], reg.RUN) & bank["enable"][: reg.CHANNELS].any() & in_range
        m.d.comb += self.runs.eq(running & ~bank.written("rate", "enable", "compress"))

    def frame(self, m: Module) -> None:
        job, bits = self.sum, self.bits
        channel, value, at = Signal(4), Signal(6), Signal(5)
        enabled = self.bank["enable"][: reg.CHANNELS].bit_select(channel, 1)
        compressed = self.bank["compress"][: reg.CHANNELS].bit_select(channel, 1)
        rate = self.bank["rate"][:15]
        is_sum, word = Signal(), Signal(SUM_BITS + _SPARE_BITS)
        frame_bits, used_bits, sent_bits = Signal(14), Signal(14), Signal(14)
        m.d.comb += bits.code.eq(LineCode.CLOCKED), bits.modulus.eq(self.clock_hz)
        m.d.comb += job.channel.eq(channel), job.samples.eq(Mux(is_sum, WINDOW_SAMPLES, 1))
        m.d.comb += job.weight.eq(Mux(self._walsh_sign(m, channel, value) & is_sum, -1, 1))
        m.d.comb += bits.first.eq(sent_bits == 0)
        with m.If(bits.valid & bits.ready):
            m.d.sync += sent_bits.eq(sent_bits + 1)
        last_value = value == Mux(is_sum, reg.ROWS - 1, WINDOW_SAMPLES - 1)

        with m.FSM():
            with m.State("measure"):
                with m.If(enabled):
                    m.d.sync += used_bits.eq(used_bits + Mux(compressed, CHT_BITS, RAW_BITS))
                m.d.sync += channel.eq(channel + 1)
                with m.If(channel.all()):
                    m.next = "pace"
            with m.State("pace"):  # the bit rate, by repeated addition
                with m.If((frame_bits < used_bits) | (rate[0] & field(frame_bits, _WORD_BITS))):
                    ticks = rate * (TICKS_A_BIT * _WORD_BITS // WINDOW_SAMPLES)
                    m.d.sync += frame_bits.eq(frame_bits + _WORD_BITS)
                    m.d.sync += bits.step.eq(bits.step + ticks)
                with m.Else():
                    m.next = "channel"
            with m.State("channel"):
                m.d.sync += is_sum.eq(compressed), value.eq(0)
                m.next = "next"
                with m.If(enabled):
                    m.next = "ask"
            with m.State("ask"):
                m.d.comb += job.start.eq(1), job.rewind.eq(is_sum | (value == 0))
                m.next = "take"
            with m.State("take"), m.If(job.done):
                with m.If(~is_sum):
                    m.d.sync += word.eq(job.total ^ ZERO_CODE), at.eq(reg.SAMPLE_BITS - 1)
                with m.Elif(last_value):
                    m.d.sync += word.eq(job.total << _SPARE_BITS), at.eq(len(word) - 1)
                with m.Else():
                    m.d.sync += word.eq(job.total), at.eq(SUM_BITS - 1)
                m.next = "send"
            with m.State("send"), m.If(self.send(m, word, at)):
                m.d.sync += value.eq(value + 1)
                m.next = "ask"
                with m.If(last_value):
                    m.next = "next"
            with m.State("next"):
                m.d.sync += channel.eq(channel + 1)
                m.next = "channel"
                with m.If(channel.all()):
                    m.next = "fill"
            with m.State("fill"):
                with m.If(sent_bits == frame_bits):
                    m.d.comb += job.advance.eq(1)
                    m.d.sync += sent_bits.eq(0)
                    m.next = "channel"
                with m.Else():
                    m.d.comb += bits.valid.eq(1)

    def _walsh_sign(self, m: Module, channel: Value, value: Value) -> Value:
        """Sequency k is the Hadamard row whose number is k's Gray code, reversed."""
        m.d.comb += self._rows.addr.eq(Cat(value[2], channel))
        row, index, negative = Signal(6), Signal(6), Signal()
        m.d.sync += row.eq(self._rows.data.word_select(value[:2] ^ Const(3), 8))
        m.d.sync += index.eq(self.sum.index)
        m.d.sync += negative.eq(((row ^ row >> 1)[::-1] & index).xor())
        return negative
