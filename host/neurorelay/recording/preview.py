"""Reads a recording's preview blocks: as the data where they hold all of it, or else apart."""

import operator
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from neurorelay_protocol.messages import PreviewCoding, Stream
from neurorelay_protocol.packets import (
    BLOCK_FIELDS,
    BLOCK_KIND,
    CRC_BYTES,
    HEADER_BYTES,
    PAYLOAD_OFFSET,
    Block,
    decode_block,
)
from neurorelay_protocol.parser import CRC_RESIDUE

from .logfile import LogFile, StalePieceError
from .preview_coding import CodingError, Shape, decode, join
from .timeline import DAMAGED, Gap, Segment

if TYPE_CHECKING:
    from .reader import Recording

NOT_PREVIEWED = "not previewed"
# A block packet's kind, length, fields up to `coding` as they lie, `first_frame` and `frames`.
_GLANCE = struct.Struct("<3xBH2x16s8xQQ")
_STEP_FRAMES = 1 << 16  # decoded at a time


def whole_counts(segment: Segment, start: int, stop: int, channels: int) -> NDArray[np.int16]:
    """Samples `start` to `stop` of a segment whose preview blocks hold all the channels."""
    blocks = _blocks(segment, PreviewCoding.WHOLE, start, stop)
    shape = Shape.of(blocks[0].payload)
    if (shape.decimation, shape.columns) != (1, tuple(range(channels))):
        raise CodingError
    skipped = start - segment.first_sample - blocks[0].first_frame
    counts = np.concatenate(decode(blocks), dtype=np.int16, casting="same_kind")
    return counts[skipped : skipped + stop - start]


def first_of_run(first_sample: int, decimation: int) -> int:
    """The preview's sample that is nearest to a run's first frame."""
    return (first_sample + decimation // 2) // decimation


class Preview:
    """What came live of a recording whose samples went to the card: fewer channels, or slower.

    Sample n stands for the time of the recording's sample n × `decimation`.
    """

    def __init__(self, recording: "Recording") -> None:
        self._recording = recording
        # A recording that was continued with another preview shows the one that it has most of.
        lengths: Counter[bytes] = Counter()
        for head, segments in recording._timeline.previews.items():
            lengths[head] = sum(segment.stop - segment.start for segment in segments)
        [(self._head, _)] = lengths.most_common(1)
        self._shape = Shape.of(self._head)
        if self._shape.columns[-1] >= recording.channels:
            raise CodingError

    @property
    def decimation(self) -> int:
        return self._shape.decimation

    @property
    def channels(self) -> int:
        return len(self._shape.columns)

    @property
    def channel_ids(self) -> list[int]:
        """The chip's channel number for each column."""
        return [self._recording.channel_ids[column] for column in self._shape.columns]

    @property
    def rate_hz(self) -> float:
        return self._recording.rate_hz / self.decimation

    @property
    def samples(self) -> int:
        """Samples a channel, gaps included."""
        return -(-self._recording.samples // self.decimation)

    @property
    def gaps(self) -> list[Gap]:
        """Sorted and disjoint, in the preview's samples."""
        stretches = self._stretches()
        spans = {stretch[0].start: self._span(stretch) for stretch in stretches}
        ends = {stretch[-1].stop: self._span(stretch) for stretch in stretches}
        gaps: list[Gap] = []
        for gap in self._recording._timeline.gaps_between([s for each in stretches for s in each]):
            start = ends[gap.start].stop if gap.start in ends else -(-gap.start // self.decimation)
            stop = spans[gap.stop].start if gap.stop in spans else -(-gap.stop // self.decimation)
            start, stop = max(start, gaps[-1].stop if gaps else 0), min(stop, self.samples)
            cause = NOT_PREVIEWED if gap.cause == DAMAGED else gap.cause
            if start < stop:
                bound = gap.bound and -(-gap.bound // self.decimation)
                gaps.append(replace(gap, start=start, stop=stop, cause=cause, bound=bound))
        return gaps

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[np.float32]:
        """Microvolts as (samples, channels), NaN in gaps."""
        start, stop = self._checked(start, stop)
        rescanned: set[LogFile] = set()
        while True:
            try:
                return self._read(start, stop)
            except _StaleFileError as stale:
                self._recording._recover(stale.args[0], rescanned)

    def recording_samples(self, start: int = 0, stop: int | None = None) -> NDArray[np.int64]:
        """Exactly which of the recording's samples each stands for, even after a reset."""
        start, stop = self._checked(start, stop)
        found = np.arange(start, stop, dtype=np.int64) * self.decimation
        for stretch in self._stretches():
            span, base = self._span(stretch), stretch[0].first_sample
            shift = base - first_of_run(base, self.decimation) * self.decimation
            found[max(0, span.start - start) : max(0, span.stop - start)] += shift
        return found

    def info(self) -> dict[str, Any]:
        names = ("channels", "channel_ids", "rate_hz", "decimation", "samples")
        return {name: getattr(self, name) for name in names} | {"gaps": [*map(asdict, self.gaps)]}

    def __repr__(self) -> str:
        return f"<Preview: {self.channels} channels at {self.rate_hz:g} Hz, {self.samples} samples>"

    def _checked(self, start: int, stop: int | None) -> tuple[int, int]:
        from .reader import RangeError

        self._recording._check_open()
        start, stop = operator.index(start), self.samples if stop is None else operator.index(stop)
        if not 0 <= start <= min(stop, self.samples):
            raise RangeError(
                f"cannot read samples {start} to {stop} of the preview; give a start from 0 to "
                f"{self.samples}, and a stop that is not before it"
            )
        return start, min(stop, self.samples)

    def _stretches(self) -> list[list[Segment]]:
        """The segments, grouped where a run goes on unbroken."""
        stretches: list[list[Segment]] = []
        for segment in self._recording._timeline.previews.get(self._head, ()):
            last = stretches[-1][-1] if stretches else None
            if last and (last.key, last.stop) == (segment.key, segment.start):
                stretches[-1].append(segment)
            else:
                stretches.append([segment])
        return stretches

    def _span(self, stretch: list[Segment]) -> range:
        """The preview's samples whose own frame is in the stretch."""
        base, decimation = stretch[0].first_sample, self.decimation
        edges = (stretch[0].start - base, stretch[-1].stop - base)
        return range(*(first_of_run(base, decimation) - (-edge // decimation) for edge in edges))

    def _read(self, start: int, stop: int) -> NDArray[np.float32]:
        out = np.full((stop - start, self.channels), np.nan, np.float32)
        for stretch in self._stretches():
            span = self._span(stretch)
            end = min(stop, span.stop)
            for at in range(max(start, span.start), end, _STEP_FRAMES // self.decimation):
                until = min(end, at + _STEP_FRAMES // self.decimation)
                out[at - start : until - start] = self._counts(stretch, at, until)
        out *= np.asarray(self._recording.uv_per_count, np.float32)[list(self._shape.columns)]
        return out

    def _counts(self, stretch: list[Segment], start: int, stop: int) -> NDArray[np.float32]:
        shape, base = self._shape, stretch[0].first_sample
        zero = first_of_run(base, shape.decimation)
        first = base + (start - zero) * shape.decimation - shape.reach
        last = base + (stop - 1 - zero) * shape.decimation + shape.reach
        blocks = list(_stretch_blocks(stretch, first, last + 1))
        at, counts = join(shape, blocks, decode(blocks))
        return counts[start - zero - at : stop - zero - at]


class _StaleFileError(Exception):
    """Raised with the file that does not hold what its index says."""


def _stretch_blocks(stretch: list[Segment], start: int, stop: int) -> Iterator[Block]:
    for segment in stretch:
        first, last = max(start, segment.start), min(stop, segment.stop)
        try:
            yield from _blocks(segment, PreviewCoding.PARTIAL, first, last) if first < last else ()
        except StalePieceError:
            raise _StaleFileError(segment.file) from None


def _blocks(segment: Segment, coding: int, start: int, stop: int) -> list[Block]:
    """The consecutive blocks that hold these samples, with their CRCs just checked."""
    data = segment.file.read_piece(segment.piece)
    ours = BLOCK_FIELDS.pack(*segment.key, Stream.PREVIEW, coding, 0, 0, 0, 0)[:16]
    frame, stop = start - segment.first_sample, stop - segment.first_sample
    found = []
    end = 0
    while frame < stop:
        at = end
        if at + PAYLOAD_OFFSET > len(data):
            raise StalePieceError
        kind, length, identity, first_frame, frames = _GLANCE.unpack_from(data, at)
        end += HEADER_BYTES + length + CRC_BYTES
        if identity == ours and kind == BLOCK_KIND and 0 <= frame - first_frame < frames:
            if crc32(data[at:end]) != CRC_RESIDUE:
                raise StalePieceError
            found.append(decode_block(data[at:end]))
            frame = first_frame + frames
    return found
