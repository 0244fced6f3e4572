"""Makes the chunks of a live stream from its blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.packets import Block

from .chips._spikes import Spikes
from .chips.base import Chip
from .recording._spikes import spikes_in
from .recording.corruption import bad_frames
from .recording.windows import Frames, read_uv, stretches_of


@dataclass(frozen=True)
class Chunk:
    """Consecutive samples of a live stream."""

    start: int
    """The index of the first. Lost samples count, so it is a time."""
    samples_uv: NDArray[np.float32]
    """(samples, channels); empty in a last chunk that only tells of a loss."""
    lost_before: int
    """How many samples are missing between the previous chunk and this one."""
    measurements: NDArray[np.int32] | None = None
    """Where channels are recovered, what from: (windows, those channels, values a window)."""
    spikes: Spikes | None = None
    """From a chip that sends spikes: those whose peaks lie in these samples."""


class Chunker:
    """Holds each window back until its context has come, or is known to be lost."""

    def __init__(self, chip: Chip, sample_limit: int | None) -> None:
        self._chip = chip
        self._limit = sample_limit
        self._held: list[tuple[int, NDArray[np.uint8]]] = []
        self._released = 0  # frames
        self._end = 0  # samples

    def add(self, first_frame: int, block: Block, known_frames: int) -> Iterator[Chunk]:
        """A data block, with its place on the time line, and how long that is so far."""
        frames = np.frombuffer(block.payload, np.uint8).reshape(block.frames, -1)
        good = ~bad_frames(self._chip, block.payload, block.frames)
        good[max(0, known_frames - first_frame) :] = False
        self._held += [(first_frame + a, frames[a:b]) for a, b in stretches_of(good)]
        yield from self.advance(first_frame + block.frames)

    def advance(self, known_frames: int) -> Iterator[Chunk]:
        """No more will come of the frames before that."""
        context = self._chip.context_frames
        due = known_frames - context
        for at, frames in self._held:
            first, stop = max(at, self._released), min(at + len(frames), due)
            if first < stop:
                yield self._chunk(first, frames[first - at : stop - at])
        self._released = max(self._released, due)
        needed = self._released - context
        self._held = [(at, frames) for at, frames in self._held if at + len(frames) > needed]

    def finish(self, frames: int) -> Iterator[Chunk]:
        yield from self.advance(frames + self._chip.context_frames)
        if (samples := self._samples(frames)) > self._end:
            nothing = np.empty((0, len(self._chip.channels)), np.float32)
            yield Chunk(samples, nothing, samples - self._end)

    def _samples(self, frames: int) -> int:
        samples = frames * self._chip.samples_per_frame
        return min(samples, self._limit or samples)

    def _chunk(self, first: int, frames: NDArray[np.uint8]) -> Chunk:
        chip, measurements = self._chip, None
        start, stop = self._samples(first), self._samples(first + len(frames))
        if any(chip.recovered):
            uv = np.concatenate([piece for _, piece in read_uv(chip, self._fetch, start, stop)])
            measurements = chip.measurements(frames)
        else:
            uv = np.empty((len(frames) * chip.samples_per_frame, len(chip.channels)), np.float32)
            chip.decode_uv(frames, uv)
        lost, self._end = start - self._end, stop
        spikes = spikes_in(chip, self._fetch, start, stop) if chip.sends_spikes else None
        return Chunk(start, uv[: stop - start], lost, measurements, spikes)

    def _fetch(self, first: int, stop: int) -> Frames:
        found = Frames.absent(stop - first, self._chip.capture.frame_bytes)
        for at, frames in self._held:
            found.put(at - first, frames)
        return found
