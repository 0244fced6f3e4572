"""Hands a recording's live samples to a consumer on a thread of its own.

Blocks are taken as the link's reader finds them, so a slow disk does not delay the consumer, and
a slow, hanging or failing consumer costs the recorder nothing. Time runs forward only: what comes
again by backfill is left out, and so is a preview.
"""

import contextlib
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from neurorelay_protocol.messages import Stream
from neurorelay_protocol.packets import Block

from ._connection import Connection
from ._errors import NeurorelayWarning
from ._live import Chunk, Chunker
from ._runs import Run, Runs
from .recording.corruption import bad_frames
from .recording.windows import stretches_of

_MAX_BLOCKS = 4096  # a consumer that is further behind loses the oldest, and is told
_PLACING_POLL_S = 0.002
_CLOSING_PATIENCE_S = 2.0


class Live(NamedTuple):
    chunk: Chunk
    stop: int
    """The sample after its last."""
    run: Run
    last_us: int
    """The board's clock as its last frame began."""


class Feed:
    """Calls `consume` with all that has come since its last call, while `running`.

    Without `waveforms`, chunks have only `measurements`, and wait for no later frame.
    """

    def __init__(
        self,
        connection: Connection,
        name: str,
        consume: Callable[[list[Live]], None],
        waveforms: bool = True,
    ) -> None:
        self._connection, self._chip = connection, connection.chip
        self._name = name
        self._consume = consume
        self._chunker = Chunker(self._chip, None) if waveforms else None
        self._blocks: deque[Block] = deque(maxlen=_MAX_BLOCKS)
        self._news = threading.Event()
        self._closing = False
        self._frames = 0  # of the time line, gaps included
        self._measured = 0  # samples

    @contextlib.contextmanager
    def running(self, runs: Runs) -> Iterator[None]:
        """At the end the consumer gets what is left, unless it hangs."""
        thread = threading.Thread(target=self._guarded, args=(runs,), name=self._name, daemon=True)
        listeners = self._connection.session.listeners
        listeners.append(self._hear)
        thread.start()
        try:
            yield
        finally:
            listeners.remove(self._hear)
            self._closing = True
            self._news.set()
            thread.join(_CLOSING_PATIENCE_S)
            self._blocks.clear()

    def _hear(self, block: Block) -> None:
        if block.stream == Stream.DATA:
            self._blocks.append(block)
            self._news.set()

    def _guarded(self, runs: Runs) -> None:
        try:
            closing, unplaced = False, None
            while not closing:
                self._news.wait(_PLACING_POLL_S if unplaced else None)
                self._news.clear()
                closing = self._closing
                news, unplaced = self._take(runs, unplaced)
                if news:
                    self._consume(news)
        except BaseException as error:  # a user's `sys.exit` too
            warn(f"{self._name} has stopped ({error!r}); the recording goes on")

    def _take(self, runs: Runs, unplaced: Block | None) -> tuple[list[Live], Block | None]:
        """A run's first blocks have to wait until the recorder has placed it."""
        news: list[Live] = []
        for _ in range(len(self._blocks) + bool(unplaced)):
            block, unplaced = unplaced or self._blocks.popleft(), None
            run = runs.by_identity.get(block[:3])
            if run and run.frame_clock:
                news += self._decode(run, block)
            elif run and run is runs.current:
                return news, block
        return news, None

    def _decode(self, run: Run, block: Block) -> Iterator[Live]:
        chip, first = self._chip, run.first_sample + block.first_frame
        if first < self._frames or len(block.payload) != block.frames * chip.capture.frame_bytes:
            return
        self._frames = first + block.frames
        if self._chunker:
            added = self._chunker.add(first, block, self._frames)
            chunks = ((chunk, chunk.start + len(chunk.samples_uv)) for chunk in added)
        else:
            chunks = ((chunk, stop) for chunk, stop in self._measurements(first, block))
        for chunk, stop in chunks:
            ahead_s = (stop // chip.samples_per_frame - 1 - first) / chip.capture.frame_rate_hz
            yield Live(chunk, stop, run, block.time_us + round(ahead_s * 1e6))

    def _measurements(self, first: int, block: Block) -> Iterator[tuple[Chunk, int]]:
        chip, window = self._chip, self._chip.samples_per_frame
        frames = np.frombuffer(block.payload, np.uint8).reshape(block.frames, -1)
        nothing = np.empty((0, len(chip.channels)), np.float32)
        for a, b in stretches_of(~bad_frames(chip, block.payload, block.frames)):
            start, stop = (first + a) * window, (first + b) * window
            lost, self._measured = start - self._measured, stop
            yield Chunk(start, nothing, lost, chip.measurements(frames[a:b])), stop


def warn(message: str) -> None:
    """For threads and loops that must go on even where warnings are errors."""
    with contextlib.suppress(NeurorelayWarning):
        warnings.warn(message, NeurorelayWarning, stacklevel=2)
