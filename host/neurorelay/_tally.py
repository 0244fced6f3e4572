"""The host's account of one run: what came, what came twice, and what is still wanted."""

from typing import NamedTuple

from neurorelay_protocol import packets
from neurorelay_protocol.messages import Cause, EventCode, Stream
from neurorelay_protocol.packets import Block

from ._session import Pong, Received
from ._spans import Spans

_LOSS, _END = bytes([EventCode.LOSS]), bytes([EventCode.END])
SAMPLE_STREAMS = (Stream.DATA, Stream.PREVIEW)
ALL_FRAMES = 2**64 - 1


class Want(NamedTuple):
    """What to ask the board to send again."""

    first_frame: int
    stop_frame: int
    events_only: bool = False


class Tally:
    def __init__(self, recording: int, boot: int, run: int, frame_bytes: int) -> None:
        self.identity = (recording, boot, run)
        self.frames = 0
        """How far the run is known to have got."""
        self.ended = False
        self.wanted_frames = Spans()
        """Frames before that which the board had, and which have not come."""
        self.own_blocks = 0
        self._given_up = Spans()
        self._frame_bytes = frame_bytes
        self._events = 0
        self._wanted_events = Spans()
        self._events_whole_at = 0  # no wanted event concerns a frame before this one

    def resume(self, frames: int, files: int) -> None:
        """An earlier recorder got this far, in that many files. Its block numbers stay its own."""
        self.frames = self._events_whole_at = frames
        self.own_blocks = files << 32

    def resume_events(self, count: int, last_frame: int) -> None:
        """It had that many events, and any later one concerns this frame or a later one."""
        self._events, self._events_whole_at = count, min(last_frame, self.frames)

    def want(self) -> Want | None:
        """The latest hole first: it is the likeliest to be in the board's RAM still."""
        if self.wanted_frames:
            return Want(*list(self.wanted_frames)[-1])
        return Want(self._events_whole_at, ALL_FRAMES, True) if self._wanted_events else None

    def give_up(self, want: Want) -> None:
        if want.events_only:
            self._wanted_events = Spans()
        else:
            for start, stop in self.wanted_frames.within(want.first_frame, want.stop_frame):
                self._given_up.add(start, stop)
            self.wanted_frames.remove(want.first_frame, want.stop_frame)

    def want_again(self) -> None:
        for start, stop in self._given_up:
            self.wanted_frames.add(start, stop)
        self._given_up = Spans()

    def take(self, received: Received) -> list[Received]:
        """What to keep for this block: nothing if it is known, and first any loss that it shows."""
        block = received.block
        start, stop = block.first_frame, block.first_frame + block.frames
        if block.stream == Stream.EVENTS:
            self.expect_events(block.sequence + 1)
            if not self._wanted_events.remove(block.sequence, block.sequence + 1):
                return []
            if not self._wanted_events:
                self._events_whole_at = min(start, self.frames)
            if block.payload[:1] != _END and not (block.payload[:1] == _LOSS and block.frames):
                return [received]  # a moment, which may overtake its frame's block
            self.ended |= block.payload[:1] == _END
        elif block.stream not in (*SAMPLE_STREAMS, Stream.SKIPS) or not self._is_whole(block):
            return []
        kept = self.reach(start)
        self.wanted_frames.add(self.frames, stop)
        self.frames = max(self.frames, stop)
        # What one link skipped, RAM or the card may still have.
        is_new = block.stream == Stream.SKIPS or self.wanted_frames.remove(start, stop)
        return [*kept, received] if is_new or block.stream == Stream.EVENTS else kept

    def reach(self, frame: int) -> list[Received]:
        """The run has got this far. Whatever has not come is lost on the link, until it does."""
        if frame <= self.frames:
            return []
        start, self.frames = self.frames, frame
        self.wanted_frames.add(start, frame)
        loss = packets.encode_event(EventCode.LOSS, cause=Cause.LINK, bound=0)
        return [self._own(loss, start, frame - start, 0)]

    def expect_events(self, count: int) -> None:
        self._wanted_events.add(self._events, count)
        self._events = max(self._events, count)

    def clock_event(self, pong: Pong) -> Received:
        payload = packets.encode_event(
            EventCode.CLOCK, sent_ns=pong.sent_ns, received_ns=pong.received_ns, utc_ns=pong.utc_ns
        )
        return self._own(payload, self.frames, 0, pong.status.time_us)

    def own_event(self, payload: bytes, frame: int, time_us: int, frames: int = 0) -> Received:
        return self._own(payload, frame, frames, time_us)

    def _is_whole(self, block: Block) -> bool:
        size = block.frames * self._frame_bytes
        is_sound_data = len(block.payload) == size and not block.coding
        return bool(block.frames) and (block.stream != Stream.DATA or is_sound_data)

    def _own(self, payload: bytes, first_frame: int, frames: int, time_us: int) -> Received:
        block = Block(
            *self.identity, Stream.HOST, 0, self.own_blocks, first_frame, frames, time_us, payload
        )
        self.own_blocks += 1
        return Received(block, packets.encode_block(block))
