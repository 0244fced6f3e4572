"""Finds a run's blocks on the card. Its generators yield None so that the loop can turn."""

from binascii import crc32
from struct import unpack_from

from micropython import const

from .. import codec
from ..core import PACKET_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator, Iterator
    from typing import TypeAlias, TypeVar

    from ..hardware import Buffer
    from .volume import Volume

    Result = TypeVar("Result")
    Steps: TypeAlias = Generator[None, None, Result]

_HEAD_BYTES = const(56)
_LATE_BYTES = const(131072)  # an input's edge is written up to a ring's worth after its frame
_NEVER = 1 << 64


class Search:
    def __init__(self, volume: "Volume", identity: "tuple[int, int, int]") -> None:
        self._volume = volume
        self._identity = identity
        self._scratch = memoryview(bytearray(256))
        self._number = self._size = 0
        # An erased file of the same run may lie in this one's tail, but with earlier frames.
        self._floor = 0
        # The packet that `_look` last saw. Its stream is -1 for padding.
        self._length = self._stream = self._first = self._frames = 0

    def blocks(self, wanted: codec.Backfill, buffer: "Buffer") -> "Iterator[Buffer | None]":
        at = yield from self._find(wanted.first_frame)
        late_bytes = 0
        while at >= 0 and late_bytes < _LATE_BYTES:
            if not (yield from self._look(at)):
                at = yield from self._next_file()
                continue
            length, stream, first = self._length, self._stream, self._first
            if late_bytes or (self._frames and first >= wanted.stop_frame):
                late_bytes += length
            if (
                (stream == codec.STREAM_EVENTS or (stream == 0 and not wanted.events_only))
                and wanted.first_frame < first + max(1, self._frames)
                and first < wanted.stop_frame
                and length <= len(buffer)
            ):
                packet = memoryview(buffer)[:length]
                yield from self._read(at, packet)
                if crc32(packet[:-4]) == unpack_from("<I", packet, length - 4)[0]:
                    yield packet
            at += length

    def frames(self) -> int:
        """How many frames of the run the card accounts for. Does not let the loop turn."""
        for _ in self._walk_to_end():
            pass
        return self._floor

    def _walk_to_end(self) -> "Steps[None]":
        at = yield from self._find(_NEVER)
        while at >= 0 and (yield from self._look(at)):
            at += self._length
            if self._frames:
                self._floor = self._first + self._frames

    def _find(self, frame: int) -> "Steps[int]":
        """Choose the file, and return the offset of a packet shortly before that frame; or -1."""
        found = 0
        for number in range(self._volume.last, self._volume.first - 1, -1):
            if (yield from self._enter(number)):
                found = number
                if self._floor < frame or not self._floor:
                    break
            elif found and self._size:
                break
        if not found or not (yield from self._enter(found)):
            return -1
        low, high = 0, self._size
        while high - low > 4 * PACKET_BYTES:
            middle = low + high >> 1
            at = yield from self._first_after(middle)
            if at >= 0 and self._first + self._frames < frame:
                low = at
            else:
                high = middle
        return low

    def _next_file(self) -> "Steps[int]":
        for number in range(self._number + 1, self._volume.last + 1):
            if (yield from self._enter(number)):
                return 0
            if self._size:
                break
        return -1

    def _enter(self, number: int) -> "Steps[bool]":
        """Turn to a file; return whether it has frames of the run."""
        self._number, self._floor = number, 0
        yield from self._wait_for_card()
        self._size = self._volume.size(number)
        if not self._size or (yield from self._with_frames(0)) < 0:
            return False
        self._floor = self._first
        return True

    def _first_after(self, offset: int) -> "Steps[int]":
        for at in range(offset, offset + PACKET_BYTES, 250):
            count = yield from self._read(at, self._scratch)
            chunk = bytes(self._scratch[:count])
            index = chunk.find(codec.MAGIC)
            while index >= 0:
                if (yield from self._look(at + index)):
                    return (yield from self._with_frames(at + index))
                index = chunk.find(codec.MAGIC, index + 1)
        return -1

    def _with_frames(self, at: int) -> "Steps[int]":
        while (yield from self._look(at)):
            if self._frames:
                return at
            at += self._length
        return -1

    def _look(self, at: int) -> "Steps[bool]":
        """Whether a packet of the run, or padding, starts there."""
        head = self._scratch[:_HEAD_BYTES]
        count = yield from self._read(at, head)
        magic, kind, length, check = unpack_from("<3sBHH", head)
        if count < 12 or magic != codec.MAGIC or check != crc32(head[:6]) & 0xFFFF:
            return False
        self._length, self._stream, self._frames = length + 12, -1, 0
        if kind != codec.BLOCK:
            return True
        fields = unpack_from(codec.BLOCK_FORMAT, head, 8)
        self._stream, self._first, self._frames = fields[3], fields[6], fields[7]
        return fields[:3] == self._identity and (not self._frames or self._first >= self._floor)

    def _read(self, at: int, target: memoryview) -> "Steps[int]":
        yield from self._wait_for_card()
        return self._volume.read(self._number, at, target)

    def _wait_for_card(self) -> "Steps[None]":
        yield None
        while not self._volume.card.settled and not self._volume.card.fault:
            self._volume.awaited = True
            yield None
