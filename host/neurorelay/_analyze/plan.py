"""What is to be looked for in a recording, on which channels, and why the rest is skipped."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from .._detectors.model import has_detector
from .._errors import SettingError
from ..analysis._bands import Band, amplitude_kernel, checked_band, phase_kernel
from ..analysis.walsh import WINDOW_SAMPLES
from ..chips.base import Chip
from ..chips.trained import Trained
from ..recording import Recording

SPIKES, COUPLING, SEIZURES = ANALYSES = ("spikes", "coupling", "seizures")
_LEAST_SPIKE_RATE_HZ = 7000
_SPIKE_CENTRE_HZ = 1000
_AMPLITUDE_BANDS = ((30.0, 80.0), (30.0, 50.0))  # the first that the recording carries
_PASSED_SHARE = 0.8  # of half the rate, by a front end's low-pass
_LONGEST_WINDOW_S = 60
_PIECE_S = 60

Piece = tuple[int, int]
"""Samples, from and to. It stands for the windows that begin in it."""


@dataclass(frozen=True)
class Options:
    find: tuple[str, ...] = ANALYSES
    model: str | None = None
    """A seizure detector's file, in place of the recording's own."""
    spike_threshold: float = 5.0
    phase_band: Band = (4.0, 8.0)
    amplitude_band: Band | None = None
    window_s: float = 10.0

    def __post_init__(self) -> None:
        if not self.find or set(self.find) - set(ANALYSES):
            raise SettingError(
                f"cannot find '{','.join(self.find)}'; choose from {', '.join(ANALYSES)}"
            )
        if not 0 < self.spike_threshold < math.inf:
            raise SettingError(
                f"a spike threshold of {self.spike_threshold:g} counts sigmas; give one above 0"
            )
        if not 1 <= self.window_s <= _LONGEST_WINDOW_S:
            raise SettingError(
                f"cannot use windows of {self.window_s:g} s; give 1 to {_LONGEST_WINDOW_S} s"
            )
        for band in (self.phase_band, self.amplitude_band):
            if band is not None and not (len(band) == 2 and 0 < band[0] < band[1] < math.inf):
                raise SettingError(f"{band} is no band; give a low and a higher edge, in hertz")


@dataclass
class Plan:
    """It follows from the recording's settings and the options alone."""

    options: Options
    window_samples: int
    tables: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    spike_columns: list[int] = field(default_factory=list)
    coupling_columns: list[int] = field(default_factory=list)
    amplitude_band: Band | None = None
    detecting: Chip | None = None
    """The chip with the seizure detector as its model."""

    def pieces(self, recording: Recording) -> list[Piece]:
        step = self.window_samples * max(1, round(_PIECE_S / self.options.window_s))
        return list(itertools.pairwise([*range(0, recording.samples, step), recording.samples]))


def make_plan(recording: Recording, options: Options) -> Plan:
    plan = Plan(options, round(options.window_s * recording.rate_hz))
    planners = {SPIKES: _plan_spikes, COUPLING: _plan_coupling, SEIZURES: _plan_seizures}
    for name, planner in planners.items():
        if name in options.find and (reason := planner(recording._chip, plan)):
            plan.skipped.append(f"{name}: {reason}")
    return plan


def _plan_spikes(chip: Chip, plan: Plan) -> str | None:
    if not chip.sends_spikes:
        if chip.rate_hz < _LEAST_SPIKE_RATE_HZ:
            return f"they need {_LEAST_SPIKE_RATE_HZ} S/s or more, and this has {chip.rate_hz:g}"
        if (lowpass_hz := _corner_hz(chip, "lowpass_hz", math.inf)) < _SPIKE_CENTRE_HZ:
            return f"the chip's low-pass at {lowpass_hz:g} Hz removed them"
        plan.spike_columns = list(range(len(chip.channels)))
    plan.tables.append(SPIKES)
    return None


def _plan_coupling(chip: Chip, plan: Plan) -> str | None:
    if chip.sends_spikes:
        return "the chip sent spikes, not samples"
    phase_band, band = plan.options.phase_band, plan.options.amplitude_band
    if (highpass_hz := _corner_hz(chip, "highpass_hz", 0)) > phase_band[1]:
        return f"the chip's high-pass at {highpass_hz:g} Hz removed the phase band"
    carried_hz = measured_hz(chip)
    usual = (each for each in _AMPLITUDE_BANDS if each[1] <= _PASSED_SHARE * max(carried_hz))
    band = band or next(usual, None)
    if not band or band[1] >= max(carried_hz):
        low, high = band or _AMPLITUDE_BANDS[-1]
        return (
            f"the recording carries 0-{max(carried_hz):g} Hz, which is too little for an amplitude "
            f"band of {low:g}-{high:g} Hz"
        )
    if (least := least_coupling_samples(chip.rate_hz, phase_band, band)) > plan.window_samples:
        raise SettingError(
            f"windows of {plan.options.window_s:g} s are too short for these bands; "
            f"give {math.ceil(least / chip.rate_hz)} s or more"
        )
    plan.amplitude_band = band
    plan.coupling_columns = [column for column, top in enumerate(carried_hz) if band[1] < top]
    plan.tables += [COUPLING] + ["plv"] * (len(plan.coupling_columns) > 1)
    lacking = [
        channel for channel, top in zip(chip.channels, carried_hz, strict=True) if band[1] >= top
    ]
    if lacking:
        return f"on channels {', '.join(map(str, lacking))}, whose sums do not carry both bands"
    return None


def _plan_seizures(chip: Chip, plan: Plan) -> str | None:
    if plan.options.model:
        chip = type(chip)(chip.settings, Trained.load(plan.options.model))
        if not has_detector(chip):
            raise SettingError(
                f"{plan.options.model} is no seizure detector; give one from "
                "`neurorelay train seizures`"
            )
    elif not chip.walsh_rows:
        return "the detectors work on Walsh sums, and this recording has none"
    elif not has_detector(chip):
        return "it was recorded with no detector; give --model from `neurorelay train seizures`"
    plan.detecting = chip
    plan.tables.append(SEIZURES)
    return None


def least_coupling_samples(rate_hz: float, phase_band: Band, amplitude_band: Band) -> int:
    """The longer filter, and four cycles to measure over."""
    slow, fast = (checked_band(band, rate_hz) for band in (phase_band, amplitude_band))
    taps = max(len(phase_kernel(rate_hz, slow)), len(amplitude_kernel(rate_hz, fast, slow)))
    return taps + math.ceil(4 * rate_hz / slow[0])


def _corner_hz(chip: Chip, key: str, otherwise: float) -> float:
    value = chip.settings.get(key)
    return value if isinstance(value, int | float) else otherwise


def measured_hz(chip: Chip) -> list[float]:
    """For each column, up to where it was measured. Beyond that a recovered one is guesswork."""
    if chip.walsh_rows:
        sums = [min(set(range(len(rows) + 1)) - set(rows)) for rows in chip.walsh_rows]
        shares = iter(np.divide(sums, WINDOW_SAMPLES).tolist())
    else:
        blank = np.zeros((1, chip.capture.frame_bytes), np.uint8)
        shares = itertools.repeat(chip.measurements(blank).shape[2] / chip.samples_per_frame)
    return [chip.rate_hz / 2 * (next(shares) if flag else 1) for flag in chip.recovered]
