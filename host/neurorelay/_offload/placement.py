"""Lays the runs that no recorder saw on a recording's time line, each with a true bound."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from typing import NamedTuple

from .._timing import FrameClock
from ..recording import RunDescription
from ..recording.clock_fit import ClockFit
from ..recording.timeline import LINK, RESET
from .holdings import RunHoldings

# Between a run's last frame on the card and the board's next boot lie what it had not written (a
# second, and a busy card's half), the watchdog's 4 s or the pause after a crash, and the boot ROM.
_LONGEST_RESTART_S = 6.0
_LONGEST_BOOT_US = 60_000_000
_PROMPT_RESTARTS = ("watchdog", "crash")


@dataclass
class Run:
    description: RunDescription
    frames: int
    held: RunHoldings


class _Range(NamedTuple):
    """The least and the most that a number of samples can be."""

    least: float
    most: float

    @classmethod
    def around(cls, middle: float, bound: float) -> "_Range":
        return cls(middle - bound, middle + bound)

    @property
    def middle(self) -> int:
        return round(self.least if math.isinf(self.most) else (self.least + self.most) / 2)


def place(runs: list[Run], rate_hz: float) -> list[RunDescription]:
    """The runs' descriptions, in the order given. A recorder's move only to make room."""
    return _Placer(runs, rate_hz).placed()


class _Placer:
    def __init__(self, runs: list[Run], rate_hz: float) -> None:
        self._runs = runs
        self._rate_hz = rate_hz
        self._fit = ClockFit(pair for run in runs for pair in run.held.pairs)
        self._gaps = [self._gap_by_board(*pair) for pair in pairwise(runs)]
        """Gap n follows run n."""
        self._lengths = [max(1, gap.middle) for gap in self._gaps]

    def placed(self) -> list[RunDescription]:
        runs = self._runs
        timed = [at for at, run in enumerate(runs) if self._utc_ns(run) is not None]
        for first, last in pairwise(timed):
            self._share(first, last, self._distance_by_clock(runs[first], runs[last]))
        recorded = [at for at, run in enumerate(runs) if not run.description.from_card]
        for first, last in pairwise(recorded):
            earlier, later = runs[first].description, runs[last].description
            bound = later.gap_bound if later.recorder_bound is None else later.recorder_bound
            distance = later.first_sample - earlier.first_sample
            self._share(first, last, _Range.around(distance, bound))
        descriptions = [runs[0].description]
        for at, run in enumerate(runs[1:]):
            descriptions.append(self._after(descriptions[-1], at, run.description))
        if not descriptions[0].from_card:
            start_time = descriptions[0].start_time
        else:
            start_time = self._start_time(descriptions, timed)
        return [replace(each, start_time=start_time) for each in descriptions]

    def _after(self, before: RunDescription, at: int, old: RunDescription) -> RunDescription:
        gap, length = self._gaps[at], self._lengths[at]
        end = before.first_sample + self._runs[at].frames
        if not (before.from_card or old.from_card):
            moved = before.first_sample - self._runs[at].description.first_sample
            if old.first_sample + moved >= end + bool(old.gap_cause):
                gap_start = None if old.gap_start is None else old.gap_start + moved
                return replace(old, first_sample=old.first_sample + moved, gap_start=gap_start)
        is_known = math.isfinite(gap.most)
        bound = math.ceil(max(1, length - gap.least, gap.most - length)) if is_known else 0
        recorder_bound = old.gap_bound if old.recorder_bound is None else old.recorder_bound
        return replace(
            old,
            first_sample=end + length,
            gap_start=end,
            gap_cause=RESET if old.boot != before.boot else old.gap_cause or LINK,
            gap_bound=bound,
            gap_unknown=not is_known,
            recorder_bound=None if old.from_card else recorder_bound,
        )

    def _share(self, first: int, last: int, distance: _Range) -> None:
        """Fit the gaps between two runs to the distance from the one's start to the other's."""
        frames = sum(run.frames for run in self._runs[first:last])
        total = _Range(distance.least - frames, distance.most - frames)
        short = max(0, last - first - total.middle)  # each gap takes a sample, so that it shows
        total = _Range(total.least + short, total.most + short)
        gaps = self._gaps[first:last]
        if sum(gap.least for gap in gaps) > total.most or sum(g.most for g in gaps) < total.least:
            gaps = [_Range(0, math.inf)] * len(gaps)  # a measurement outranks an assumption
        gaps = [_narrowed(gaps, at, total) for at in range(len(gaps))]
        spare = total.middle - sum(gap.least for gap in gaps)
        width = sum(gap.most - gap.least for gap in gaps) or 1
        lengths = [max(1, round(g.least + spare * (g.most - g.least) / width)) for g in gaps]
        widest = lengths.index(max(lengths))
        lengths[widest] = max(1, lengths[widest] + total.middle - sum(lengths))
        self._gaps[first:last], self._lengths[first:last] = gaps, lengths

    def _gap_by_board(self, before: Run, after: Run) -> _Range:
        """What the board alone can tell of the gap between two runs."""
        old, new = before.description, after.description
        if not (before.held.stamps and after.held.stamps):
            return _Range(0, math.inf)
        start_us, doubt_us = self._start_us(after)
        clock = self._frame_clock(before)
        if old.boot == new.boot:
            frames, bound = clock.frames_in((start_us - clock.board_us) * 1000, doubt_us * 1000)
            return _Range.around(clock.frame + frames - before.frames, bound)
        cause = new.board.get("reset_cause")
        # Ticks run on through a soft reset, and need not start from 0 on every kind of board.
        if cause not in ("power", *_PROMPT_RESTARTS) or start_us > _LONGEST_BOOT_US:
            return _Range(0, math.inf)
        frames, bound = clock.frames_in(start_us * 1000, doubt_us * 1000)
        was_cut = before.held.last_event is None and new.run == (old.run + 1) & 0xFFFF
        is_prompt = was_cut and cause in _PROMPT_RESTARTS
        wait = _LONGEST_RESTART_S * self._rate_hz if is_prompt else math.inf
        return _Range(max(0, frames - bound), frames + bound + wait)

    def _distance_by_clock(self, first: Run, last: Run) -> _Range:
        """Counted from the first's last frame, so that its chip's drift does not add up."""
        clock = self._frame_clock(first)
        left = self._fit.utc_ns(first.description.boot, clock.board_us)
        arrived = self._utc_ns(last)
        assert left
        assert arrived
        frames, bound = clock.frames_in(arrived[0] - left[0], arrived[1] + left[1])
        return _Range.around(clock.frame + frames, bound)

    def _start_time(self, runs: list[RunDescription], timed: list[int]) -> datetime | None:
        if not timed or any(run.gap_unknown for run in runs[: timed[0] + 1]):
            return None
        utc = self._utc_ns(self._runs[timed[0]])
        assert utc
        lead_us = runs[timed[0]].first_sample / self._rate_hz * 1e6
        moment = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=utc[0] // 1000 - lead_us)
        return moment.astimezone(timezone(timedelta(seconds=runs[0].utc_offset_s)))

    def _utc_ns(self, run: Run) -> tuple[int, int] | None:
        """Of the run's frame 0, with a bound."""
        if not run.held.stamps:
            return None
        start_us, doubt_us = self._start_us(run)
        utc = self._fit.utc_ns(run.description.boot, start_us)
        return utc and (utc[0], utc[1] + 1000 * doubt_us)

    def _start_us(self, run: Run) -> tuple[int, int]:
        """The board's clock at the run's frame 0, with a bound."""
        (frame, time_us), (last_frame, last_us) = run.held.stamps
        frame_us = 1e6 / self._rate_hz
        if last_frame > frame and last_us > time_us:
            frame_us = (last_us - time_us) / (last_frame - frame)
        lead_us = round(frame * frame_us)
        frames, bound = self._frame_clock(run).frames_in(lead_us * 1000, 0)
        return time_us - lead_us, math.ceil(bound * frame_us) if frames else 0

    def _frame_clock(self, run: Run) -> FrameClock:
        first, last = run.held.stamps
        clock = FrameClock(self._rate_hz, *first)
        clock.add(*last)
        return clock


def _narrowed(gaps: list[_Range], at: int, total: _Range) -> _Range:
    """One gap is what the others leave of the total."""
    others = gaps[:at] + gaps[at + 1 :]
    least = max(gaps[at].least, total.least - sum(gap.most for gap in others))
    most = min(gaps[at].most, total.most - sum(gap.least for gap in others))
    return _Range(least, max(least, most))
