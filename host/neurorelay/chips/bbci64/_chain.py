"""The recording chain's digital loops, in exact integers: delta encoding, and the canceller.

Both drive one DAC, whose output is taken off the input ahead of the amplifier (section IV).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ._converter import (
    ADC_MAX,
    ADC_MIN,
    COUNTS_A_STEP,
    DAC_MAX,
    DAC_MIN,
    FINE_CODES,
    LEVELS,
    SATURATION_COUNTS,
    STEP_SHIFT,
    adc_codes,
)
from .registers import STIMULATORS, TAPS

_HALF_STEP = COUNTS_A_STEP // 2
_SETTLING_PULSES = 16
_BASELINE_COUNTS = 64  # while a table plays, the baseline moves by one for this much of error
# Plain lists, since the loops go sample by sample.
_CODE_OF = adc_codes(np.arange(-SATURATION_COUNTS, SATURATION_COUNTS + 1)).tolist()
_LEVEL_OF = LEVELS.tolist()

Codes = tuple[NDArray[np.int32], NDArray[np.int32]]
"""The tracking loop's, and the ADC's."""


@dataclass(frozen=True)
class CancellerSetup:
    columns: tuple[int, ...]
    taps: int
    shift: int


@dataclass
class _Table:
    """One stimulator's artifact on one channel (section IV-C)."""

    taps: list[int] = field(default_factory=lambda: [0] * TAPS)
    settling: int = _SETTLING_PULSES
    """For this many more pulses a tap takes its whole error, unshifted."""


class _Canceller:
    """One channel's four tables."""

    def __init__(self, shift: int) -> None:
        self.tables = [_Table() for _ in range(STIMULATORS)]
        self.baseline = 0
        """The output as it was before the pulse: what the taps steer it back to."""
        self._shift = shift

    def output(self, playing: list[tuple[int, int]]) -> int:
        return _clip(sum(self.tables[stimulator].taps[tap] for stimulator, tap in playing))

    def learn(self, playing: list[tuple[int, int]], error: int, saturated: bool) -> None:
        """LMS on an impulse. Tables that overlap share the error, or they would overshoot."""
        sharing = (len(playing) - 1).bit_length()
        for stimulator, tap in playing:
            table = self.tables[stimulator]
            if saturated:
                table.settling = _SETTLING_PULSES
            elif not tap and table.settling:
                table.settling -= 1
            shift = STEP_SHIFT + sharing + (0 if table.settling else self._shift)
            change = (abs(error) + (1 << shift - 1) - 1) >> shift  # a tie goes toward zero
            if table.settling and not change and stimulator == playing[0][0]:
                change = int(abs(error) > _HALF_STEP)  # the last step cannot be shared
            table.taps[tap] = _clip(table.taps[tap] + (change if error > 0 else -change))


class Chain:
    """Gives the same codes however its input is cut into pieces."""

    def __init__(self, setup: CancellerSetup) -> None:
        self._setup = setup
        self.cancellers = {column: _Canceller(setup.shift) for column in setup.columns}
        self._next_taps = [setup.taps] * STIMULATORS
        self._tracking: NDArray[np.int32] | None = None

    def convert(self, counts: NDArray[np.int32], began: NDArray[np.uint8]) -> Codes:
        """The input as (samples, channels), and a bit for each stimulator whose pulse begins."""
        nearest = ((counts + _HALF_STEP) >> STEP_SHIFT).clip(DAC_MIN, DAC_MAX)
        if self._tracking is None:  # the loop has been running since long before
            self._tracking = nearest[0]
            for column, canceller in self.cancellers.items():
                canceller.baseline = int(counts[0, column])
        # While the ADC reads exactly, each DAC code is simply the one nearest the sample before.
        dac = np.vstack([self._tracking, nearest])
        adc = counts - (dac[:-1] << STEP_SHIFT)
        stepwise = set(np.flatnonzero((np.abs(adc) > FINE_CODES).any(axis=0)).tolist())
        playing = self._playing(began)
        for column, canceller in self.cancellers.items():
            if any(playing):
                stepwise.add(column)
            elif column not in stepwise:
                canceller.baseline = int(counts[-1, column])
        for column in stepwise:
            dac[:, column], adc[:, column] = _run(
                counts[:, column].tolist(),
                int(dac[0, column]),
                self.cancellers.get(column),
                playing,
            )
        self._tracking = dac[-1]
        return dac[:-1], adc

    def _playing(self, began: NDArray[np.uint8]) -> list[list[tuple[int, int]]]:
        """For each sample, the stimulators whose tables are being read out, with their taps."""
        playing: list[list[tuple[int, int]]] = [[] for _ in began]
        for stimulator in range(STIMULATORS):
            onsets = [-self._next_taps[stimulator], *np.flatnonzero(began >> stimulator & 1)]
            for onset, following in zip(onsets, [*onsets[1:], len(began)], strict=True):
                for sample in range(max(onset, 0), min(onset + self._setup.taps, following)):
                    playing[sample].append((stimulator, int(sample - onset)))
            self._next_taps[stimulator] = len(began) - int(onsets[-1])
        return playing


def _run(
    counts: list[int],
    tracking: int,
    canceller: _Canceller | None,
    playing: Sequence[list[tuple[int, int]]],
) -> tuple[list[int], list[int]]:
    """One channel's DAC codes, with the one that comes next, and its ADC codes."""
    dac, adc = [], []
    for count, taps in zip(counts, playing, strict=True):
        cancelling = canceller.output(taps) if canceller and taps else 0
        applied = _clip(tracking + cancelling)
        tracking = applied - cancelling  # the loop has only what the canceller leaves of the DAC
        dac.append(tracking)
        rest = min(max(count - (applied << STEP_SHIFT), -SATURATION_COUNTS), SATURATION_COUNTS)
        code = _CODE_OF[rest + SATURATION_COUNTS]
        level = _LEVEL_OF[code - ADC_MIN]
        output = (tracking << STEP_SHIFT) + level
        if canceller and taps and code in (ADC_MIN, ADC_MAX):
            canceller.learn(taps, level, saturated=True)  # and the loop does not chase the artifact
        else:
            tracking = _clip((output + _HALF_STEP) >> STEP_SHIFT)
            if canceller and taps:
                error = output - canceller.baseline
                canceller.learn(taps, error, saturated=False)
                canceller.baseline += int(error / _BASELINE_COUNTS)
            elif canceller:
                canceller.baseline = output
        adc.append(code)
    return [*dac, tracking], adc


def _clip(code: int) -> int:
    return DAC_MIN if code < DAC_MIN else DAC_MAX if code > DAC_MAX else code
