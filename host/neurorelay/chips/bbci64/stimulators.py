"""The four H-bridge stimulators: their registers, 0x40 to 0x7F, and their emulator.

The firmware has its own copy of this map, and alone writes to it. Beside a stimulator it passes on
only five-byte transfers in SPI mode 0, at up to 4 MHz. The chip's emulator sets
`self.stimulators = Stimulators()`, and calls `pulses` once in each call of its `frames`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..base import Register
from ..model import StimulatorBank

COUNT = 4
SIGNATURE = 0x5714_B401
STEP_UA = 10
MAX_CODE = 200
COMPLIANCE_V = 11.0

_ID, _STOP, _START, _STATUS, _DELAYS, _TRAINS = 0x40, 0x41, 0x42, 0x43, 0x48, 0x50
_TRAIN_WORDS = 12
_IDLE_RATE_HZ = 2000  # the sample clock goes on while no frames are sent
_PARTS = 8  # of a step, in each of which the current is taken to be steady

REGISTERS = {
    "stim_id": Register(_ID, writable=False, reset=SIGNATURE),
    "stim_status": Register(_STATUS, writable=False),
}
"""Those that a host has any use for. Status: bits 0-3 busy, 4-7 out of compliance, 8 enabled."""


class Load(NamedTuple):
    """An electrode pair: the tissue's resistance in series with the interfaces' capacitance."""

    resistance_ohm: float = 5000.0  # as on the paper's bench, Fig. 13
    capacitance_f: float = 220e-9


@dataclass(frozen=True)
class Pulse:
    """What an electrode received, from the start of a sample to the end of the discharge."""

    stimulator: int
    sample: int
    edges_us: NDArray[np.float64]
    current_ua: NDArray[np.float64]
    """Steady between each two edges. Cathodic current is negative."""
    voltage_v: NDArray[np.float64]
    """Across the load, at the end of each of those intervals."""
    out_of_compliance: bool
    """Whether the supply fell short, so that less current flowed than was set."""


class _Shape(NamedTuple):
    first_ua: tuple[int, ...]
    second_ua: tuple[int, ...]
    first_us: int
    second_us: int
    gap_us: int
    discharge_us: int


class _Delivery(NamedTuple):
    edges_us: NDArray[np.float64]
    current_ua: NDArray[np.float64]
    voltage_v: NDArray[np.float64]
    out_of_compliance: bool
    left_v: float
    facts: dict[str, object]


@dataclass
class _Train:
    shape: _Shape
    period_s: float
    left: int
    due_s: float


class Stimulators(StimulatorBank):
    """A pulse starts at the first sample that is a whole period after the last one's start.

    So no sample rate makes a train faster than it was set. A train is latched as it starts. A stop,
    or a fall of the enable pin, ends it for good, but a pulse under way keeps its second phase.
    """

    def __init__(self, loads: tuple[Load, ...] = (Load(),) * COUNT) -> None:
        super().__init__()
        self.loads = loads
        self._words: dict[int, int] = {}
        self._trains: dict[int, _Train] = {}
        self._left = [(0.0, 0.0)] * COUNT  # volts on each electrode after its last pulse, and when
        self._out_of_compliance = 0
        self._now_s = 0.0
        self._span_s: tuple[float, float] | None = None
        self._enabled_until_s = -math.inf

    def pulses(self, first: int, count: int, rate_hz: float) -> list[Pulse]:
        """Those that start in these samples, in order. Each is given once, and may outlast them."""
        start_s, stop_s = self._span_s or (self._now_s, self._now_s + count / rate_hz)
        self._span_s = None
        return self._run(first, count, start_s, (stop_s - start_s) / max(1, count), rate_hz)

    def place_frames(self, start_s: float, stop_s: float) -> None:
        self._span_s = start_s, stop_s

    def run_unrecorded(self, until_s: float) -> None:
        first = math.ceil(self._now_s * _IDLE_RATE_HZ)
        count = math.ceil(until_s * _IDLE_RATE_HZ) - first
        if count > 0:
            self._run(None, count, first / _IDLE_RATE_HZ, 1 / _IDLE_RATE_HZ, _IDLE_RATE_HZ)

    def enable(self, now_s: float, until_s: float) -> None:
        if self._enabled_until_s < now_s:
            self._trains.clear()
        self._enabled_until_s = until_s

    def lose_power(self) -> None:
        self._words.clear()
        self._trains.clear()
        self._out_of_compliance = 0

    def read(self, address: int) -> int:
        if address == _STATUS:
            busy = sum(1 << number for number in self._trains)
            return busy | self._out_of_compliance << 4 | self._is_enabled << 8
        return SIGNATURE if address == _ID else self._words.get(address, 0)

    def write(self, address: int, value: int) -> None:
        self.observe("stimulator write", self._now_s, address=address, value=value)
        if address not in (_START, _STOP):
            self._words[address] = value
            return
        for number in (number for number in range(COUNT) if value >> number & 1):
            if address == _STOP:
                self._trains.pop(number, None)
            elif self._is_enabled and number not in self._trains:
                self._trains[number] = self._latch(number)
                self._out_of_compliance &= ~(1 << number)

    @property
    def _is_enabled(self) -> bool:
        return self._now_s < self._enabled_until_s

    def _latch(self, number: int) -> _Train:
        base = _TRAINS + _TRAIN_WORDS * number
        phases, pauses, period_us, form, *tables = map(self.read, range(base, base + _TRAIN_WORDS))
        codes = b"".join(word.to_bytes(4, "big") for word in tables)
        step_ua = STEP_UA if form >> 8 & 1 else -STEP_UA
        first = tuple(min(code, MAX_CODE) * step_ua for code in codes[: (form >> 4 & 15) + 1])
        second = tuple(min(code, MAX_CODE) * -step_ua for code in codes[16 : (form & 15) + 17])
        shape = _Shape(first, second, *divmod(phases, 1 << 16), *divmod(pauses, 1 << 16))
        period_s = max(period_us, sum(shape[2:]), 1) * 1e-6
        return _Train(shape, period_s, form >> 12, self._now_s + self.read(_DELAYS + number) * 1e-6)

    def _run(
        self, first: int | None, count: int, start_s: float, sample_s: float, rate_hz: float
    ) -> list[Pulse]:
        pulses = []
        for number, train in list(self._trains.items()):
            while (index := max(0, math.ceil((train.due_s - start_s) / sample_s - 1e-4))) < count:
                at_s = start_s + index * sample_s
                if not train.left or at_s >= self._enabled_until_s:
                    del self._trains[number]  # it was busy for its last pulse's period too
                    break
                sample = None if first is None else first + index
                delivery = self._deliver(number, train.shape, at_s, sample)
                pulses.append(Pulse(number, sample or 0, *delivery[:4]))
                train.left -= 1
                train.due_s = at_s + train.period_s * sample_s * rate_hz  # by the chip's clock
        self._now_s = start_s + count * sample_s
        if not self._is_enabled:
            self._trains.clear()
        return sorted(pulses, key=lambda pulse: pulse.sample)

    def _deliver(self, number: int, shape: _Shape, at_s: float, sample: int | None) -> _Delivery:
        load, (left_v, since_s) = self.loads[number], self._left[number]
        # Between pulses the bridge holds both sides at ground (section III-C).
        left_v *= math.exp(-max(0.0, at_s - since_s) / (load.resistance_ohm * load.capacitance_f))
        delivery = _drive(shape, load, round(left_v, 4))
        self._left[number] = delivery.left_v, at_s + delivery.edges_us[-1] * 1e-6
        self._out_of_compliance |= delivery.out_of_compliance << number
        self.observe("stimulus", at_s, stimulator=number, sample=sample, **delivery.facts)
        return delivery


@lru_cache(maxsize=256)
def _drive(shape: _Shape, load: Load, held_v: float) -> _Delivery:
    """One pulse into a load whose capacitance holds that voltage."""
    ohm, farad = load
    rows: list[tuple[float, float, float]] = []  # microseconds, microamperes, volts
    charges_nc, fell_short = [], False
    phases = (
        (shape.first_ua, shape.first_us, shape.gap_us),
        (shape.second_ua, shape.second_us, 0),
    )
    for steps_ua, phase_us, gap_us in phases:
        part_us, before_v = phase_us / len(steps_ua) / _PARTS, held_v
        part_ohm = part_us * 1e-6 / farad
        for set_ua in np.repeat(steps_ua, _PARTS).tolist():
            room_v = max(0.0, COMPLIANCE_V - math.copysign(1, set_ua) * held_v)
            most_ua = room_v / (ohm + part_ohm) * 1e6
            fell_short |= abs(set_ua) > most_ua
            current_ua = math.copysign(min(abs(set_ua), most_ua), set_ua)
            held_v += current_ua * 1e-6 * part_ohm
            rows.append((part_us, current_ua, held_v + current_ua * 1e-6 * ohm))
        charges_nc.append((held_v - before_v) * farad * 1e9)
        rows.append((gap_us, 0.0, held_v))
    facts = {
        "peak_ua": max(abs(row[1]) for row in rows),
        "charges_nc": charges_nc,
        "driven_us": shape.first_us + shape.second_us,
        "length_us": shape.first_us + shape.gap_us + shape.second_us,
        "out_of_compliance": fell_short,
    }
    part_us = shape.discharge_us / _PARTS
    for _ in range(_PARTS if part_us else 0):
        drop_v = -held_v * math.expm1(-part_us * 1e-6 / (ohm * farad))
        held_v -= drop_v
        rows.append((part_us, -drop_v * farad / part_us * 1e12, 0.0))
    lengths_us, currents_ua, volts = np.array([row for row in rows if row[0]] or [(0, 0, 0)]).T
    edges_us = np.concatenate([[0.0], np.cumsum(lengths_us)])
    return _Delivery(edges_us, currents_ua, volts, fell_short, held_v, facts)
