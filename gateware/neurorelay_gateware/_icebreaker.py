"""The chip on an iCEBreaker: its clock, and its pins on PMOD 1A."""

from amaranth import ClockDomain, Elaboratable, Instance, Module, Signal
from amaranth.build import Attrs, Pins, Resource, Subsignal
from amaranth.lib import io
from amaranth.lib.cdc import ResetSynchronizer
from amaranth_boards.icebreaker import ICEBreakerPlatform

from ._chip import CLOCK_HZ, FpgaChip

PMOD_PINS = {"cs": 1, "mosi": 2, "miso": 3, "sck": 4, "data": 7, "clock": 8, "sync": 9}
_INPUTS = ("cs", "mosi", "sck")

# 12 MHz x 64 is 768 MHz, within the oscillator's 533 to 1,066; a 32nd of that is the clock.
_PLL = {"DIVR": 0, "DIVF": 63, "DIVQ": 5, "FILTER_RANGE": 1, "FEEDBACK_PATH": "SIMPLE"}
_WAKING_CYCLES = 1024  # block RAM reads as zeros for some microseconds after configuration


def platform() -> ICEBreakerPlatform:
    board = ICEBreakerPlatform()
    pins = [
        Subsignal(
            name,
            Pins(str(pin), dir="i" if name in _INPUTS else "o", conn=("pmod", 0)),
            Attrs(IO_STANDARD="SB_LVCMOS", PULLUP=int(name == "cs")),
        )
        for name, pin in PMOD_PINS.items()
    ]
    board.add_resources([Resource("chip", 0, *pins)])
    return board


class Top(Elaboratable):
    def elaborate(self, platform: ICEBreakerPlatform) -> Module:
        m = Module()
        m.domains.sync = sync = ClockDomain()
        m.domains.waking = waking = ClockDomain(local=True)
        locked, waited = Signal(), Signal(range(_WAKING_CYCLES + 1))
        m.submodules.pll = Instance(
            "SB_PLL40_PAD",
            **{f"p_{name}": value for name, value in _PLL.items()},
            i_PACKAGEPIN=platform.request("clk12", dir="-").io,
            i_RESETB=1,
            i_BYPASS=0,
            o_PLLOUTGLOBAL=sync.clk,
            o_LOCK=locked,
        )
        platform.add_clock_constraint(sync.clk, CLOCK_HZ)
        m.submodules.lock = ResetSynchronizer(~locked, domain="waking")
        m.d.comb += waking.clk.eq(sync.clk), sync.rst.eq(~waited[-1])
        with m.If(~waited[-1]):
            m.d.waking += waited.eq(waited + 1)

        m.submodules.chip = chip = FpgaChip()
        ports = platform.request("chip", dir=dict.fromkeys(PMOD_PINS, "-"))
        for name in PMOD_PINS:
            signal = getattr(chip.spi if hasattr(chip.spi, name) else chip.line, name)
            pad = io.Buffer("i" if name in _INPUTS else "o", getattr(ports, name))
            m.submodules[name] = pad
            m.d.comb += signal.eq(pad.i) if name in _INPUTS else pad.o.eq(signal)
        return m
