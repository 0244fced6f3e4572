"""One run of capture: good frames become blocks, and all others become counted losses."""

from struct import pack_into

from micropython import const

from . import codec, wire
from .ledger import Ledger
from .pace import Pace
from .ring import Ring, frame_words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .clock import Clock
    from .hardware import Board

_SLIP_FRAMES = const(2)  # a missed edge costs the frame that it hits and the next one's sync
_MIN_REST_US = const(500)
_SILENCE_US = const(250000)  # a silence is reported in steps of this, while it lasts


class Run:
    def __init__(
        self,
        board: "Board",
        clock: "Clock",
        setup: codec.SetCapture,
        start: codec.Start,
        moments: "list[tuple[int, bytes]]",
    ) -> None:
        self.ledger = Ledger(start)
        self.ended = False
        self._board = board
        self._clock = clock
        self._moments = moments
        self._limit = start.frame_limit
        self._block_frames = setup.block_frames
        self._frame_bytes = 4 * frame_words(setup)
        self._pace = Pace(setup.frame_bits, setup.bit_rate_hz)
        self._sequence = 0
        self._stopped_us = -1
        self._waiting = -1
        # When frame `ledger.frames` began; -1 until the chip has sent anything.
        self._frame_us = -1
        self._estimated = 0  # frames of the present gap that were counted by time
        self._carry_us = 0  # what rounding to whole frames has left over in the present gap
        self._spoiled = False  # whether the record at the cursor spans a reported silence
        self._ring = Ring(board.capture, clock, setup)

    def stop(self) -> None:
        """Stop capturing. What the ring holds is still sent."""
        if self._stopped_us < 0:
            self._board.capture.stop()
            self._stopped_us = self._clock.now_us()

    def watch(self) -> None:
        """Keep the account up to date, whether or not anything can be sent."""
        ring = self._ring
        self._waiting = ring.waiting()
        if self._frame_us < 0 and self._waiting >= 0:
            self._find_first_frame()
        if self._waiting >= ring.capacity:
            self._skip_overwritten()
        # Frames past the limit must not overwrite wanted ones that are still unsent.
        if self._limit and self.ledger.frames + self._waiting >= self._limit + _SLIP_FRAMES:
            self.stop()

    def rest_us(self) -> int:
        """About how long it is until there is more to do: 0 where there is some now."""
        if self._waiting >= self._block_frames or self._stopped_us >= 0:
            return 0
        if self._moments and self._moments[0][0] < self._frame_us:
            return 0
        block_us = self._pace.duration_us(self._block_frames)
        late_us = self._clock.now_us() - self._frame_us - block_us
        if self._frame_us < 0 or late_us > block_us:
            return block_us  # the chip is silent
        return max(_MIN_REST_US, -late_us)

    def fill(self, packet: bytearray) -> int:
        """Put the next block in `packet` and return its size, or 0 where none is due yet."""
        while not self.ended:
            wanted = self._block_frames
            if self._limit:
                wanted = min(wanted, self._limit - self.ledger.frames)
            count = min(self._waiting, wanted)
            if count <= 0:
                self._run_dry()
                break
            if count < wanted and not self._must_flush():
                self._place_moment()
                break
            good = 0 if self._spoiled else self._ring.copy_good(packet, codec.PAYLOAD_OFFSET, count)
            if self._ring.lapped():
                self._skip_overwritten()
            elif good:
                return self._seal(packet, good)
            else:
                self._skip_damaged()
        return 0

    def _find_first_frame(self) -> None:
        time_us = self._ring.time_us()
        if self._ring.lapped():
            # Its stamp is gone already; the records since then give the time as well.
            time_us = self._now_us() - self._pace.duration_us(self._ring.waiting())
        self._frame_us = max(0, time_us)

    def _now_us(self) -> int:
        return self._clock.now_us() if self._stopped_us < 0 else self._stopped_us

    def _must_flush(self) -> bool:
        overdue_us = 2 * (self._block_frames + 1) * self._pace.nominal_us
        return self._stopped_us >= 0 or self._now_us() - self._frame_us > overdue_us

    def _seal(self, packet: bytearray, frames: int) -> int:
        ledger = self.ledger
        ledger.close_loss()
        pack_into(
            codec.BLOCK_FORMAT, packet, codec.HEADER_BYTES,
            ledger.recording, ledger.boot, ledger.run, codec.STREAM_DATA, 0,
            self._sequence, ledger.frames, frames, self._frame_us,
        )  # fmt: skip
        span_us = self._ring.copied_span_us()
        self._pace.add(frames, span_us)
        self._ring.advance(frames)
        self._waiting -= frames
        self._frame_us += span_us
        self._sequence += 1
        self._estimated = self._carry_us = 0
        ledger.frames += frames
        payload_end = codec.PAYLOAD_OFFSET + frames * self._frame_bytes
        wire.put_header(packet, codec.BLOCK, payload_end - codec.HEADER_BYTES)
        self._board.append_crc(packet, payload_end)
        return payload_end + codec.CRC_BYTES

    def _run_dry(self) -> None:
        """No whole record waits: report a silence, or end the run."""
        finished = self._limit and self.ledger.frames >= self._limit
        if self._frame_us >= 0 and not finished:
            quiet_us = self._now_us() - self._frame_us
            frames = self._pace.frames(quiet_us) - _SLIP_FRAMES
            if frames > 0 and (quiet_us > _SILENCE_US or self._stopped_us >= 0):
                # A frame may have come since `watch` looked, so look again before judging.
                self._waiting = self._ring.waiting()
                if self._waiting > 0:
                    return
                self._lose(codec.CAUSE_SILENT, frames, self._pace.duration_us(frames), False)
                self._spoiled = True
                self.ledger.close_loss()
        if not self._place_moment() and (finished or self._stopped_us >= 0):
            self.stop()
            self.ledger.end(self._stopped_us)
            self.ended = True

    def _place_moment(self) -> bool:
        """Make an event of the oldest moment, once the account has passed it."""
        moments = self._moments
        while moments and self._frame_us >= 0 and moments[0][0] < self._frame_us:
            time_us, payload = moments.pop(0)
            frame = self.ledger.frames + self._pace.frames_begun(time_us - self._frame_us)
            if frame >= 0:
                self.ledger.mark(frame, time_us, payload)
                return True
        return False

    def _skip_damaged(self) -> None:
        _, span_us = self._skip(1)
        # A hunt may stop at a false start on its way, in the middle of a frame.
        frames = self._pace.frames(span_us + self._carry_us)
        self._carry_us += span_us - self._pace.duration_us(frames)
        if frames <= _SLIP_FRAMES and not self._spoiled:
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
        ring = self._ring
        skipped = 0
        while True:
            ring.advance(records)
            skipped += records
            time_us = ring.time_us()
            if not ring.lapped():
                break
            records = ring.waiting() - ring.capacity * 7 // 8
        self._waiting = ring.waiting()
        return skipped, time_us - self._frame_us

    def _lose(self, cause: int, frames: int, span_us: int, counted: bool) -> None:
        bound = 0
        if not counted:
            self._estimated += frames
            bound = 1 + self._pace.doubt(self._estimated)
        wanted = min(frames, self._limit - self.ledger.frames) if self._limit else frames
        self.ledger.lose(cause, wanted, self._frame_us, bound)
        self._frame_us += span_us if wanted == frames else self._pace.duration_us(wanted)
