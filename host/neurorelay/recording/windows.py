"""Turns frames that each hold a window into samples, alike however they are asked for."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..chips.base import Chip

_FETCH_BYTES = 2 << 20


class Frames(NamedTuple):
    """Consecutive frames of the time line. One that is not present holds zeros."""

    data: NDArray[np.uint8]
    present: NDArray[np.bool_]

    @classmethod
    def absent(cls, count: int, frame_bytes: int) -> "Frames":
        return cls(np.zeros((count, frame_bytes), np.uint8), np.zeros(count, np.bool_))

    def put(self, at: int, data: NDArray[np.uint8]) -> None:
        """Whatever of `data` falls inside, where its first frame belongs at `at`."""
        first, stop = max(at, 0), min(at + len(data), len(self.data))
        if first < stop:
            self.data[first:stop] = data[first - at : stop - at]
            self.present[first:stop] = True


class Measurements(NamedTuple):
    """What a compressing chip sent, as it came. Window n starts at `start + n * window_samples`."""

    values: NDArray[np.int32]
    """(windows, channels, values a window), with 0 in gaps."""
    present: NDArray[np.bool_]
    """For each window, whether it came."""
    start: int
    window_samples: int
    channel_ids: list[int]


Fetch = Callable[[int, int], Frames]
"""Gives the frames from the first up to the second, which may lie beyond either end."""


def read_uv(
    chip: Chip, fetch: Fetch, start: int, stop: int
) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Samples `start` to `stop` with NaN in gaps, a piece at a time, each with its index.

    The rounding of a matrix product depends on its size and on a row's place in it, so the chip
    is only ever given whole batches, which lie on a fixed grid.
    """
    window, batch, context = chip.samples_per_frame, chip.batch_frames, chip.context_frames
    step = batch * max(1, _FETCH_BYTES // (batch * chip.capture.frame_bytes))
    first_frame = start // (window * batch) * batch
    stop_frame = -(-stop // (window * batch)) * batch if start < stop else first_frame
    for fetched in range(first_frame, stop_frame, step):
        count = min(step, stop_frame - fetched)
        frames = fetch(fetched - context, fetched + count + context)
        for at in range(0, count, batch):
            part = slice(at, at + batch + 2 * context)
            uv = _batch_uv(chip, Frames(frames.data[part], frames.present[part]))
            sample = (fetched + at) * window
            yield max(sample, start), uv[max(0, start - sample) : stop - sample]


def _batch_uv(chip: Chip, frames: Frames) -> NDArray[np.float32]:
    batch, context = chip.batch_frames, chip.context_frames
    own = slice(context, context + batch)
    out = np.empty((batch * chip.samples_per_frame, len(chip.channels)), np.float32)
    if frames.present[own].any():
        if any(chip.recovered):
            chip.recover_uv(frames.data, frames.present, out)
        else:
            chip.decode_uv(frames.data[own], out)
    out.reshape(batch, -1)[~frames.present[own]] = np.nan
    return out


def stretches_of(flags: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The start and stop of each unbroken run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
