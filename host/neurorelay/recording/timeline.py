"""Accounts for every sample: where it is stored, or why it is missing.

A sample here is a frame. `Recording` converts, for chips whose frames hold a window.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

from neurorelay_protocol.messages import PreviewCoding, Stream

from .._spans import Spans
from .index import Piece, RunKey
from .log import Log
from .logfile import LogFile

CORRUPT = "corrupt"
DAMAGED = "damaged"
ELSEWHERE = "elsewhere"
LINK = "link"
ON_CARD = "on card"
POWER = "power"
RESET = "reset"
_CHIP_TROUBLE = ("silent", "slip", CORRUPT)

REFILLABLE = ("link", "overrun", "reset", "paused", "damaged")
"""The causes of gaps whose samples a card may have."""

# Where explanations overlap, the lowest rank wins.
_CHIP, _BOARD, _SKIP, _HOST, _BETWEEN_RUNS, _EARLIER_END, _OTHER_FILE, _UNEXPLAINED = range(8)
_NO_BOUND = -1
_START, _STOP = attrgetter("start"), attrgetter("stop")


@dataclass(frozen=True)
class Gap:
    """Samples `start` up to `stop` are missing. An estimated length is good to ± `bound`.

    Where `bound` is None the length is unknown, and the gap is as short as it can have been.
    """

    start: int
    stop: int
    cause: str
    estimated: bool = False
    bound: int | None = 0


class Segment(NamedTuple):
    """Samples `start` up to `stop` are in this piece, whose run begins at `first_sample`."""

    start: int
    stop: int
    first_sample: int
    file: LogFile
    key: RunKey
    piece: Piece


class _Claim(NamedTuple):
    """One explanation of missing samples."""

    rank: int
    start: int
    stop: int
    cause: str
    bound: int = 0


class Timeline:
    """Sorted segments and gaps, which together cover each sample once."""

    def __init__(self, log: Log, frame_bytes: int, corrupt: Iterable[tuple[int, int]] = ()) -> None:
        """`corrupt` has stretches that are stored and useless, besides those that the log names."""
        self.samples = 0
        self.overlapped_samples = 0
        """Samples of a run that are cut off because the next run was placed over them."""
        self.previews: dict[bytes, list[Segment]] = {}
        """Where partial previews are stored, by their head. They never stand in for the data."""
        self._stored: list[Segment] = []
        self._claims = [_Claim(_CHIP, *span, CORRUPT) for span in corrupt]
        self._power_losses: list[int] = []
        runs = log.descriptions()
        files = log.files
        run_stops = [*(run.first_sample for run in list(runs.values())[1:]), None]
        for (key, run), stop in zip(runs.items(), run_stops, strict=True):
            if run.gap_cause:
                start = self.samples if run.gap_start is None else run.gap_start
                bound = _NO_BOUND if run.gap_unknown else run.gap_bound
                self._claim_after_run(start, run.first_sample, run.gap_cause, bound)
            for frames in run.elsewhere:
                first, last = (run.first_sample + frame for frame in frames)
                self._claims.append(_Claim(_OTHER_FILE, first, last, ELSEWHERE))
            self._add_run(files, key, run.first_sample, stop, frame_bytes)
        self._end(log, list(runs.values())[-1].sample_limit)
        if log.is_lone_file and log.number(files[0]) != 0:
            first = min(map(_START, self._stored), default=self.samples)
            self._claims.append(_Claim(_OTHER_FILE, 0, first, ELSEWHERE))
        self._claims.append(_Claim(_UNEXPLAINED, 0, self.samples, DAMAGED))
        self.segments = self._without_corrupt(_disjoint(self._stored, self.samples))
        on_card = []
        for head, segments in self.previews.items():
            self.previews[head] = list(_disjoint(segments, self.samples))
            on_card += [_Claim(_BOARD, each.start, each.stop, ON_CARD) for each in segments]
        self.gaps = self.gaps_between(self.segments, on_card)

    def gaps_between(self, segments: list[Segment], claims: Iterable[_Claim] = ()) -> list[Gap]:
        gaps = _merged(_explained(_holes(segments, self.samples), [*self._claims, *claims]))
        return _blaming_power(gaps, sorted(self._power_losses))

    def segments_in(self, start: int, stop: int) -> list[Segment]:
        first = bisect_right(self.segments, start, key=_STOP)
        return self.segments[first : bisect_left(self.segments, stop, key=_START)]

    def _without_corrupt(self, segments: Iterable[Segment]) -> list[Segment]:
        spans = sorted((each.start, each.stop) for each in self._claims if each.rank == _CHIP)
        if not spans:
            return list(segments)
        usable = Spans()
        usable.add(0, self.samples)
        for span in spans:
            usable.remove(*span)
        return [
            segment._replace(start=start, stop=stop)
            for segment in segments
            for start, stop in usable.within(segment.start, segment.stop)
        ]

    def _add_run(
        self, files: list[LogFile], key: RunKey, base: int, next_run: int | None, frame_bytes: int
    ) -> None:
        shares = [(file, file.runs[key]) for file in files if key in file.runs]
        known = base + max(run.frames for _, run in shares)
        limit = known if next_run is None else min(known, next_run)
        self.samples = limit
        for file, run in shares:
            for piece in run.pieces:
                if piece.frame_bytes == frame_bytes:
                    start, stop = base + piece.first_frame, base + piece.stop_frame
                    if stop > limit:
                        self.overlapped_samples += stop - max(start, limit)
                        stop = limit
                    self._stored.append(Segment(start, stop, base, file, key, piece))
            for kind, pieces in run.previews.items():
                for piece in pieces:
                    start, stop = base + piece.first_frame, min(base + piece.stop_frame, limit)
                    self._add_preview(kind, Segment(start, stop, base, file, key, piece))
            for loss in run.losses:
                rank = {Stream.EVENTS: _BOARD, Stream.SKIPS: _SKIP}.get(Stream(loss.stream), _HOST)
                start, stop = base + loss.first_frame, min(base + loss.stop_frame, limit)
                if loss.cause == POWER:
                    self._power_losses.append(start)
                else:
                    rank = _CHIP if loss.cause == CORRUPT else rank
                    self._claims.append(_Claim(rank, start, stop, loss.cause, loss.bound))

    def _add_preview(self, kind: str, segment: Segment) -> None:
        coding, head = int(kind[:2], 16), bytes.fromhex(kind[2:])
        if coding == PreviewCoding.WHOLE:
            self._stored.append(segment)
        elif coding == PreviewCoding.PARTIAL:
            self.previews.setdefault(head, []).append(segment)

    def _claim_after_run(self, start: int, stop: int, cause: str, bound: int) -> None:
        """Late blocks may show that the run went on into this gap: up to there it is counted."""
        reached = min(max(start, self.samples), stop)
        self._claims.append(_Claim(_BETWEEN_RUNS, start, reached, LINK))
        self._claims.append(_Claim(_BETWEEN_RUNS, reached, stop, cause, bound))

    def _end(self, log: Log, sample_limit: int | None) -> None:
        for file in log.files[:-1]:  # it was ended there, and continued later
            closing = file.closings.get(log.recording)
            if closing and (old := closing.ending) and old.gap_cause:
                self._claims.append(_Claim(_EARLIER_END, old.gap_start, old.samples, LINK))
        if ending := log.ending:
            if ending.gap_cause:
                span = (ending.gap_start, ending.samples)
                self._claim_after_run(*span, ending.gap_cause, ending.gap_bound)
            self.samples = ending.samples
        if sample_limit is not None:
            self.samples = min(self.samples, sample_limit)


def _disjoint(segments: list[Segment], samples: int) -> Iterator[Segment]:
    """In order, with what is stored twice taken once."""
    covered = 0
    for segment in sorted(segments, key=_START):
        if segment.start < covered or segment.stop > samples:
            start, stop = max(segment.start, covered), min(segment.stop, samples)
            segment = segment._replace(start=start, stop=stop)
        if segment.start < segment.stop:
            covered = segment.stop
            yield segment


def _holes(segments: list[Segment], samples: int) -> list[tuple[int, int]]:
    starts, stops = [0, *map(_STOP, segments)], [*map(_START, segments), samples]
    return [(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]


def _explained(holes: list[tuple[int, int]], claims: list[_Claim]) -> Iterator[Gap]:
    """Cut the holes wherever a claim begins or ends, and give each part its best claim."""
    edges = sorted({edge for claim in claims for edge in (claim.start, claim.stop)})
    waiting = sorted(claims, key=_START, reverse=True)
    active: list[_Claim] = []
    for first, last in holes:
        inside = edges[bisect_right(edges, first) : bisect_left(edges, last)]
        for start, stop in pairwise([first, *inside, last]):
            while waiting and waiting[-1].start <= start:
                heapq.heappush(active, waiting.pop())
            while active[0].stop <= start:
                heapq.heappop(active)
            best = active[0]
            bound = None if best.bound == _NO_BOUND else best.bound
            yield Gap(start, stop, best.cause, bound != 0, bound)


def _blaming_power(gaps: list[Gap], moments: list[int]) -> list[Gap]:
    """Where the chip was found to have forgotten its settings, all its trouble is one gap.

    The chip's clock stopped, so the length is an estimate even where the board saw no silence.
    """
    if not moments:
        return gaps
    episodes: list[list[Gap]] = []
    for is_trouble, group in groupby(gaps, lambda gap: gap.cause in _CHIP_TROUBLE):
        for at, gap in enumerate(group):
            if at and is_trouble and episodes[-1][-1].stop == gap.start:
                episodes[-1].append(gap)
            else:
                episodes.append([gap])
    blamed = []
    for episode in episodes:
        first, stop = episode[0], episode[-1].stop
        found = bisect_left(moments, first.start - 1) < bisect_right(moments, stop + 1)
        if found and first.cause in _CHIP_TROUBLE:
            bound = 1 + sum(gap.bound or 0 for gap in episode)
            blamed.append(replace(first, stop=stop, cause=POWER, estimated=True, bound=bound))
        else:
            blamed += episode
    return blamed


def _merged(parts: Iterable[Gap]) -> list[Gap]:
    """A long loss is reported in instalments, and the last one's bound covers them all."""
    gaps: list[Gap] = []
    for gap in parts:
        if gaps and (gaps[-1].stop, gaps[-1].cause) == (gap.start, gap.cause):
            gap = Gap(gaps.pop().start, gap.stop, gap.cause, gap.estimated, gap.bound)
        gaps.append(gap)
    return gaps
