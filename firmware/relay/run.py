"""One run of capture: good frames are entered as blocks, and all others as counted losses."""

from micropython import const

from . import codec
from .ledger import Ledger
from .pace import Pace
from .ring import Ring

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .clock import Clock
    from .hardware import Board

_SLIP_FRAMES = const(2)  # a missed edge costs the frame that it hits and the next one's sync
_MIN_REST_US = const(500)
_SILENCE_US = const(250000)  # a silence is reported while it lasts, in steps that grow from this
_MAX_STEP_US = const(60000000)


class Run:
    def __init__(
        self,
        board: "Board",
        clock: "Clock",
        setup: codec.SetCapture,
        ledger: Ledger,
        limit: int,
        ring_bytes: int,
    ) -> None:
        self.ledger = ledger
        self.setup = setup
        self.ended = False
        self.troubled = False  # the chip's latest frames were broken, or did not come
        self.board = board
        self._clock = clock
        self._limit = self.frame_limit = limit
        self._block_frames = setup.block_frames
        self._pace = Pace(setup.frame_bits, setup.bit_rate_hz)
        self._block_us = self._pace.duration_us(setup.block_frames)
        self._overdue_us = 2 * (setup.block_frames + 1) * self._pace.nominal_us
        self._stopped_us = -1
        self._waiting = -1
        # When frame `ledger.frames` began; -1 until the chip has sent anything.
        self.frame_us = -1
        self._estimated = 0  # frames of the present gap that were counted by time
        self._carry_us = 0  # what rounding to whole frames has left over in the present gap
        self._spoiled = False  # whether the record at the cursor spans a reported silence
        self.ring = Ring(board.capture, setup, ring_bytes)

    def stop(self) -> None:
        """Stop capturing. What the ring holds is still sent."""
        if self._stopped_us < 0:
            self.board.capture.stop()
            self._stopped_us = self._clock.now_us()

    def watch(self) -> None:
        """Enter what the ring has gained in the ledger, whether or not anyone takes it."""
        self._waiting = self.ring.waiting()
        if self.frame_us < 0 and self._waiting >= 0:
            self._find_first_frame()
        while True:
            wanted = self._block_frames
            if self._limit:
                wanted = min(wanted, self._limit - self.ledger.frames)
            count = min(self._waiting, wanted)
            if count <= 0:
                self._run_dry()
                return
            if count < wanted and not self._must_flush():
                return
            self._enter(count)

    def rest_us(self) -> int:
        """About how long it is until the next block is due."""
        block_us = self._block_us
        late_us = self._clock.now_us() - self.frame_us - block_us
        if self.frame_us < 0 or late_us > 2 * block_us:
            return block_us  # the chip is silent
        return max(_MIN_REST_US, -late_us)

    def frame_at(self, time_us: int) -> int:
        """The frame that was on the wires then. Good for times that the account has passed."""
        return self.ledger.frames + self._pace.frames_begun(time_us - self.frame_us)

    def _enter(self, count: int) -> None:
        ring = self.ring
        good, span_us = (0, 0) if self._spoiled else ring.count_good(count)
        if ring.spare(ring.cursor) < 0:
            self._skip_overwritten()
        elif good:
            self.ledger.add_data(good, self.frame_us, ring.cursor)
            self._pace.add(good, span_us)
            if good == self._block_frames:
                self._block_us = span_us
            ring.advance(good)
            self._waiting -= good
            self.frame_us += span_us
            self._estimated = self._carry_us = 0
            self.troubled = False
        else:
            self._skip_damaged()

    def _find_first_frame(self) -> None:
        time_us = self._clock.past_us(self.ring.ticks())
        if self.ring.spare(0) < 0:
            # Its stamp is gone already; the records since then give the time as well.
            time_us = self._now_us() - self._pace.duration_us(self.ring.waiting())
        self.frame_us = max(0, time_us)

    def _now_us(self) -> int:
        return self._clock.now_us() if self._stopped_us < 0 else self._stopped_us

    def _must_flush(self) -> bool:
        return self._stopped_us >= 0 or self._clock.now_us() - self.frame_us > self._overdue_us

    def _run_dry(self) -> None:
        """No whole record waits: report a silence, or end the run."""
        finished = self._limit and self.ledger.frames >= self._limit
        if self.frame_us >= 0 and not finished:
            quiet_us = self._now_us() - self.frame_us
            frames = self._pace.frames(quiet_us) - _SLIP_FRAMES
            step_us = max(
                _SILENCE_US, min(self._pace.duration_us(self._estimated) >> 3, _MAX_STEP_US)
            )
            if frames > 0 and (quiet_us > step_us or self._stopped_us >= 0):
                # A frame may have come since `watch` looked, so look again before judging.
                self._waiting = self.ring.waiting()
                if self._waiting > 0:
                    return
                self._lose(codec.CAUSE_SILENT, frames, self._pace.duration_us(frames), False)
                self._spoiled = True
                self.ledger.close_loss()
        if finished or self._stopped_us >= 0:
            self.stop()
            self.ended = True

    def _skip_damaged(self) -> None:
        were_whole = getattr(self.board.capture, "overruns", {}).get(self.ring.cursor)
        _, span_us = self._skip(1)
        # A hunt may stop at a false start on its way, in the middle of a frame.
        frames = self._pace.frames(span_us + self._carry_us)
        self._carry_us += span_us - self._pace.duration_us(frames)
        if were_whole is not None:
            counted = were_whole and not self._pace.doubt(frames) and not self._spoiled
            self._lose(codec.CAUSE_OVERRUN, frames, span_us, counted)
        elif frames <= _SLIP_FRAMES and not self._spoiled:
            self._lose(codec.CAUSE_SLIP, frames, span_us, True)
        else:
            self._lose(codec.CAUSE_SILENT, frames, span_us, False)
        self._spoiled = False

    def _skip_overwritten(self) -> None:
        records, span_us = self._skip(0)
        frames = self._pace.frames(span_us)
        # Records are frames unless the chip slipped or paused meanwhile, which only time shows.
        counted = abs(frames - records) <= self._pace.doubt(frames) and not self._spoiled
        self._lose(codec.CAUSE_OVERRUN, records if counted else frames, span_us, counted)
        self._spoiled = False

    def _skip(self, records: int) -> "tuple[int, int]":
        """Move on by `records`, or further where the writer is close; return records and time."""
        ring = self.ring
        skipped = 0
        while True:
            ring.advance(records)
            skipped += records
            ticks = ring.ticks()
            if ring.spare(ring.cursor) >= 0:
                break
            records = ring.waiting() - ring.capacity * 7 // 8
        self._waiting = ring.waiting()
        return skipped, self._clock.past_us(ticks) - self.frame_us

    def _lose(self, cause: int, frames: int, span_us: int, counted: bool) -> None:
        self.troubled = cause != codec.CAUSE_OVERRUN
        bound = 0
        if not counted:
            self._estimated += frames
            bound = 1 + self._pace.doubt(self._estimated)
        wanted = min(frames, self._limit - self.ledger.frames) if self._limit else frames
        self.ledger.lose(cause, wanted, self.frame_us, bound)
        self.frame_us += span_us if wanted == frames else self._pace.duration_us(wanted)
