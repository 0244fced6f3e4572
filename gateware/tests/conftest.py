"""The gateware in Amaranth's simulator, driven and watched through its pins alone."""

import collections
import functools

import numpy as np
import pytest

_SCK_CYCLES = 4  # of each level


class Simulation:
    """Its time passes only while it is asked something."""

    def __init__(self, clock_hz):
        from amaranth import Cat, Module, Signal
        from amaranth.sim import Simulator

        from neurorelay_gateware._chip import FpgaChip

        self.clock_hz, self.cycles, self.changes = clock_hz, 0, []
        self._jobs = collections.deque()
        m = Module()
        m.submodules.chip = self._chip = chip = FpgaChip(clock_hz)
        self._pins = Signal(3)
        m.d.comb += self._pins.eq(Cat(chip.line.data, chip.line.clock, chip.line.sync))
        self._simulator = Simulator(m)
        self._simulator.add_clock(1e-6)
        self._simulator.add_testbench(self._serve)

    def transfer(self, sent):
        return self._do(lambda context: self._transfer(context, sent))

    def run(self, seconds):
        """The pins' changes since the last write: their cycles, and data + 2 clock + 4 sync."""
        self._do(lambda context: self._wait(context, round(seconds * self.clock_hz)))
        return np.array(self.changes).reshape(-1, 2).T

    def _do(self, job):
        results = []
        self._jobs.append((job, results))
        while not results:
            self._simulator.advance()
        return results[0]

    async def _serve(self, context):
        while True:
            if self._jobs:
                job, results = self._jobs.popleft()
                results.append(await job(context))
            await self._wait(context, 1)

    async def _wait(self, context, cycles):
        for _ in range(cycles):
            *_, levels = await context.tick().sample(self._pins)
            self.cycles += 1
            if levels != (self.changes[-1][1] if self.changes else 0):
                self.changes.append((self.cycles, levels))

    async def _transfer(self, context, sent):
        spi, received = self._chip.spi, []
        context.set(spi.cs, 0)
        for bit in np.unpackbits(np.frombuffer(sent, np.uint8)):
            context.set(spi.mosi, int(bit))
            await self._wait(context, _SCK_CYCLES)
            received.append(context.get(spi.miso))
            context.set(spi.sck, 1)
            await self._wait(context, _SCK_CYCLES)
            context.set(spi.sck, 0)
        context.set(spi.cs, 1)
        await self._wait(context, 2 * _SCK_CYCLES)
        if sent[0] & 0x80:
            self.changes.clear()
        return np.packbits(received).tobytes()


@pytest.fixture(scope="session")
def simulate():
    """One for each clock: compiling takes a second, and choosing a chip resets it anyway."""
    pytest.importorskip("amaranth")
    return functools.cache(Simulation)
