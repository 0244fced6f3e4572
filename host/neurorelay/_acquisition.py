"""Gets one unbroken time line from a board, through lost packets, closed links and resets."""

import contextlib
import secrets
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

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


class Ending(NamedTuple):
    """The time line's length, and why any samples at its end are not accounted for."""

    samples: int
    gap_cause: str
    gap_bound: int


@dataclass
class _Run:
    tally: Tally
    hello: Container
    boot_clock: BootClock
    started_us: tuple[int, int]
    """The board's clock before and after it was told to start."""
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
        # Time spent waiting in vain. Time that the caller takes is not the board's silence.
        self._unheard_s = self._dry_s = 0.0
        self._pinged_s = time.monotonic()
        self._pinged_sample = 0
        self._stopping = False
        self._lost_ending: Ending | None = None

    @property
    def samples(self) -> int:
        """The length of the time line so far, gaps included."""
        end = self._placed.end if self._placed else 0
        return min(end, self.sample_limit or end)

    @property
    def ending(self) -> Ending:
        return self._lost_ending or Ending(self.samples, "link", 0)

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
                    if not (yield from self._recover()):
                        break
            self._lost_ending = self._estimate_ending()
        finally:
            self._leave_stopped()

    def _start_run(self) -> None:
        connection = self._connection
        session = connection.session
        if self._run and not self._placed:  # reset before its first block: time starts there still
            before_us, after_us = self._run.started_us
            self._place(self._run, 0, (before_us + after_us) // 2, after_us - before_us)
        connection.set_up()
        pong = session.status()
        boot_clock = BootClock(pong)
        for _ in range(_FIRST_PINGS):
            pong = session.status()
            boot_clock.add(pong)
        number, self._runs = self._runs & 0xFFFF, self._runs + 1
        frame_bytes = connection.chip.capture.frame_bytes
        tally = Tally(self._recording, session.hello.boot, number, frame_bytes)
        self._run = _Run(tally, session.hello, boot_clock, (pong.status.time_us,) * 2)
        self._run.held.append(tally.clock_event(pong))
        limit = self.sample_limit - self.samples if self.sample_limit else 0
        session.act("start", recording=self._recording, run=number, frame_limit=limit)
        took_us = (connection.clock.steady_ns() - pong.sent_ns) // 1000
        self._run.started_us = (pong.status.time_us, pong.status.time_us + took_us)

    def _poll(self) -> Iterator[RunStart | Received | None]:
        assert self._run
        run = self._run
        with self._waiting(at_most_s=_POLL_S):
            arrivals = self._connection.session.receive(_POLL_S)
        for arrival in arrivals:
            self._unheard_s = 0
            if isinstance(arrival, Received):
                yield from self._pass_on(run, run.tally.take(arrival))
            elif arrival.status.boot == run.hello.boot:
                self._note_status(run, arrival)
                yield from self._pass_on(run, [run.tally.clock_event(arrival)])
            else:
                raise RebootError
        self._keep_in_touch(run)
        yield None

    @contextlib.contextmanager
    def _waiting(self, at_most_s: float) -> Iterator[None]:
        """Counts by the slower of the real clock and an emulator's, and not a suspended process."""
        clock = self._connection.clock
        real_s, steady_ns = time.monotonic(), clock.steady_ns()
        try:
            yield
        finally:
            waited_s = min(
                at_most_s, time.monotonic() - real_s, (clock.steady_ns() - steady_ns) / 1e9
            )
            self._unheard_s += waited_s
            self._dry_s += waited_s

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
                self._dry_s, self.trouble = 0, ""
            run.held.append(received)
            if run.frame_clock:
                held, run.held = run.held, []
                yield from held
            elif block.stream == Stream.HOST and not block.frames:
                del run.held[1:-1]  # a chip may stay silent for days: keep two clock pairs

    def _place(self, run: _Run, frame: int, board_us: int, doubt_us: int = 0) -> RunStart:
        rate_hz = self._connection.chip.rate_hz
        moment = run.boot_clock.host_time(board_us)
        if previous := self._placed:
            then, run.gap_bound = previous.frames_until(moment)
            run.first_sample = max(previous.end + 1, previous.first_sample + then - frame)
        else:
            utc_s = (moment.middle_ns + run.boot_clock.utc_offset_ns) * 1e-9 - frame / rate_hz
            self._start_time = datetime.fromtimestamp(utc_s, UTC).astimezone()
        run.frame_clock = FrameClock(rate_hz, frame, board_us, doubt_us)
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
        patience_s = _FIRST_DATA_S + 4 / self._connection.chip.rate_hz
        if self.received_samples or (status.time_us - run.started_us[1]) * 1e-6 < patience_s:
            return
        if not status.frames:
            raise BoardError(
                f"{self._connection.chip.name} answers on SPI but sends no frames; "
                "check its clock, data and sync wires"
            )
        if status.lost_slip + status.lost_silent >= status.frames:
            raise self._no_whole_frame()

    def _no_whole_frame(self) -> BoardError:
        return BoardError(
            f"no whole frame came from {self._connection.chip.name}; "
            "check its clock, data and sync wires, and the link"
        )

    def _keep_in_touch(self, run: _Run) -> None:
        session, now_s = self._connection.session, time.monotonic()
        if self._dry_s > _PING_S + 2 / self._connection.chip.rate_hz:
            answers = self._unheard_s < _PING_S
            self.trouble = "the chip is silent" if answers else "the board does not answer"
        if not self._stopping and (self._should_stop() or self._reached_limit()):
            self._stopping, self._dry_s = True, 0
            self._stop_board()
        waiting = self._dry_s > 2 * _POLL_S or run.tally.first_missing_event is not None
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
        run = self._run
        if run and run.tally.ended and run.tally.first_missing_event is None:
            if not self.received_samples and not self._stopping:
                raise self._no_whole_frame()
            return True
        if self._stopping:
            return self._dry_s > _STOP_PATIENCE_S
        if self.sample_limit and self._dry_s > _END_PATIENCE_S:
            sample, bound = self._sample_now()
            self.abandoned = sample - bound >= self.sample_limit
        return self.abandoned

    def _sample_now(self) -> tuple[int, int]:
        """Where the chip should have got to, and a bound on the error."""
        if not self._placed:
            return 0, 0
        now_ns = self._connection.clock.steady_ns()
        frame, bound = self._placed.frames_until(Interval(now_ns, now_ns))
        return self._placed.first_sample + frame, bound

    def _estimate_ending(self) -> Ending | None:
        """Where the board could not say how far the chip got, the host's clock does."""
        if not self._placed or self._placed.tally.ended or self._reached_limit():
            return None
        sample, bound = self._sample_now()
        cause = "link" if self._run is self._placed else "reset"
        if self.sample_limit and sample >= self.sample_limit:
            return Ending(self.sample_limit, cause, 0)
        return Ending(max(sample, self.samples), cause, bound)

    def _recover(self) -> Generator[None, None, bool]:
        """Wait for the board, then go on with its run or start another. False if time is up."""
        self.trouble = "waiting for the board"
        while not (self._should_stop() or self._reached_limit() or self._finished()):
            with self._waiting(at_most_s=_RECONNECT_PATIENCE_S):
                try:
                    self._connection.reconnect(_RECONNECT_PATIENCE_S)
                    if not self._run_survived():
                        self._connection.warn_of_failure()
                        self._start_run()
                    return True
                except _LINK_TROUBLE:
                    time.sleep(_POLL_S)
            yield None
        self._stopping = True
        return False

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
        if not (self._run and self._run.tally.ended) and not self._stopping:
            self._stop_board()
        with contextlib.suppress(LinkError):
            session.receive(0)
