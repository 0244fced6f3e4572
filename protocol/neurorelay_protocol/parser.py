"""Bytes in, packets out: no I/O, bounded memory, and back in step after any damage."""

import struct
from typing import NamedTuple
from zlib import crc32

from .messages import MAGIC, MAX_BODY_BYTES
from .packets import CRC_BYTES, HEADER_BYTES, Packet

# The CRC-32 of any bytes followed by their own little-endian CRC-32.
CRC_RESIDUE = 0x2144DF1C
_LENGTH_AND_CHECK = struct.Struct("<HH")
_INCOMPLETE = 0


class Damage(NamedTuple):
    """Bytes that belong to no intact packet. One stretch may be reported in several parts."""

    offset: int
    length: int
    reason: str


class Parser:
    """Finds the same packets however the stream is split, and accounts for every other byte."""

    def __init__(self, offset: int = 0) -> None:
        self._pending = b""
        self._offset = offset

    @property
    def pending_bytes(self) -> int:
        """Bytes held back as the possible start of a packet: less than one largest packet."""
        return len(self._pending)

    def feed(self, data: bytes) -> list[Packet | Damage]:
        return self._consume(self._pending + data, at_end=False)

    def finish(self) -> list[Packet | Damage]:
        """The stream has ended: give up the unfinished packet, and keep any that it hides."""
        return self._consume(self._pending, at_end=True)

    def nudge(self) -> list[Packet | Damage]:
        """The link is quiet: give up the unfinished packet only if an intact one lies behind it.

        Otherwise a reply that follows a truncated block would wait for bytes that never come.
        """
        pending = self._pending
        start = pending.find(MAGIC, 1)
        while start >= 0:
            size = _judge(pending, start)
            if isinstance(size, int) and size != _INCOMPLETE:
                damage = Damage(self._offset, start, "cut short")
                self._offset += start
                return [damage, *self._consume(pending[start:], at_end=False)]
            start = pending.find(MAGIC, start + 1)
        return []

    def _consume(self, data: bytes, at_end: bool) -> list[Packet | Damage]:
        found: list[Packet | Damage] = []
        at = 0
        while at < len(data):
            verdict = _judge(data, at)
            if verdict == _INCOMPLETE:
                if not at_end:
                    break
                verdict = "cut short"
            if isinstance(verdict, int):
                found.append(Packet(data[at + 3], data[at : at + verdict], self._offset + at))
                at += verdict
            else:
                resume = _next_candidate(data, at + 1)
                found.append(Damage(self._offset + at, resume - at, verdict))
                at = resume
        self._pending = data[at:]
        self._offset += at
        return found


def _judge(data: bytes, at: int) -> int | str:
    """The size of the intact packet at `at`, _INCOMPLETE, or why there is none."""
    if not MAGIC.startswith(data[at : at + len(MAGIC)]):
        return "no packet starts here"
    if len(data) - at < HEADER_BYTES:
        return _INCOMPLETE
    length, check = _LENGTH_AND_CHECK.unpack_from(data, at + 4)
    if length > MAX_BODY_BYTES:
        return f"length {length} is over the limit of {MAX_BODY_BYTES}"
    if crc32(data[at : at + 6]) & 0xFFFF != check:
        return "bad header check"
    size = HEADER_BYTES + length + CRC_BYTES
    if len(data) - at < size:
        return _INCOMPLETE
    return size if crc32(data[at : at + size]) == CRC_RESIDUE else "bad checksum"


def _next_candidate(data: bytes, start: int) -> int:
    """Where the next magic begins, counting one that the end of `data` cuts short."""
    found = data.find(MAGIC, start)
    if found >= 0:
        return found
    tail = range(max(start, len(data) - len(MAGIC) + 1), len(data))
    return next((at for at in tail if MAGIC.startswith(data[at:])), len(data))
