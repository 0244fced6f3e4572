"""A reader of a run's blocks. Each link and the card has its own, so none holds up another."""

from struct import pack_into

from . import codec, wire
from .ledger import DATA, END
from .ring import frame_words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer
    from .run import Run


def block_bytes(setup: codec.SetCapture) -> int:
    """The packet of a full data block."""
    return codec.PAYLOAD_OFFSET + 4 * frame_words(setup) * setup.block_frames + codec.CRC_BYTES


def make_block(
    run: "Run", entry: "tuple[int, ...]", buffer: "Buffer", spare: int = 0
) -> "Buffer | None":
    """An entry's packet. Data goes in `buffer`, unless the ring has fewer records to spare."""
    kind, sequence, first, frames, time_us, detail = entry
    ledger = run.ledger
    if kind != DATA:
        payload = codec.encode_end_event() if kind == END else codec.encode_loss_event(kind, detail)
        return ledger.packet(codec.STREAM_EVENTS, sequence, first, frames, time_us, payload)
    if spare and run.ring.spare(detail) < spare:
        return None
    end = run.ring.copy(detail, frames, buffer, codec.PAYLOAD_OFFSET)
    if run.ring.spare(detail) < 0:
        return None
    pack_into(
        codec.BLOCK_FORMAT, buffer, codec.HEADER_BYTES,
        ledger.recording, ledger.boot, ledger.run, codec.STREAM_DATA, 0,
        sequence, first, frames, time_us,
    )  # fmt: skip
    wire.put_header(buffer, codec.BLOCK, end - codec.HEADER_BYTES)
    run.board.append_crc(buffer, end)
    return memoryview(buffer)[: end + codec.CRC_BYTES]


class Tap:
    def __init__(self, run: "Run", from_start: bool) -> None:
        self.run = run
        self.skipped = 0  # frames that were overwritten before this reader took them
        ledger = run.ledger
        # One that joins late starts with the latest entry, which tells how far the run has got.
        self._entry = 0 if from_start else max(0, ledger.entries - 1)
        self._moment = 0 if from_start else ledger.moments
        self._frame = ledger.entry(self._entry)[2] if self._entry else 0
        self._skips = self._pressed_at = 0
        self._behind = False

    def waiting(self) -> int:
        """How many blocks there are to take."""
        ledger = self.run.ledger
        return ledger.entries - self._entry + ledger.moments - self._moment

    def taken(self) -> int:
        return self._entry + self._moment

    def is_pressed(self) -> bool:
        """Whether the writer is about to reach the next block.

        Only for half a ring's time until it has caught up, since some readers never do.
        """
        ledger, ring = self.run.ledger, self.run.ring
        if self._entry >= ledger.entries - 2 or self.run.ended:
            self._pressed_at = 0
            return False
        entry = ledger.entry(max(self._entry, ledger.oldest_entry()))
        if entry[0] != DATA or ring.spare(entry[5]) >= ring.capacity >> 2:
            return False
        self._pressed_at = self._pressed_at or ledger.frames
        return ledger.frames - self._pressed_at < ring.capacity >> 1

    def moments_waiting(self) -> int:
        return self.run.ledger.moments - self._moment

    def take(self, buffer: "Buffer") -> "Buffer | None":
        """The next packet, which may lie in `buffer`; or None."""
        ledger = self.run.ledger
        if self._entry < ledger.oldest_entry():
            self._entry, self._behind = ledger.oldest_entry(), True
        while self._entry < ledger.entries:
            entry = ledger.entry(self._entry)
            if entry[0] == END and self.moments_waiting():
                break
            # After a skip, go far enough ahead of the writer not to be caught again at once.
            spare = self.run.ring.capacity >> 3 if self._behind and not self.run.ended else 0
            packet = make_block(self.run, entry, buffer, spare)
            if packet and entry[2] > self._frame:
                self._behind = False
                return self._skip_to(entry[2])
            self._entry += 1
            self._behind = not packet
            if packet:
                self._frame = entry[2] + entry[3]
                return packet
        if not self.moments_waiting():
            return None
        self._moment = max(self._moment, ledger.oldest_moment()) + 1
        return ledger.moment(self._moment - 1)

    def _skip_to(self, frame: int) -> bytearray:
        first, self._frame = self._frame, frame
        self.skipped += frame - first
        self._skips += 1
        payload = codec.encode_loss_event(codec.CAUSE_OVERRUN, 0)
        return self.run.ledger.packet(
            codec.STREAM_SKIPS, self._skips - 1, first, frame - first, 0, payload
        )
