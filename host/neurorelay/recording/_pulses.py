"""A stimulating chip's pulses as events, from the flags in its own frames.

The writer notes the flagged frames in each file's index, so that a reader looks through the
frames only of a file that has no index.
"""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.packets import CRC_BYTES, PAYLOAD_OFFSET

from ..chips.base import Chip
from .events import MISSED_STIMULATION, STIMULATION, Event
from .series import Series
from .timeline import POWER, RESET, Gap, Segment, Timeline

if TYPE_CHECKING:
    from .reader import Recording

_MOST_A_FRAME = 8  # a bit of `began` each
_ROW = np.dtype([("frame", "<i8"), ("began", "u1"), ("limited", "u1")])


def flagged_rows(chip: Chip, series: Series) -> bytes:
    """For `RunIndex.pulses`."""
    size = chip.capture.frame_bytes
    if not series.is_data or len(series.first.payload) != series.first.frames * size:
        return b""
    payload = b"".join(packet[PAYLOAD_OFFSET:-CRC_BYTES] for packet in series.packets)
    frames = np.frombuffer(payload, np.uint8).reshape(-1, size)
    return _rows(chip, series.first.first_frame, frames).tobytes()


def _rows(chip: Chip, first_frame: int, frames: NDArray[np.uint8]) -> NDArray[np.void]:
    flags = chip.pulse_flags(frames)
    at = np.flatnonzero(flags.began | flags.limited)
    rows = np.empty(len(at), _ROW)
    rows["frame"] = first_frame + at
    rows["began"], rows["limited"] = flags.began[at], flags.limited[at]
    return rows


class Pulses:
    """Kept as arrays, since a day of stimulation has millions."""

    def __init__(self, recording: "Recording") -> None:
        self._chip, self._read = recording._chip, recording._frames
        self._samples = recording.samples
        self._rows: NDArray[np.void] = np.empty(0, _ROW)
        self._missed: list[Event] = []
        timeline = None
        # Reading may bring damage to light, and with it a new time line.
        while self._chip.pulse_count_bits and timeline is not recording._timeline:
            timeline = recording._timeline
            found = [self._in_segment(segment) for segment in timeline.segments]
            self._rows = np.concatenate([np.empty(0, _ROW), *found])
            self._missed = list(self._in_gaps(timeline))

    def counts(self) -> Counter[str]:
        """How many events there are of each kind."""
        pulses = int(np.unpackbits(self._rows["began"]).sum())
        return +Counter({STIMULATION: pulses, MISSED_STIMULATION: len(self._missed)})

    def facts(self) -> dict[str, object]:
        """For `info`."""
        if not self._chip.pulse_count_bits:
            return {}
        stimulation = {
            "pulses": self.counts()[STIMULATION],
            "out_of_compliance": sum(int(limited.sum()) for _, _, limited in self._by_stimulator()),
            "pulses_in_gaps": sum(event.pulses or 0 for event in self._missed),
            "uncounted_gaps": sum(event.pulses is None for event in self._missed),
        }
        return {"stimulation": stimulation}

    def events(self) -> list[Event]:
        return self._missed + [
            Event(sample, STIMULATION, stimulator=stimulator, out_of_compliance=flag)
            for stimulator, samples, limited in self._by_stimulator()
            for sample, flag in zip(samples.tolist(), limited.tolist(), strict=True)
        ]

    def _by_stimulator(self) -> Iterator[tuple[int, NDArray[np.int64], NDArray[np.bool_]]]:
        """Where its pulses begin, and whether each met the compliance limit."""
        rows, window = self._rows, self._chip.samples_per_frame
        unseen = np.array([event.sample // window for event in self._missed], np.int64)
        for stimulator in range(int(rows["began"].max(initial=0)).bit_length()):
            onsets, limits = (
                rows["frame"][rows[name] >> stimulator & 1 == 1] for name in ("began", "limited")
            )
            owners = np.searchsorted(onsets, limits, "right") - 1
            limits, owners = limits[owners >= 0], owners[owners >= 0]
            # After a gap with pulses in it, a flag may be of one of those.
            own = np.searchsorted(unseen, onsets[owners]) == np.searchsorted(unseen, limits)
            yield stimulator, onsets * window, np.isin(np.arange(len(onsets)), owners[own])

    def _in_segment(self, segment: Segment) -> NDArray[np.void]:
        closing = segment.file.closings.get(segment.key.recording)
        run = closing.runs.get(segment.key) if closing else None
        if run is None or run.pulses is None:
            found = [_rows(self._chip, *each) for each in self._read(segment.start, segment.stop)]
            return np.concatenate([np.empty(0, _ROW), *found])
        rows = np.frombuffer(run.pulses, _ROW)
        frames = rows["frame"] + segment.first_sample
        inside = np.flatnonzero((segment.start <= frames) & (frames < segment.stop))
        # Backfill stores frames out of order, and may store some twice.
        frames, firsts = np.unique(frames[inside], return_index=True)
        rows = rows[inside[firsts]]
        rows["frame"] = frames
        return rows

    def _in_gaps(self, timeline: Timeline) -> Iterator[Event]:
        window = self._chip.samples_per_frame
        for gaps in _touching(timeline.gaps):
            if (pulses := self._count(gaps)) != 0:
                stop = min(gaps[-1].stop * window, self._samples)
                yield Event(gaps[0].start * window, MISSED_STIMULATION, stop=stop, pulses=pulses)

    def _count(self, gaps: list[Gap]) -> int | None:
        """By the chip's own counter on either side. None where that cannot tell."""
        before, after = self._counters(gaps[0].start - 1), self._counters(gaps[-1].stop)
        causes = {gap.cause for gap in gaps}
        if after is None or POWER in causes:
            return None
        if before is None:
            return None if after[0] else 0
        if RESET in causes and (after[0] < before[1] or not after[0]):
            return None  # the chip may have restarted together with the board
        pulses = (after[0] - before[1]) % (1 << self._chip.pulse_count_bits)
        frames = sum(gap.stop - gap.start + (gap.bound or 0) for gap in gaps)
        # More than can fit: a spoiled frame has passed its check by chance.
        return pulses if pulses <= _MOST_A_FRAME * frames else None

    def _counters(self, frame: int) -> tuple[int, int] | None:
        """The count of pulses before a frame, and with it. None where it is not stored."""
        for _, frames in self._read(max(frame, 0), frame + 1):
            flags = self._chip.pulse_flags(frames)
            return int(flags.total[0]) - int(flags.began[0]).bit_count(), int(flags.total[0])
        return None


def _touching(gaps: list[Gap]) -> list[list[Gap]]:
    groups: list[list[Gap]] = []
    for gap in gaps:
        if groups and groups[-1][-1].stop == gap.start:
            groups[-1].append(gap)
        else:
            groups.append([gap])
    return groups
