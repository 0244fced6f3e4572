"""Walks a file of packets nearly as fast as it can be read, by taking like blocks together."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from neurorelay_protocol.messages import MAGIC, MAX_BODY_BYTES, Stream
from neurorelay_protocol.packets import (
    BLOCK_FIELDS,
    BLOCK_KIND,
    CRC_BYTES,
    HEADER_BYTES,
    PAYLOAD_OFFSET,
    Block,
)
from neurorelay_protocol.parser import CRC_RESIDUE

from .index import RunKey

_FRAMING_BYTES = HEADER_BYTES + CRC_BYTES
_HEADER = struct.Struct("<3sBH")
_TIME = struct.Struct("<48xQ")
_LARGE_CHUNK_BYTES = 1 << 18
_PADDING_KIND = 0xFF
_RUN_KEY = struct.Struct("<QIH")
# The header and the fields up to `coding` as they lie, then `first_frame` and `frames`.
_GLANCE = struct.Struct("<24s8xQQ")


class Series(NamedTuple):
    """Intact packets: any one block, or data blocks of one size that follow on without a hole."""

    first: Block
    packets: list[memoryview]

    @classmethod
    def of(cls, packets: list[memoryview]) -> "Series":
        fields = BLOCK_FIELDS.unpack_from(packets[0], HEADER_BYTES)
        return cls(Block._make((*fields, bytes(packets[0][PAYLOAD_OFFSET:-CRC_BYTES]))), packets)

    @property
    def key(self) -> RunKey:
        return RunKey._make(self.first[:3])

    @property
    def is_data(self) -> bool:
        """Whether it holds whole frames, as they were captured."""
        block = self.first
        is_plain = block.stream == Stream.DATA and not block.coding
        return is_plain and block.frames > 0 and not len(block.payload) % block.frames

    @property
    def times_us(self) -> list[int]:
        return [_TIME.unpack_from(packet)[0] for packet in self.packets]

    @property
    def stop_frame(self) -> int:
        return self.first.first_frame + self.first.frames * len(self.packets)


class Cursor:
    """A place in a file that is read by `read(offset, count)`, and no further than is needed."""

    def __init__(self, read: Callable[[int, int], bytes], size: int, chunk_bytes: int) -> None:
        self.offset = 0
        self.size = size
        self.read = read
        self._chunk_bytes = chunk_bytes
        self._data, self._data_offset = b"", 0

    def take(self) -> Series | None:
        """The blocks that lie here, past any other packets. None where no intact packet does."""
        while packet := self._packet():
            self.offset += len(packet)
            if packet[3] == BLOCK_KIND and len(packet) >= PAYLOAD_OFFSET + CRC_BYTES:
                series = Series.of([packet])
                if series.is_data:
                    self._extend(series)
                return series
        return None

    def find(self, key: RunKey | None, stop: int) -> Series | None:
        """The next intact blocks, of one run or of any, that begin before offset `stop`."""
        mark, lead = (_RUN_KEY.pack(*key), HEADER_BYTES) if key else (MAGIC, 0)
        while self.offset < stop and self._hold(PAYLOAD_OFFSET):
            found = self._data.find(mark, self.offset - self._data_offset + lead)
            if found < 0:
                self.offset = self._data_offset + len(self._data) - PAYLOAD_OFFSET + 1
                continue
            self.offset = self._data_offset + found - lead
            if self.offset < stop and (series := self.take()):
                return series
            self.offset += 1
        return None

    def _hold(self, count: int) -> bool:
        """Have `count` bytes from `offset` at hand, if the file has them."""
        at = self.offset - self._data_offset
        if at >= 0 and at + count <= len(self._data):
            return True
        if self.offset + count > self.size:
            return False
        # Reading a little again is quicker than joining it to a large chunk.
        kept = self._data[at:] if at >= 0 and self._chunk_bytes < _LARGE_CHUNK_BYTES else b""
        start = self.offset + len(kept)
        wanted = min(max(self._chunk_bytes, count - len(kept)), self.size - start)
        self._data, self._data_offset = kept + self.read(start, wanted), self.offset
        return count <= len(self._data)

    def _packet(self) -> memoryview | None:
        if not self._hold(_FRAMING_BYTES):
            return None
        magic, _, length = _HEADER.unpack_from(self._data, self.offset - self._data_offset)
        if magic != MAGIC or length > MAX_BODY_BYTES or not self._hold(length + _FRAMING_BYTES):
            return None
        at = self.offset - self._data_offset
        packet = memoryview(self._data)[at : at + length + _FRAMING_BYTES]
        return packet if crc32(packet) == CRC_RESIDUE else None

    def _extend(self, series: Series) -> None:
        """The hot loop: add what follows on, as far as the bytes at hand go."""
        packets, view, glance = series.packets, memoryview(self._data), _GLANCE.unpack_from
        head, frame, frames = glance(packets[0])
        size, at = len(packets[0]), self.offset - self._data_offset
        last_start = len(view) - size
        frame += frames
        while at <= last_start:
            packet = view[at : at + size]
            if glance(packet) == (head, frame, frames) and crc32(packet) == CRC_RESIDUE:
                packets.append(packet)
                frame += frames
            else:
                _, kind, length = _HEADER.unpack_from(packet)
                packet = view[at : at + length + _FRAMING_BYTES]
                if kind != _PADDING_KIND or crc32(packet) != CRC_RESIDUE:
                    break
            at += len(packet)
        self.offset = self._data_offset + at
