"""Each sample's UTC: from the chip's frames to the board's clock, and on through `ClockFit`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..chips.base import Chip
from .clock_fit import ClockFit, ClockPair
from .clock_track import DRIFT, Floats
from .index import CLOCK_ROW, RunIndex, RunKey
from .log import Log
from .stamps import TOLERANCE_US, Stretch

_STAMP_BOUND_US = 2 * TOLERANCE_US + 2  # a stretch may end at a stamp that is off another's line
_UNMEASURED_RATE_ERROR = 0.125
_PROBES = 256
_MAX_UTC_S = 9.2e9  # either side of 1970, in 64 bits of nanoseconds


class Times(NamedTuple):
    """When samples began on the chip's wires. Where UTC is unknown: NaT, and infinity."""

    utc: NDArray[np.datetime64]
    uncertainty_s: Floats
    """A bound, not a standard deviation."""


@dataclass(frozen=True)
class _Run:
    boot: int
    first_sample: int
    gap_bound: int
    frames: Floats
    """The frames between which the board's time is straight."""
    times_us: Floats
    doubts_us: Floats
    """What a gap before each of them adds to the bound."""
    period_us: float
    period_error: float

    def board_us(self, frames: Floats) -> tuple[Floats, Floats]:
        """The board's times of these frames, and bounds on their errors."""
        inside = np.clip(frames, self.frames[0], self.frames[-1])
        beyond_us = (frames - inside) * self.period_us
        after = np.searchsorted(self.frames, inside)
        bounds_us = self.doubts_us[after] * (self.frames[after] != inside) + _STAMP_BOUND_US
        times_us = np.interp(inside, self.frames, self.times_us) + beyond_us
        return times_us, bounds_us + np.abs(beyond_us) * self.period_error


class SampleTimes:
    """Made from the files' indexes alone. Times are seconds since `fit.origin_ns`."""

    def __init__(self, log: Log, chip: Chip, samples: int) -> None:
        self._nominal_hz = chip.rate_hz
        self._window = chip.samples_per_frame
        self._samples = samples
        self._runs: list[_Run] = []
        for file in log.files:
            if any(run.pieces and not run.stretches for run in file.runs.values()):
                file.rescan()  # its index is from before they held times
        pairs: list[ClockPair] = []
        for key, run in log.descriptions().items():
            shares = [file.runs[key] for file in log.files if key in file.runs]
            pairs += _pairs(key, shares)
            if stretches := sorted({each for share in shares for each in share.stretches}):
                shape = _shape(stretches, 1e6 / chip.capture.frame_rate_hz)
                self._runs.append(_Run(key.boot, run.first_sample, run.gap_bound, *shape))
        self.fit = ClockFit(pairs)

    def times(self, start: int, stop: int) -> Times:
        seconds, bounds_s = self.seconds(np.arange(start, stop))
        bounds_s[np.abs(seconds) + self.fit.origin_ns * 1e-9 > _MAX_UTC_S] = np.inf
        known = np.isfinite(bounds_s)
        utc_ns = self.fit.origin_ns + np.rint(np.where(known, seconds, 0) * 1e9).astype(np.int64)
        return Times(np.where(known, utc_ns.view("M8[ns]"), np.datetime64("NaT", "ns")), bounds_s)

    def seconds(self, samples: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """The times of samples in rising order, and bounds on their errors."""
        seconds, bounds_s = np.full(len(samples), np.nan), np.full(len(samples), np.inf)
        cuts = np.searchsorted(samples, [run.first_sample * self._window for run in self._runs[1:]])
        for at, (start, stop) in enumerate(zip([0, *cuts], [*cuts, len(samples)], strict=True)):
            if self._runs and start < stop and self._runs[at].boot in self.fit:
                seconds[start:stop], bounds_s[start:stop] = self._in_run(at, samples[start:stop])
        return seconds, bounds_s

    def samples_at(self, first_frame: int, frames: Floats, times_us: Floats) -> NDArray[np.int64]:
        """The samples under way at these times of the board's, each in that frame of one run."""
        run = next((each for each in self._runs if each.first_sample == first_frame), None)
        if run:
            elapsed = (times_us - run.board_us(frames)[0]) / run.period_us
            frames = frames + np.clip(elapsed, 0, 1)
        return first_frame * self._window + np.floor(frames * self._window).astype(np.int64)

    def knots(self) -> NDArray[np.int64]:
        """Samples with a known UTC, between which time is as good as straight."""
        knots = [np.linspace(0, self._samples - 1, 2)]
        for run in self._runs:
            if run.boot in self.fit:
                fitted = np.interp(self.fit.knots_us(run.boot), run.times_us, run.frames)
                knots += [(run.first_sample + at) * self._window for at in (run.frames, fitted)]
        samples = np.unique(np.concatenate(knots).astype(np.int64))
        samples = samples[(samples >= 0) & (samples < self._samples)]
        return samples[np.isfinite(self.seconds(samples)[1])]

    def measured_rate(self) -> tuple[float, float] | None:
        """The chip's rate by the host's clock, and a bound on its relative error."""
        frames = span_s = doubt_s = 0.0
        for run in self._runs:
            if run.boot in self.fit:
                ends_s, bounds_s = self._at_frames(run, run.frames[[0, -1]])
                frames += run.frames[-1] - run.frames[0]
                span_s += ends_s[1] - ends_s[0]
                doubt_s += bounds_s.sum() + run.doubts_us.sum() * 1e-6
        samples = frames * self._window
        return (float(samples / span_s), float(doubt_s / span_s)) if span_s > doubt_s else None

    def facts(self) -> dict[str, Any]:
        """For `info`."""
        rate_hz, error = self.measured_rate() or (None, 0.0)
        probes = np.linspace(0, max(0, self._samples - 1), _PROBES).astype(np.int64)
        bounds_s = self.seconds(np.union1d(self.knots(), probes))[1]
        known_s = bounds_s[np.isfinite(bounds_s)]
        return {
            "measured_rate_hz": rate_hz,
            "drift_ppm": rate_hz and (rate_hz / self._nominal_hz - 1) * 1e6,
            "drift_uncertainty_ppm": rate_hz and error * 1e6,
            "time_uncertainty_s": float(known_s.max()) if len(known_s) else None,
            "clock_steps": [
                {"sample": self._sample_at(step.boot, step.time_us), "size_s": step.size_s}
                for step in self.fit.steps
            ],
        }

    def _sample_at(self, boot: int, time_us: int) -> int | None:
        runs = [run for run in self._runs if run.boot == boot]
        for run in [each for each in runs if each.times_us[0] <= time_us][-1:] or runs[:1]:
            frame = run.first_sample + np.interp(time_us, run.times_us, run.frames)
            return int(frame * self._window)
        return None

    def _at_frames(self, run: _Run, frames: Floats) -> tuple[Floats, Floats]:
        times_us, bounds_us = run.board_us(frames)
        seconds, bounds_s = self.fit.seconds(run.boot, times_us)
        return seconds, bounds_s + bounds_us * 1e-6

    def _in_run(self, at: int, samples: NDArray[np.int64]) -> tuple[Floats, Floats]:
        run, following = self._runs[at], self._runs[at + 1 : at + 2]
        frames = (samples - run.first_sample * self._window) / self._window
        seconds, bounds_s = self._at_frames(run, frames)
        between = frames >= run.frames[-1] + 1
        if following and following[0].boot in self.fit and between.any():
            # Spread evenly up to the next run, so that time never runs backward.
            [after] = following
            ends = [self._at_frames(run, run.frames[-1:]), self._at_frames(after, np.zeros(1))]
            ends_s, end_bounds_s = np.concatenate(ends, axis=1)
            places = [run.frames[-1], after.first_sample - run.first_sample]
            seconds[between] = np.interp(frames[between], places, ends_s)
            bounds_s[between] = end_bounds_s.max() + (after.gap_bound + 1) * run.period_us * 1e-6
        return seconds, bounds_s


def _pairs(key: RunKey, shares: list[RunIndex]) -> Iterator[ClockPair]:
    for share in shares:
        for row in CLOCK_ROW.iter_unpack(share.clocks):
            yield ClockPair(key.boot, key.run, *row)


def _shape(
    stretches: list[Stretch], nominal_us: float
) -> tuple[Floats, Floats, Floats, float, float]:
    """The fields of a `_Run`, from `frames` on."""
    first, first_us, last, last_us, stop = np.array(stretches, np.float64).T
    period_us, error = _period(last - first, last_us - first_us)
    if not period_us:
        period_us, error = _period(np.diff(first), np.diff(first_us))
    period_us = period_us or nominal_us
    reach = np.maximum.accumulate(stop)
    # A block's last frame has no stamp. Before a gap it needs one, since the chip may have paused.
    before_gap = (stop == reach) & (reach < np.append(first[1:], np.inf))
    own_us = np.where(last > first, (last_us - first_us) / np.maximum(last - first, 1), period_us)
    end, end_us = (stop - 1)[before_gap], (last_us + (stop - 1 - last) * own_us)[before_gap]
    frames, at = np.unique(np.concatenate([first, last, end]), return_index=True)
    times_us = np.concatenate([first_us, last_us, end_us])[at]
    unexplained_us = np.abs(np.diff(times_us) - np.diff(frames) * period_us)
    doubts_us = np.append(0.0, unexplained_us * np.isin(frames[:-1], end))
    return frames, times_us, doubts_us, period_us, error


def _period(frames: Floats, spans_us: Floats) -> tuple[float, float]:
    """A frame's length and its relative error; 0 where these spans do not tell."""
    if frames.sum() <= 0 or spans_us.sum() <= 0:
        return 0.0, _UNMEASURED_RATE_ERROR
    return spans_us.sum() / frames.sum(), DRIFT + 2 * np.count_nonzero(frames) / spans_us.sum()
