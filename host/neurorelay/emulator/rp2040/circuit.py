"""What is wired to the RP2040's outputs: the chip's SPI port and clock input, and the probes."""

import math

from ...chips._polled import Timing
from ..world import World
from .processor import CYCLES_PER_S, Report
from .wiring import Wiring

_PROBED = ("trigger", "led")
_MEASURED_RISES = 8
_NS_PER_CYCLE = 1e9 / CYCLES_PER_S


class Circuit:
    """The state of one boot."""

    def __init__(self, world: World, wiring: Wiring) -> None:
        self._world = world
        self._wiring = wiring
        self._levels = 0
        self._sent = b""
        self._slip_cycles = 0
        self._polled_at: dict[int, int] = {}  # the cycle at which each command was last sent
        self._periods: set[int] = set()
        self._rises = self._last_rise = 0
        world.supplied_clock_hz = 0.0
        world.set_enable(world.clock.now_s, world.clock.now_s)

    def set_pins(self, time_s: float, levels: int) -> None:
        changed, self._levels = levels ^ self._levels, levels
        if changed & levels & self._wiring.mask("cs"):
            if self._world.chip.polled:
                self._world.chip.polled.now_s = time_s
                self._polled_at, self._periods = {}, set()
            if self._sent:
                self._world.chip.deselect(self._sent)
            self._sent = b""
        if pin := changed & self._wiring.mask("enable"):
            self._world.set_enable(time_s, math.inf if levels & pin else time_s)
        if pin := changed & self._wiring.mask("power"):
            self._world.power_chip(bool(levels & pin), time_s)
        if self._world.card and (pin := changed & self._wiring.mask("card_cs")):
            self._world.card.select(not levels & pin)
        for name in _PROBED:
            if pin := changed & self._wiring.mask(name):
                self._world.observations.add(name, time_s, level=int(bool(levels & pin)))

    def exchange(self, block: int, word: int, mode: int, spi_pins: int) -> int:
        """The answer to a byte on SPI. The chip hears it only where everything is set right."""
        chip, wiring = self._world.chip, self._wiring
        connected = block == wiring.spi_block and not wiring.mask("sck", "mosi") & ~spi_pins
        if not connected or self._levels & wiring.mask("cs") or mode != chip.spi_mode:
            return 0
        answer = chip._exchange(self._sent, word & 0xFF)
        self._sent += bytes([word & 0xFF])
        return answer if spi_pins & wiring.mask("miso") else 0

    def receive(self, transfers: list[list[int]]) -> None:
        """What PIO has sent to a polled chip."""
        port = self._world.chip.polled
        for cycle, bits, command, *intervals in transfers:
            assert port
            port.now_s = cycle / CYCLES_PER_S
            timing = Timing._make([_NS_PER_CYCLE * cycles for cycles in intervals])
            port.receive(command, bits + self._slip_cycles, timing)
            self._slip_cycles = 0
            period = cycle - self._polled_at.get(command, cycle)
            self._polled_at[command] = cycle
            if period and period not in self._periods:
                self._periods.add(period)
                self._world.observations.add("polling period", port.now_s, cycles=period)

    def answer(self, transfers: list[list[int]]) -> list[int]:
        self.receive(transfers)
        port, answers = self._world.chip.polled, []
        assert port
        for word in port.coming():
            cycles, answer = self._world.disturb_transfer(port.now_s or 0.0, word)
            self._slip_cycles += cycles
            answers.append(answer)
        return answers

    def ask_card(self, time_s: float, word: int, mode: int, spi_pins: int, hz: float) -> int:
        card, wiring = self._world.card, self._wiring
        if not card or mode or wiring.mask("card_sck", "card_mosi", "card_miso") & ~spi_pins:
            return 0xFF
        card.clock_hz = hz
        return card.exchange(bytes([word & 0xFF]), time_s)[0]

    def measure_clock(self, report: Report) -> None:
        """Over several periods, since a fractional divider makes single ones uneven."""
        rises = report.clock_rises - self._rises
        silent_s = (report.now - report.last_clock_rise) / CYCLES_PER_S
        if rises >= _MEASURED_RISES:
            cycles = report.last_clock_rise - self._last_rise
            self._world.supplied_clock_hz = rises * CYCLES_PER_S / cycles
            self._rises, self._last_rise = report.clock_rises, report.last_clock_rise
        if silent_s * (self._world.supplied_clock_hz or 0) > 2:
            self._world.supplied_clock_hz = 0.0
