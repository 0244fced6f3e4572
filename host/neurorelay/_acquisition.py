"""Gets one unbroken time line from a board, through lost packets, closed links and resets."""

import contextlib
import secrets
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from construct import Container

from neurorelay_protocol.messages import State, Stream

from ._connection import Connection
from ._errors import BoardError, BoardTimeoutError, LinkError
from ._session import Pong, RebootError, Received
from ._tally import Tally
from ._timing import BootClock, FrameClock, Interval

_POLL_S = 0.1
_PING_S = 1.0
_FIRST_PINGS = 4
_FIRST_DATA_S = 3.0  # of the board's time
_STOP_PATIENCE_S = 3.0
_END_PATIENCE_S = 10.0
_RECONNECT_PATIENCE_S = 2.0
_LINK_TROUBLE = (LinkError, BoardTimeoutError, RebootError)


@dataclass(frozen=True)
class RunStart:
    """Comes before a run's first block, and says where its frame 0 lies."""

    identity: tuple[int, int, int]
    hello: Container
    start_time: datetime
    first_sample: int
    gap_bound: int


@dataclass
class _Run:
    tally: Tally
    hello: Container
    boot_clock: BootClock
    started_us: int
    frame_clock: FrameClock | None = None
    """None until the run is placed, which takes its first block from the board."""
    first_sample: int = 0
    gap_bound: int = 0
    held: list[Received] = field(default_factory=list)

    @property
    def end(self) -> int:
        return self.first_sample + self.tally.frames

    def frames_until(self, moment: Interval) -> tuple[int, int]:
        """The run's frame at a moment of the host's time, and a bound on the error."""
        assert self.frame_clock
        known = self.boot_clock.host_time(self.frame_clock.board_us)
        frames, bound = self.frame_clock.frames_in(
            moment.middle_ns - known.middle_ns, moment.radius_ns + known.radius_ns
        )
        return self.frame_clock.frame + frames, bound


class Acquisition:
    """`run` yields None now and then, so that the caller is never kept waiting."""

    def __init__(
        self, connection: Connection, sample_limit: int | None, should_stop: Callable[[], bool]
    ) -> None:
        self.sample_limit = sample_limit
        self.received_samples = 0
        self.trouble = ""
        """Why no data is arriving, for people; empty while it is."""
        self.abandoned = False
        """Whether the duration ran out while the board was out of reach."""
        self._connection = connection
        self._should_stop = should_stop
        self._recording = secrets.randbits(64) or 1
        self._runs = 0
        self._run: _Run | None = None
        self._placed: _Run | None = None
        self._start_time = datetime.now(UTC)
        self._heard_s = self._data_s = self._pinged_s = time.monotonic()
        self._pinged_sample = 0
        self._stopping_since_s: float | None = None

    @property
    def samples(self) -> int:
        """The length of the time line so far, gaps included."""
        end = self._placed.end if self._placed else 0
        return min(end, self.sample_limit or end)

    def run(self) -> Generator[RunStart | Received | None, None, None]:
        connection = self._connection
        connection.clock.begin_recording()
        connection.session.recording = self._recording
        try:
            self._start_run()
            while not self._finished():
                try:
                    yield from self._poll()
                except _LINK_TROUBLE:
                    yield from self._recover()
        finally:
            self._leave_stopped()

    def _start_run(self) -> None:
        connection = self._connection
        session = connection.session
        connection.set_up()
        pong = session.status()
        boot_clock = BootClock(pong)
        for _ in range(_FIRST_PINGS):
            pong = session.status()
            boot_clock.add(pong)
        number, self._runs = self._runs & 0xFFFF, self._runs + 1
        frame_bytes = connection.chip.capture.frame_bytes
        tally = Tally(self._recording, session.hello.boot, number, frame_bytes)
        self._run = _Run(tally, session.hello, boot_clock, pong.status.time_us)
        self._run.held.append(tally.clock_event(pong))
        limit = self.sample_limit - self.samples if self.sample_limit else 0
        session.act("start", recording=self._recording, run=number, frame_limit=limit)

    def _poll(self) -> Iterator[RunStart | Received | None]:
        assert self._run
        run = self._run
        for arrival in self._connection.session.receive(_POLL_S):
            self._heard_s = time.monotonic()
            if isinstance(arrival, Received):
                yield from self._pass_on(run, run.tally.take(arrival))
            elif arrival.status.boot == run.hello.boot:
                self._note_status(run, arrival)
                yield from self._pass_on(run, [run.tally.clock_event(arrival)])
            else:
                raise RebootError
        self._keep_in_touch(run)
        yield None

    def _pass_on(self, run: _Run, blocks: list[Received]) -> Iterator[RunStart | Received]:
        for received in blocks:
            block = received.block
            if block.stream == Stream.DATA:
                if not run.frame_clock:
                    yield self._place(run, block.first_frame, block.time_us)
                assert run.frame_clock
                run.frame_clock.add(block.first_frame, block.time_us)
                start = run.first_sample + block.first_frame
                self.received_samples += max(0, min(block.frames, self.samples - start))
                self._data_s, self.trouble = time.monotonic(), ""
            run.held.append(received)
            if run.frame_clock:
                held, run.held = run.held, []
                yield from held
            elif block.stream == Stream.HOST and not block.frames:
                del run.held[1:-1]  # a chip may stay silent for days: keep two clock pairs

    def _place(self, run: _Run, frame: int, board_us: int) -> RunStart:
        rate_hz = self._connection.chip.rate_hz
        moment = run.boot_clock.host_time(board_us)
        if previous := self._placed:
            then, run.gap_bound = previous.frames_until(moment)
            run.first_sample = max(previous.end + 1, previous.first_sample + then - frame)
        else:
            utc_s = (moment.middle_ns + run.boot_clock.utc_offset_ns) * 1e-9 - frame / rate_hz
            self._start_time = datetime.fromtimestamp(utc_s, UTC).astimezone()
        run.frame_clock = FrameClock(rate_hz, frame, board_us)
        self._placed = run
        return RunStart(
            run.tally.identity, run.hello, self._start_time, run.first_sample, run.gap_bound
        )

    def _note_status(self, run: _Run, pong: Pong) -> None:
        status = pong.status
        run.boot_clock.add(pong)
        if (status.recording, status.boot, status.run) != run.tally.identity:
            return
        run.tally.expect_events(status.events)
        if not self._placed and (status.time_us - run.started_us) * 1e-6 > self._first_data_s():
            if not status.frames:
                raise BoardError(
                    f"{self._connection.chip.name} answers on SPI but sends no frames; "
                    "check its clock, data and sync wires"
                )
            if not self.received_samples and status.lost_slip + status.lost_silent >= status.frames:
                raise self._no_whole_frame()

    def _first_data_s(self) -> float:
        return _FIRST_DATA_S + 4 / self._connection.chip.rate_hz

    def _no_whole_frame(self) -> BoardError:
        return BoardError(
            f"no whole frame came from {self._connection.chip.name}; "
            "check its clock, data and sync wires, and the link"
        )

    def _keep_in_touch(self, run: _Run) -> None:
        session, now_s = self._connection.session, time.monotonic()
        if now_s - self._data_s > _PING_S:
            answers = now_s - self._heard_s < _PING_S
            self.trouble = "the chip is silent" if answers else "the board does not answer"
        if self._stopping_since_s is None and (self._should_stop() or self._reached_limit()):
            self._stopping_since_s = now_s
            self._stop_board()
        waiting = now_s - self._data_s > 2 * _POLL_S or run.tally.first_missing_event is not None
        chip_s = (self.samples - self._pinged_sample) / self._connection.chip.rate_hz
        if now_s - self._pinged_s > (2 * _POLL_S if waiting else _PING_S) or chip_s > _PING_S:
            self._pinged_s, self._pinged_sample = now_s, self.samples
            if (missing := run.tally.first_missing_event) is not None:
                session.resend_events(missing)
            session.ping()

    def _stop_board(self) -> None:
        session = self._connection.session
        patience_s, session.patience_s = session.patience_s, _STOP_PATIENCE_S
        try:
            with contextlib.suppress(*_LINK_TROUBLE):
                session.act("stop")
        finally:
            session.patience_s = patience_s

    def _reached_limit(self) -> bool:
        return self.sample_limit is not None and self.samples >= self.sample_limit

    def _finished(self) -> bool:
        run, now_s = self._run, time.monotonic()
        if run and run.tally.ended and run.tally.first_missing_event is None:
            if not self._placed and self._stopping_since_s is None:
                raise self._no_whole_frame()
            return True
        if self._stopping_since_s is not None:
            return now_s - max(self._data_s, self._stopping_since_s) > _STOP_PATIENCE_S
        self.abandoned = now_s - self._data_s > _END_PATIENCE_S and self._duration_has_passed()
        return self.abandoned

    def _duration_has_passed(self) -> bool:
        if not self._placed or not self.sample_limit:
            return False
        now_ns = self._connection.clock.steady_ns()
        frame, bound = self._placed.frames_until(Interval(now_ns, now_ns))
        return self._placed.first_sample + frame - bound >= self.sample_limit

    def _recover(self) -> Iterator[None]:
        """Wait for the board, then go on with its run or start another."""
        self.trouble = "waiting for the board"
        while not (self._should_stop() or self._reached_limit() or self._finished()):
            try:
                self._connection.reconnect(_RECONNECT_PATIENCE_S)
                if not self._run_survived():
                    self._start_run()
                return
            except _LINK_TROUBLE:
                time.sleep(_POLL_S)
            yield None
        self._stopping_since_s = self._data_s = -_STOP_PATIENCE_S * 2

    def _run_survived(self) -> bool:
        status = self._connection.session.status().status
        if self._run and (status.recording, status.boot, status.run) == self._run.tally.identity:
            return True
        if status.state == State.CAPTURING and status.recording != self._recording:
            raise BoardError("another program has taken over the board; what was recorded is kept")
        return False

    def _leave_stopped(self) -> None:
        session = self._connection.session
        session.recording = 0
        if not (self._run and self._run.tally.ended) and self._stopping_since_s is None:
            self._stop_board()
        with contextlib.suppress(LinkError):
            session.receive(0)
