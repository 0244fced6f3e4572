"""From the wires' levels to bits, in any line code."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from .._errors import SettingError
from ..chips.base import Capture
from .capture import BIT, UNKNOWN, Levels

LEAST_SAMPLES_A_BIT = 4
_RATE_TOLERANCE = 0.125
_SURVEYED_ROWS = 1 << 14
_STEADY_CYCLES = (0.55, 1.45)  # a missed or extra edge falls outside, and sampling jitter inside
_SILENT_CYCLES = 8


class Bits(NamedTuple):
    times_s: NDArray[np.float64]
    data: NDArray[np.bool_]
    opens: NDArray[np.bool_]
    """Sync has just risen."""
    broken: NDArray[np.bool_]
    """It does not follow on from the bit before, or a level was unknown."""
    after_silence: NDArray[np.bool_]


def require_sample_rate(rate_hz: float, stream: Capture, about: str = "") -> None:
    least_hz = LEAST_SAMPLES_A_BIT * stream.bit_rate_hz
    if rate_hz < least_hz * 0.98:
        raise _undersampled(rate_hz, stream, about)


def _undersampled(rate_hz: float, stream: Capture, about: str) -> SettingError:
    return SettingError(
        f"the capture is undersampled: it has {about}{rate_hz / 1e6:.3g} MS/s for "
        f"{stream.bit_rate_hz / 1e6:.4g} Mb/s; capture again at "
        f"{LEAST_SAMPLES_A_BIT * stream.bit_rate_hz / 1e6:.4g} MS/s or more"
    )


class Receiver:
    """It surveys the capture's start for the bit time, and for where the data is steady."""

    def __init__(self, pieces: Iterable[Levels], stream: Capture, rate_is_known: bool) -> None:
        self._stream = stream
        self._edge_wire = "data" if stream.line_code == LineCode.PWM else "clock"
        self._cycle_bits = 2 if stream.line_code == LineCode.DDR else 1
        rest, start = iter(pieces), Levels(np.zeros(0), np.zeros(0, np.uint8))
        for piece in rest:
            start = _joined(start, piece)
            if len(start.times_s) >= _SURVEYED_ROWS:
                break
        self._pieces = chain([start], rest)
        rises_s = start.times_s[self._edges(start.levels, rising_only=True)]
        cycles_s = np.diff(rises_s)
        if len(cycles_s) < 8 or not np.median(cycles_s):
            raise SettingError(
                f"the {self._edge_wire} wire hardly changes; check that the chip was running, "
                f"that --wire {self._edge_wire}=NAME is right, and the analyser's sample rate"
            )
        steady_s = cycles_s[np.abs(cycles_s / np.median(cycles_s) - 1) < 0.45]
        self.bit_s = float(steady_s.mean() if len(steady_s) else cycles_s.mean()) / self._cycle_bits
        if not rate_is_known:
            self._check_sampling(start, cycles_s)
        self._check_rate()
        self._delay_s = self._delay(start, rises_s) * self.bit_s
        self._last_cycle_s, self._last_sync, self._last_unknown = -np.inf, False, False

    def __iter__(self) -> Iterator[Bits]:
        rows = Levels(np.zeros(0), np.zeros(0, np.uint8))
        for piece in self._pieces:
            rows = _joined(rows, piece)
            edges = self._edges(rows.levels, self._cycle_bits == 1)
            ready = rows.times_s[edges] + self._delay_s < rows.times_s[-1]
            if ready.any():
                yield self._read(rows, edges[ready])
            kept_from = -1 if ready.all() else edges[~ready][0] - 1
            rows = Levels(rows.times_s[kept_from:], rows.levels[kept_from:])

    def _edges(self, levels: NDArray[np.uint8], rising_only: bool) -> NDArray[np.intp]:
        high = levels & BIT[self._edge_wire] != 0
        return 1 + np.flatnonzero(high[1:] > high[:-1] if rising_only else high[1:] != high[:-1])

    def _read(self, rows: Levels, edges: NDArray[np.intp]) -> Bits:
        times_s = rows.times_s[edges]
        seen = rows.levels[np.searchsorted(rows.times_s, times_s + self._delay_s, "right") - 1]
        rising = rows.levels[edges] & BIT[self._edge_wire] != 0
        opens, broken, silent = np.zeros((3, len(edges)), np.bool_)
        rises_s = np.append(self._last_cycle_s, times_s[rising])
        cycles = np.diff(rises_s) / (self._cycle_bits * self.bit_s)
        broken[rising] = (cycles < _STEADY_CYCLES[0]) | (cycles > _STEADY_CYCLES[1])
        silent[rising] = cycles > _SILENT_CYCLES
        unknown = np.append(self._last_unknown, seen & UNKNOWN != 0)
        sync = np.append(self._last_sync, seen[rising] & BIT["sync"] != 0)
        opens[rising] = sync[1:] > sync[:-1]
        self._last_cycle_s, self._last_sync, self._last_unknown = rises_s[-1], sync[-1], unknown[-1]
        broken |= unknown[1:] | unknown[:-1]
        return Bits(times_s, seen & BIT["data"] != 0, opens, broken, silent)

    def _delay(self, rows: Levels, rises_s: NDArray[np.float64]) -> float:
        """In bits after the edge: none, unless the chip changes its data with that edge."""
        if self._stream.line_code == LineCode.PWM:
            return 0.5
        changed = (rows.levels[1:] ^ rows.levels[:-1]) & (BIT["data"] | BIT["sync"]) != 0
        changes_s = rows.times_s[1:][changed]
        since_s = changes_s - rises_s[np.searchsorted(rises_s, changes_s, "right") - 1]
        return 0.45 if np.cos(2 * np.pi * since_s / self.bit_s).sum() > 0 else 0.0

    def _check_sampling(self, rows: Levels, cycles_s: NDArray[np.float64]) -> None:
        """Where a file does not say its rate, the steps between its changes show the grid.

        A simulator's even edges show none, and are as good as a fast analyser's.
        """
        steps_s = np.unique(np.diff(rows.times_s[1:][np.diff(rows.levels) != 0]))
        nominal_s = 1 / self._stream.bit_rate_hz
        apart_s = np.diff(steps_s, prepend=0)
        grid_s = apart_s[apart_s > 0.02 * min(nominal_s, self.bit_s)].min(initial=steps_s[-1])
        is_even = np.mean(np.abs(cycles_s / np.median(cycles_s) - 1) < 0.02) > 0.99
        if not is_even:
            require_sample_rate(1 / grid_s, self._stream, "about ")
        elif grid_s > 0.75 * self.bit_s:
            raise _undersampled(1 / grid_s, self._stream, "about ")

    def _check_rate(self) -> None:
        if abs(1 / self.bit_s / self._stream.bit_rate_hz - 1) > _RATE_TOLERANCE:
            raise SettingError(
                f"the capture carries {1e-6 / self.bit_s:.4g} Mb/s, and these settings give "
                f"{self._stream.bit_rate_hz / 1e6:.4g}; check --chip, --set and --wire, and that "
                f"the analyser took {LEAST_SAMPLES_A_BIT} samples a bit or more"
            )


def _joined(first: Levels, second: Levels) -> Levels:
    return Levels(np.append(first.times_s, second.times_s), np.append(first.levels, second.levels))
