"""What an emulated front end shows only on a bench: under a signal source, or with a defect.

An ordinary recording pays for none of this.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..signals.stimulus import Stimulus, waveform_uv
from ._defects import Defect
from .specification import tone_peak_uv

if TYPE_CHECKING:
    from .front_end import Design

Samples = NDArray[np.float64]
_OVERLOAD = 2.0  # times full scale
_MOST_TABULATED_BITS = 12


@dataclass(frozen=True)
class Flaws:
    """A healthy chip's second-order figures. The defaults are chosen, not published."""

    cmrr_db: float = 70.0
    psrr_db: float = 60.0
    input_ohm: float = 20e6
    crosstalk_db: float = -50.0
    """From each neighbour in number."""
    thd_db: float = -70.0
    """A third harmonic, at `tone_peak_uv`."""
    recovery_s: float = 0.005
    """How long the amplifier stays at its rail after an overload."""
    edge_lsb_rms: float = 0.05
    """How far the converter's thresholds are out of place."""


_NONE = Flaws(math.inf, math.inf, math.inf, -math.inf, -math.inf, 0.0, 0.0)


@dataclass
class Bench:
    """What is done to an emulated chip. The stimulus may change at any time."""

    defects: tuple[Defect, ...] = ()
    stimulus: Stimulus | None = None

    def planted(self, kind: str, healthy: float, channels: int) -> Samples:
        """A value a channel: the defect's where one of this kind is planted."""
        values = np.full(channels, float(healthy))
        for defect in self.defects:
            if defect.kind == kind:
                values[list(defect.channels or range(channels))] = defect.value
        return values


class Stages:
    """The flaws ahead of the amplifiers and after them. Only the channels `on` are amplified."""

    def __init__(
        self, design: "Design", channels: int, seed: int, bench: Bench, on: list[int] | None = None
    ) -> None:
        self._on = kept = slice(None) if on is None else on
        self.stimulus = bench.stimulus
        flaws = design.flaws if self.stimulus else _NONE
        self._design, self._defects, self._done = design, bench.defects, 0

        def each(kind: str, healthy: float) -> Samples:
            return bench.planted(kind, healthy, channels)

        self._leak = {
            "common": 10 ** (-each("cmrr", flaws.cmrr_db) / 20),
            "supply": 10 ** (-each("psrr", flaws.psrr_db) / 20),
        }
        self._input_ohm = each("impedance", flaws.input_ohm)
        self._coupling = 10 ** (each("crosstalk", flaws.crosstalk_db) / 20)
        self._gain = each("gain", 1)[kept] / design.uv_per_count
        self._dead = np.isnan(each("dead", 0)[kept])
        self._half = 1 << design.bits - 1
        # x - a x³ turns a sine of peak A into A - 3aA³/4, with a third harmonic of aA³/4.
        thd = 10 ** (each("distortion", flaws.thd_db)[kept] / 20)
        tone = tone_peak_uv(self._half * design.uv_per_count) / design.uv_per_count
        self._cubic = 4 * thd / (1 + 3 * thd) / tone**2
        self._crest = 1 / np.sqrt(3 * np.maximum(self._cubic, 1e-30))
        hold_ms = each("recovery", flaws.recovery_s * 1e3)[kept]
        self._hold = np.rint(hold_ms / 1e3 * design.rate_hz)
        self._overloaded_at, self._rail = np.full_like(hold_ms, -np.inf), np.zeros_like(hold_ms)
        self._edges = None
        if design.bits <= _MOST_TABULATED_BITS:
            self._edges = self._misplaced_edges(flaws.edge_lsb_rms, each("dnl", 0), seed)[kept]

    def before(self, input_uv: Samples) -> Samples:
        """From the electrodes to the amplifiers' inputs. It may change its argument."""
        stimulus = self.stimulus
        if stimulus and stimulus.series_ohm:
            input_uv /= 1 + stimulus.series_ohm / self._input_ohm
        for defect in self._defects:
            _miswire(input_uv, defect)
        steps_uv = np.diff(input_uv, axis=1)
        input_uv[:, :-1] += steps_uv * self._coupling[:-1]
        input_uv[:, 1:] -= steps_uv * self._coupling[1:]
        if stimulus and stimulus.into in self._leak:
            ripple_uv = waveform_uv(stimulus, self._design.rate_hz, self._done, len(input_uv))
            input_uv += ripple_uv[:, None] * self._leak[stimulus.into]
        return input_uv[:, self._on]

    def after(self, amplified_uv: Samples) -> Samples:
        """To counts, which are yet to be rounded and clipped."""
        counts = self._saturate(amplified_uv * self._gain)
        self._done += len(counts)
        np.clip(counts, -self._crest, self._crest, out=counts)
        counts -= self._cubic * counts * counts * counts
        if self._edges is not None:
            counts = self._convert(counts, self._edges)
        counts[:, self._dead] = 0
        return counts

    def _saturate(self, counts: Samples) -> Samples:
        over = np.abs(counts) > _OVERLOAD * self._half
        if not over.any() and (self._overloaded_at + self._hold < self._done).all():
            return counts
        rows = np.arange(len(counts))[:, None]
        last = np.maximum.accumulate(np.where(over, rows, -1), axis=0)
        at = np.where(last < 0, self._overloaded_at, self._done + last)
        rail = np.where(last < 0, self._rail, np.take_along_axis(counts, last, axis=0))
        self._overloaded_at, self._rail = at[-1], rail[-1]
        return np.where(self._done + rows <= at + self._hold, rail, counts)

    def _misplaced_edges(self, lsb_rms: float, widened_lsb: Samples, seed: int) -> Samples:
        """(channels, codes + 1): how far each code's lower threshold lies above its place."""
        shape = len(widened_lsb), 2 * self._half + 1
        edges = lsb_rms * np.random.default_rng([seed, 1]).standard_normal(shape)
        code = self._half * 3 // 2
        edges[:, code] -= widened_lsb / 2
        edges[:, code + 1] += widened_lsb / 2
        return edges

    def _convert(self, counts: Samples, edges: Samples) -> Samples:
        codes = np.clip(np.rint(counts), -self._half, self._half - 1)
        index = codes.astype(np.intp) + (self._half + edges.shape[1] * np.arange(len(edges)))
        counts -= codes
        return codes + (counts > 0.5 + edges.take(index + 1)) - (counts < edges.take(index) - 0.5)


def _miswire(input_uv: Samples, defect: Defect) -> None:
    channels = list(defect.channels or range(input_uv.shape[1]))
    if defect.partner is not None:
        pair = [channels[0], defect.partner]
        both_uv = input_uv[:, pair]
        swapped = defect.kind == "swapped"
        input_uv[:, pair] = both_uv[:, ::-1] if swapped else both_uv.mean(axis=1, keepdims=True)
    elif defect.kind == "shorted":
        input_uv[:, channels] = 0
