"""A feed whose consumer is LSL. Once the outlets are open, only its own thread calls liblsl."""

import contextlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from neurorelay_protocol.messages import Stream
from neurorelay_protocol.packets import Block

from .._acquisition import Acquisition
from .._connection import Connection, Feature
from .._feed import Feed, Live, warn
from .._live import Chunk
from .._preview import _Joiner
from .._runs import Run, Runs
from .._session import Pong
from ..recording import LogWriter
from ..recording.config import Config
from ..recording.preview_coding import Shape
from . import markers
from .clocks import Cadence, LslClock, Stamper
from .outlets import Outlets, load_pylsl, stream_name

_MAX_EVENTS = 1 << 16


class Publisher(Feed, Feature):
    """Refuses what cannot work as it is made. Later trouble is a warning and no more."""

    def __init__(self, connection: Connection, wanted: object, shape: Shape | None) -> None:
        super().__init__(connection, "the LSL stream", lambda _: None)
        self._stream_name = stream_name(wanted, connection.session.hello.serial)
        self._clock = LslClock(connection.clock.steady_ns, load_pylsl().local_clock)
        self._shape = shape
        self._joiner = shape and _Joiner(shape)
        self._step = shape.decimation if shape else 1  # the recording's samples to one of these
        self._events: deque[Block] = deque(maxlen=_MAX_EVENTS)
        self._stamper = Stamper()
        self._latest: tuple[Run, Cadence] | None = None
        self._next: int | None = None  # the sample that would follow on
        self._limit: int | None = None
        self._outlets: Outlets

    @contextlib.contextmanager
    def publishing(
        self, acquisition: Acquisition, writer: LogWriter, config: dict[str, Any]
    ) -> Iterator[None]:
        self._limit = acquisition.sample_limit
        with contextlib.ExitStack() as stack:
            if self._open(config):
                self._connection.features.append(self)
                stack.callback(self._connection.features.remove, self)
                writer.event_listeners.append(self._hear_event)
                stack.enter_context(self.running(acquisition.runs))
            yield

    def note_status(self, pong: Pong) -> None:
        self._clock.pongs.append(pong)

    def _open(self, config: dict[str, Any]) -> bool:
        chip, shape = self._chip, self._shape
        columns = list(shape.columns if shape else range(len(chip.channels)))
        rate_hz = chip.rate_hz / self._step
        try:
            self._outlets = Outlets(
                self._stream_name, self._connection, columns, rate_hz, Config.from_stored(config)
            )
        except Exception as error:
            warn(f"the LSL stream cannot be opened ({error!r}); the recording goes on without it")
            return False
        return True

    def _hear(self, block: Block) -> None:
        if block.stream == (Stream.PREVIEW if self._shape else Stream.DATA):
            self._blocks.append(block)
            self._news.set()

    def _hear_event(self, block: Block) -> None:
        """What the log has taken has come once, and the host's own events are among it."""
        if block.payload[:1] in markers.CODES:
            self._events.append(block)
            self._news.set()

    def _guarded(self, runs: Runs) -> None:
        try:
            super()._guarded(runs)
        finally:
            self._outlets.close()

    def _take(self, runs: Runs, unplaced: Block | None) -> tuple[list[Live], Block | None]:
        """`_decode` has published each block, so nothing is left over for a consumer."""
        closing = self._closing
        _, unplaced = super()._take(runs, unplaced)
        for _ in range(len(self._events)):
            self._push_event(runs, self._events.popleft())
        if closing:
            self._flush()
        return [], unplaced

    def _decode(self, run: Run, block: Block) -> Iterator[Live]:
        first, chip = run.first_sample + block.first_frame, self._chip
        whole = self._shape or len(block.payload) == block.frames * chip.capture.frame_bytes
        if first < self._frames or not whole or not block.frames:
            return iter(())
        if first > self._frames:
            self._flush()  # by the times that held before the gap
        if not self._latest or self._latest[0] is not run:
            self._latest = run, Cadence(chip.capture.frame_rate_hz, block)
        self._latest[1].add(block)
        if self._joiner:
            self._frames = first + block.frames
            self._push_preview(self._joiner.add(block))
        else:
            self._push_chunks(live.chunk for live in super()._decode(run, block))
            for frame, text in markers.of_pulses(chip, block) if chip.pulse_count_bits else ():
                self._outlets.push_marker(text, self._at(frame))
        return iter(())

    def _flush(self) -> None:
        """Samples that were waiting for the frames after them."""
        if self._joiner:
            self._push_preview(self._joiner.finish())
        elif self._chunker:
            self._push_chunks(self._chunker.finish(self._frames))

    def _push_chunks(self, chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            self._push(chunk.start, chunk.samples_uv)

    def _push_preview(self, pieces: Iterable[tuple[int, np.ndarray]]) -> None:
        assert self._shape
        for at, counts in pieces:
            assert self._latest
            scale = np.asarray(self._chip.uv_per_count, np.float32)[list(self._shape.columns)]
            base = self._latest[0].first_sample * self._chip.samples_per_frame
            self._push(base + at * self._step, counts * scale)

    def _push(self, start: int, samples_uv: np.ndarray) -> None:
        step, window = self._step, self._chip.samples_per_frame
        if self._limit:
            samples_uv = samples_uv[: max(0, -((start - self._limit) // step))]
        if not (count := len(samples_uv)) or not self._latest:
            return
        run, cadence = self._latest
        period_s = cadence.period_us * 1e-6 * step / window
        end_s = self._at((start + (count - 1) * step) / window - run.first_sample)
        after_gap, before_s = start != self._next, self._stamper.last_s
        stamps_s = self._stamper.stamps(count, end_s, period_s, after_gap)
        if after_gap and self._next is not None:
            self._outlets.push_marker(markers.GAP_START, before_s + period_s)
            self._outlets.push_marker(markers.GAP_STOP, float(stamps_s[0]))
        self._outlets.push_samples(samples_uv, stamps_s)
        self._next = start + count * step

    def _push_event(self, runs: Runs, block: Block) -> None:
        run, marker = runs.by_identity.get(block[:3]), markers.of_event(block)
        if not run or not marker:
            return
        frame, text = marker
        if block.time_us:
            self._outlets.push_marker(text, self._clock.seconds(run, block.time_us))
        elif self._latest:  # the host found it in the samples, so it has only a frame
            frame += run.first_sample - self._latest[0].first_sample
            self._outlets.push_marker(text, self._at(frame))

    def _at(self, frame: float) -> float:
        """LSL's time of a frame of the latest run."""
        assert self._latest
        run, cadence = self._latest
        return self._clock.seconds(run, cadence.board_us(frame))
