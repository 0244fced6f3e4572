"""Finds flat and clipped channels in one block a second, which costs next to nothing."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.packets import Block

from .._connection import Connection
from .._feed import Feed, Live
from .._live import Chunk
from .._preview import live_samples
from .._runs import Run
from .._session import Received
from .._tally import SAMPLE_STREAMS
from .._units import seconds, written_channels
from ..chips.base import Chip
from ..recording._tables import Alarms
from ..recording.preview_coding import Shape
from .alarms import Standing

_GLANCE_S = 1.0
_LEAST_SAMPLES = 16
_SPIKELESS_STRETCHES = 3  # of samples that were looked at, which takes far longer
_RAIL = 0.98  # of full scale
_RECOVERED_RAIL = 0.9  # an estimate rounds a clipped wave off


class Glances(Feed):
    """A feed of one block a second, of the preview where that is all that comes."""

    def __init__(
        self, connection: Connection, consume: Callable[[list[Live]], None], shape: Shape | None
    ) -> None:
        super().__init__(connection, "the watch on the channels", consume)
        self._shape = shape
        self._step = _GLANCE_S * self._chip.capture.frame_rate_hz
        self._last: Block | None = None

    def _hear(self, block: Block) -> None:
        last = self._last
        if block.stream in SAMPLE_STREAMS and (
            not last or block[:3] != last[:3] or block.first_frame >= last.first_frame + self._step
        ):
            self._last = block
            self._blocks.append(block)
            self._news.set()

    def _decode(self, run: Run, block: Block) -> Iterator[Live]:
        start = run.first_sample + block.first_frame
        if not self._shape:
            yield from super()._decode(run, block)
        elif start >= self._frames:
            self._frames = stop = start + block.frames
            for _, samples_uv in live_samples([Received(block, b"")], self._chip, self._shape):
                yield Live(Chunk(start, samples_uv, 0), stop, run, block.time_us)


class ChannelJudge:
    """Gathers glances, and judges every channel at the end of each stretch."""

    def __init__(
        self, chip: Chip, columns: list[int], unwatched: list[int], limits: Alarms,
        standing: Standing, board: str,
    ) -> None:  # fmt: skip
        self._limits, self._standing, self._board = limits, standing, board
        self._samples_a_stretch = seconds(limits.channels_over) * chip.rate_hz
        self._sends_spikes = chip.sends_spikes
        self._channels = np.array(chip.channels)[columns]
        self._watched = ~np.isin(self._channels, unwatched)
        self._recovered = np.array(chip.recovered)[columns]
        count_uv = np.array(chip.uv_per_count)[columns]
        self._flat_uv = limits.flat_uv or 1.5 * count_uv
        full_uv = chip.specification and chip.specification.full_scale_uv
        full_uv = np.minimum(chip.count_range[1] * count_uv, full_uv or np.inf)
        self._rail_uv = full_uv * np.where(self._recovered, _RECOVERED_RAIL, _RAIL)
        self._found = {name: np.zeros(len(columns), np.bool_) for name in ("flat", "clipped")}
        self._flat_samples = np.zeros(len(columns), np.int64)
        self._judged_samples = 0
        self._begin()

    def consume(self, news: list[Live]) -> None:
        for live in news:
            if len(live.chunk.samples_uv):
                self._add(live.chunk)
                assert self._start is not None
                is_over = live.stop - self._start >= self._samples_a_stretch
                if is_over and self._samples >= _LEAST_SAMPLES:
                    self._judge()
                    self._begin()

    def _begin(self) -> None:
        self._start: int | None = None
        self._samples = self._windows = 0
        self._lowest_uv = np.full(len(self._channels), np.inf)
        self._highest_uv = -self._lowest_uv
        self._at_rail = np.zeros(len(self._channels), np.int64)
        self._first_measured: NDArray | None = None
        self._stuck = self._recovered.copy()

    def _add(self, chunk: Chunk) -> None:
        samples_uv, measured = chunk.samples_uv, chunk.measurements
        self._start = chunk.start if self._start is None else self._start
        self._samples += len(samples_uv)
        self._lowest_uv = np.minimum(self._lowest_uv, samples_uv.min(axis=0))
        self._highest_uv = np.maximum(self._highest_uv, samples_uv.max(axis=0))
        self._at_rail += (np.abs(samples_uv) >= self._rail_uv).sum(axis=0)
        if measured is not None and measured.size:
            # A steady input is recovered with a ripple, but its measurements never change.
            if self._first_measured is None:
                self._first_measured = measured[0]
            self._stuck[self._recovered] &= (measured == self._first_measured).all(axis=(0, 2))
            self._windows += len(measured)

    def _judge(self) -> None:
        percent = self._limits.clipped_percent * np.where(self._found["clipped"], 0.5, 1)
        clipped = 100 * self._at_rail >= percent * self._samples
        flat = self._highest_uv - self._lowest_uv <= self._flat_uv
        flat |= self._stuck & (self._windows > 1)
        self._report("clipped", clipped)
        # Between spikes a channel is flat, and healthy, so it takes a long silence.
        least = _SPIKELESS_STRETCHES * self._samples_a_stretch if self._sends_spikes else 1
        self._flat_samples = np.where(flat, self._flat_samples + self._samples, 0)
        self._judged_samples += self._samples
        if self._judged_samples >= least:
            self._report("flat", (self._flat_samples >= least) & ~clipped)

    def _report(self, alarm: str, found: NDArray[np.bool_]) -> None:
        found = found & self._watched
        if not found.any():
            self._found[alarm] = found
            self._standing.clear(self._board, alarm, f"no channel is {alarm}")
        elif (found & ~self._found[alarm]).any():
            self._found[alarm] |= found
            channels = written_channels(self._channels[found].tolist())
            text = f"channels {channels} are" if found.sum() > 1 else f"channel {channels} is"
            self._standing.raise_(self._board, alarm, f"{text} {alarm}", is_worse=True)
