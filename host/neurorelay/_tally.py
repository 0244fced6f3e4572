"""The host's account of one run: what came, what came twice, and what the link lost."""

from neurorelay_protocol import packets
from neurorelay_protocol.messages import KEPT_EVENTS, Cause, EventCode, Stream
from neurorelay_protocol.packets import Block

from ._session import Pong, Received

_LOSS, _END = bytes([EventCode.LOSS]), bytes([EventCode.END])


class Tally:
    def __init__(self, recording: int, boot: int, run: int, frame_bytes: int) -> None:
        self.identity = (recording, boot, run)
        self.frames = 0
        """Frames accounted for: received, or known to be lost."""
        self.ended = False
        self._frame_bytes = frame_bytes
        self._own_blocks = 0
        self._next_event = 0
        self._missing_events: set[int] = set()

    @property
    def first_missing_event(self) -> int | None:
        return min(self._missing_events, default=None)

    def take(self, received: Received) -> list[Received]:
        """What to keep for this block: nothing if it is known, and first any loss that it shows."""
        block = received.block
        if block[:3] != self.identity or not self._is_new(block):
            return []
        kept = [received]
        if block.stream == Stream.EVENTS and block.payload[:1] not in (_LOSS, _END):
            return kept  # a moment, which may overtake its frame's block
        if block.first_frame > self.frames:
            loss = packets.encode_event(EventCode.LOSS, cause=Cause.LINK, bound=0)
            kept.insert(0, self._own(loss, self.frames, block.first_frame - self.frames, 0))
        self.frames = max(self.frames, block.first_frame + block.frames)
        self.ended |= block.stream == Stream.EVENTS and block.payload[:1] == _END
        return kept

    def expect_events(self, count: int) -> None:
        """The board has made that many, and still holds the last of them."""
        oldest = max(0, count - KEPT_EVENTS)
        self._missing_events.update(range(max(self._next_event, oldest), count))
        self._missing_events = {number for number in self._missing_events if number >= oldest}
        self._next_event = max(self._next_event, count)

    def clock_event(self, pong: Pong) -> Received:
        payload = packets.encode_event(
            EventCode.CLOCK, sent_ns=pong.sent_ns, received_ns=pong.received_ns, utc_ns=pong.utc_ns
        )
        return self._own(payload, self.frames, 0, pong.status.time_us)

    def _is_new(self, block: Block) -> bool:
        if block.stream == Stream.DATA:
            whole = len(block.payload) == block.frames * self._frame_bytes
            return whole and block.first_frame >= self.frames
        if block.stream != Stream.EVENTS:
            return False
        self.expect_events(block.sequence + 1)
        is_new = block.sequence in self._missing_events
        self._missing_events.discard(block.sequence)
        return is_new

    def _own(self, payload: bytes, first_frame: int, frames: int, time_us: int) -> Received:
        block = Block(
            *self.identity, Stream.HOST, 0, self._own_blocks, first_frame, frames, time_us, payload
        )
        self._own_blocks += 1
        return Received(block, packets.encode_block(block))
