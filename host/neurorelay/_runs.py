"""Lays a recording's runs on one time line, by the host's clock. All counts are of frames."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from construct import Container

from neurorelay_protocol.messages import EventCode, Stream

from ._session import Received
from ._tally import Tally
from ._timing import BootClock, FrameClock, Interval


@dataclass(frozen=True)
class RunStart:
    """Comes before a run's first block, and says where its frame 0 lies."""

    identity: tuple[int, int, int]
    hello: Container
    start_time: datetime
    first_sample: int
    gap_cause: str | None
    gap_bound: int


@dataclass
class Run:
    tally: Tally
    hello: Container
    boot_clock: BootClock
    started_us: tuple[int, int]
    """The board's clock before and after it was told to start."""
    frame_clock: FrameClock | None = None
    """None until the run is placed, which takes the time of one of its frames."""
    first_sample: int = 0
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

    def release(self, received: Received) -> Iterator[Received]:
        """Blocks wait until the run is placed, since its description must come first."""
        self.held.append(received)
        if self.frame_clock:
            held, self.held = self.held, []
            yield from held
        elif _is_clock_pair(received):
            clocks = list(filter(_is_clock_pair, self.held))
            for each in clocks[1:-1]:  # a chip may stay silent for days: keep two clock pairs
                self.held.remove(each)


def _is_clock_pair(received: Received) -> bool:
    block = received.block
    return block.stream == Stream.HOST and block.payload[:1] == bytes([EventCode.CLOCK])


class Runs:
    def __init__(self, rate_hz: float) -> None:
        self.by_identity: dict[tuple[int, ...], Run] = {}
        self.current: Run | None = None
        """The last that was started."""
        self.placed: Run | None = None
        """The last that has its place."""
        self.start_time = datetime.now(UTC)
        self._rate_hz = rate_hz

    @property
    def next_number(self) -> int:
        return (self.current.tally.identity[2] + 1) & 0xFFFF if self.current else 0

    def add(self, run: Run) -> None:
        previous = self.current
        if previous and not self.placed:  # reset before its first block: time starts there still
            before_us, after_us = previous.started_us
            self.place(previous, 0, (before_us + after_us) // 2, after_us - before_us)
            del self.by_identity[previous.tally.identity]  # it is never described
        self.by_identity[run.tally.identity] = self.current = run

    def place(self, run: Run, frame: int, board_us: int, doubt_us: int = 0) -> RunStart:
        moment, cause, bound = run.boot_clock.host_time(board_us), None, 0
        if previous := self.placed:
            cause = "paused" if previous.hello.boot == run.hello.boot else "reset"
            then, bound = previous.frames_until(moment)
            run.first_sample = max(previous.end + 1, previous.first_sample + then - frame)
            if not previous.tally.ended:  # its card may hold more than had come
                stop = run.first_sample - previous.first_sample
                previous.tally.wanted_frames.add(previous.tally.frames, stop)
                previous.tally.frames = stop
        else:
            utc_s = (moment.middle_ns + run.boot_clock.utc_offset_ns) * 1e-9 - frame / self._rate_hz
            self.start_time = datetime.fromtimestamp(utc_s, UTC).astimezone()
        run.frame_clock = FrameClock(self._rate_hz, frame, board_us, doubt_us)
        self.placed = run
        return RunStart(
            run.tally.identity, run.hello, self.start_time, run.first_sample, cause, bound
        )

    def frame_at(self, steady_ns: int) -> tuple[int, int]:
        """Where the chip should have got to by then, and a bound on the error."""
        if not self.placed:
            return 0, 0
        frame, bound = self.placed.frames_until(Interval(steady_ns, steady_ns))
        return self.placed.first_sample + frame, bound
