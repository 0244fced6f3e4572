"""cs16: raw samples or a loaded matrix's measurements, in checked and whitened PWM frames."""

from fractions import Fraction

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC
from amaranth.lib.memory import Memory

from neurorelay.chips.cs16 import link
from neurorelay.chips.cs16 import registers as reg
from neurorelay.chips.cs16.decoder import WHITENING
from neurorelay_protocol.messages import LineCode

from ._core import Core
from ._line import TICKS_A_BIT
from ._spi import Bus, field

_DIVIDER_BITS = 16


class Cs16(Core):
    identity = reg.IDENTITY

    def __init__(self, bus: Bus, frames: Value, clock_hz: int) -> None:
        super().__init__(bus, frames, clock_hz, reg.REGISTERS)
        self._matrix = Memory(shape=32, depth=reg.MATRIX_WORDS, init=[])
        self._entries = self._matrix.read_port()
        self._matrix_check = self.bank["matrix_check"] = Signal(32)
        self._ratio_log2 = self.bank["control"][reg.RATIO_SHIFT :][:3]
        self._high_resolution = field(self.bank["control"], reg.HIGH_RESOLUTION)

    def control(self, m: Module) -> None:
        bank = self.bank
        has_matrix = (self._ratio_log2 == 0) | field(bank["control"], reg.LOADED)
        running = field(bank["control"], reg.RUN) & bank["enable"][: reg.CHANNELS].any()
        running &= has_matrix & (self._ratio_log2 < len(reg.RATIOS))
        running &= bank["link_divider"][:_DIVIDER_BITS] >= link.LEAST_DIVIDER
        changes = bank.written("control", "enable", "sample_divider", "link_divider")
        m.d.comb += self.runs.eq(running & ~changes)
        self._load_matrix(m)

    def _load_matrix(self, m: Module) -> None:
        """The check follows the words as they come, so they must come in order from address 0."""
        m.submodules.matrix = self._matrix
        m.submodules.check = check = CRC32_ISO_HDLC(8).create()
        write, address = self._matrix.write_port(), self.bank["matrix_address"]
        left = Signal(range(5))
        m.d.comb += write.addr.eq(address), write.data.eq(self.bus.value)
        m.d.comb += self._matrix_check.eq(check.crc), check.valid.eq(left != 0)
        m.d.comb += check.data.eq(self.bank["matrix_data"].word_select((left - 1)[:2], 8))
        with m.If(self.bank.written("matrix_data")):
            m.d.comb += write.en.eq(1), check.start.eq(write.addr == 0)
            m.d.sync += address.eq(write.addr + 1), left.eq(4)
        with m.Elif(left != 0):
            m.d.sync += left.eq(left - 1)

    def frame(self, m: Module) -> None:
        job, bits = self.sum, self.bits
        channel, value, at = Signal(4), Signal(6), Signal(5, init=31)
        raw = self._ratio_log2 == 0
        window, top_bit, window_ticks = self._format(m)
        m.d.comb += job.channel.eq(channel), job.samples.eq(Mux(raw, 1, window))
        m.d.comb += job.weight.eq(Mux(raw, 1, self._entry(m, value)))

        # Every word after the counter is whitened, and counter and values are checked.
        counter, key, word = Signal(32), Signal(32), Signal(32, init=link.PREAMBLE)
        place, ticks = Signal(5), Signal.like(window_ticks)
        whitened, checked = Signal(), Signal()
        plain = word.bit_select(at, 1)
        m.submodules.check = check = CRC32_ISO_HDLC(8).create()
        m.d.sync += check.valid.eq(0)
        with m.If(bits.valid & bits.ready):
            m.d.sync += place.eq(place + 1), check.data.eq(Cat(plain, check.data))
            m.d.sync += check.valid.eq(checked & place[:3].all())
            m.d.sync += ticks.eq(ticks + self.bank["link_divider"][:_DIVIDER_BITS])

        with m.FSM():
            with m.State("preamble"):
                m.d.comb += bits.first.eq(at == 31), check.start.eq(1)
                with m.If(self.send(m, word, at)):
                    m.d.sync += word.eq(counter), checked.eq(1)
                    m.next = "counter"
            with m.State("counter"), m.If(self.send(m, word, at)):
                m.d.sync += whitened.eq(1)
                m.next = "channel"
            with m.State("channel"):
                m.d.sync += value.eq(0)
                m.next = "next"
                with m.If(self.bank["enable"][: reg.CHANNELS].bit_select(channel, 1)):
                    m.next = "ask"
            with m.State("ask"):
                m.d.comb += job.start.eq(1), job.rewind.eq(~raw | (value == 0))
                m.next = "take"
            with m.State("take"), m.If(job.done):
                m.d.sync += word.eq(job.total), at.eq(top_bit)
                m.next = "saturate"
            with m.State("saturate"):  # only a whole window of -512 times -1 is too large, by one
                with m.If(plain & ~word[-1]):
                    m.d.sync += word.eq(~word)
                m.next = "send"
            with m.State("send"), m.If(self.send(m, word, at)):
                m.d.sync += value.eq(value + 1)
                m.next = "ask"
                with m.If(Mux(raw, value.all(), value[:4].all())):
                    m.next = "next"
            with m.State("next"):
                m.d.sync += channel.eq(channel + 1)
                m.next = "channel"
                with m.If(channel.all()):
                    m.next = "close"
            with m.State("close"):
                m.d.sync += word.eq(check.crc), at.eq(31), checked.eq(0)
                m.next = "check"
            with m.State("check"), m.If(self.send(m, word, at)):
                m.d.sync += word.eq(0)
                m.next = "fill"
            with m.State("fill"):
                with m.If(ticks >= window_ticks):
                    m.d.comb += job.advance.eq(1)
                    m.d.sync += counter.eq(counter + 1), key.eq(key + WHITENING), whitened.eq(0)
                    m.d.sync += word.eq(link.PREAMBLE), ticks.eq(0), place.eq(0)
                    m.next = "preamble"
                with m.Else():
                    m.next = "pad"
            with m.State("pad"):
                m.d.comb += bits.valid.eq(1)
                with m.If(bits.ready):
                    m.next = "fill"
        m.d.comb += bits.bit.eq(plain ^ whitened & key.bit_select(~place, 1))

    def _format(self, m: Module) -> tuple[Value, Value, Value]:
        """Sets the rate. Gives a window's samples, a value's top bit, a window's carrier ticks."""
        bits, bank = self.bits, self.bank
        rate = Fraction(TICKS_A_BIT * reg.CARRIER_HZ, self.clock_hz)
        m.d.comb += bits.code.eq(LineCode.PWM), bits.step.eq(rate.numerator)
        m.d.sync += bits.modulus.eq(bank["link_divider"][:_DIVIDER_BITS] * rate.denominator)
        window, top_bit, window_ticks = Signal(9), Signal(5), Signal(_DIVIDER_BITS + 9)
        with m.Switch(self._ratio_log2):
            for index, ratio in enumerate(reg.RATIOS):
                simple, fine = (link.Format(1, ratio, each) for each in (False, True))
                with m.Case(index):
                    top = Mux(self._high_resolution, fine.value_bits - 1, simple.value_bits - 1)
                    ticks = bank["sample_divider"][:_DIVIDER_BITS] << simple.window.bit_length() - 1
                    m.d.sync += window.eq(simple.window), top_bit.eq(top), window_ticks.eq(ticks)
        return window, top_bit, window_ticks

    def _entry(self, m: Module, row: Value) -> Value:
        """Held to what the chip's multiplier can do: ±1, or ±7 eighths."""
        m.d.comb += self._entries.addr.eq(Cat(row[3], self.sum.index))
        nibble, entry = Signal(signed(4)), Signal(signed(4))
        m.d.comb += nibble.eq(self._entries.data.word_select(row[:3] ^ Const(7), 4))
        with m.If(self._high_resolution):
            m.d.sync += entry.eq(Mux(nibble == -8, -reg.EIGHTHS, nibble))
        with m.Else():
            m.d.sync += entry.eq(Mux(nibble[-1], -1, nibble.any()))
        return entry
