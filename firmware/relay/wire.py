"""Packets on the link: sealing those that go out, and unescaping the commands that come in."""

from binascii import crc32
from struct import pack_into, unpack_from

from . import codec
from .codec import CRC_BYTES, HEADER_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Buffer


def put_header(buffer: "Buffer", kind: int, body_bytes: int) -> None:
    pack_into("<3sBH", buffer, 0, codec.MAGIC, kind, body_bytes)
    pack_into("<H", buffer, 6, crc32(buffer[:6]) & 0xFFFF)


def append_crc(buffer: "Buffer", size: int) -> None:
    pack_into("<I", buffer, size, crc32(memoryview(buffer)[:size]))


def packet(kind: int, body: bytes) -> bytearray:
    buffer = bytearray(HEADER_BYTES + len(body) + CRC_BYTES)  # no copies: room is scarce
    buffer[HEADER_BYTES:-CRC_BYTES] = body
    put_header(buffer, kind, len(body))
    append_crc(buffer, HEADER_BYTES + len(body))
    return buffer


class CommandParser:
    """Every flag byte starts afresh, so damage costs only the command that it touches."""

    def __init__(self) -> None:
        self.dropped = 0
        self._buffer = bytearray(HEADER_BYTES + codec.MAX_COMMAND_BODY_BYTES + CRC_BYTES)
        self._size = 0
        self._xor = 0

    def feed(self, data: "bytes | bytearray", count: int) -> "list[tuple[int, bytes]]":
        """The kind and body of each command that the first `count` bytes complete."""
        commands = []
        buffer, size, xor = self._buffer, self._size, self._xor  # locals, for speed
        flag, escape, room = codec.FLAG, codec.ESCAPE, len(buffer)
        for index in range(count):
            byte = data[index]
            if byte == flag:
                self._size = size
                if size and self._is_intact():
                    self._size = self._xor = 0  # or one that finds no memory would block the rest
                    body = bytes(memoryview(buffer)[HEADER_BYTES : size - CRC_BYTES])
                    commands.append((buffer[3], body))
                elif size:
                    self.dropped = (self.dropped + 1) & 0x3FFFFFFF
                size = xor = 0
            elif byte == escape:
                xor = codec.ESCAPE_XOR
            elif size < room:
                buffer[size] = byte ^ xor
                size += 1
                xor = 0
            else:
                size = room + 1  # too long: ignored up to the next flag
        self._size, self._xor = size, xor
        return commands

    def _is_intact(self) -> bool:
        end = self._size - CRC_BYTES
        if end < HEADER_BYTES or self._size > len(self._buffer):
            return False
        view = memoryview(self._buffer)
        magic, _, length, check = unpack_from("<3sBHH", view)
        return bool(
            magic == codec.MAGIC
            and length == end - HEADER_BYTES
            and check == crc32(view[:6]) & 0xFFFF
            and unpack_from("<I", view, end)[0] == crc32(view[:end])
        )
