"""Messages to bytes and back. A packet is a header, a body and the CRC-32 of both."""

import struct
from typing import Any, NamedTuple
from zlib import crc32

from construct import ConstructError, Container, Struct

from . import messages
from .fields import describe
from .messages import BY_KIND, BY_NAME, MAGIC

HEADER_BYTES: int = messages.Header.sizeof()
CRC_BYTES = 4
BLOCK_KIND = BY_NAME["block"].kind


class ProtocolError(ValueError):
    """A message does not fit its definition."""


class Packet(NamedTuple):
    """One intact packet, with its place in the stream."""

    kind: int
    raw: bytes
    offset: int = 0

    @property
    def body(self) -> bytes:
        return self.raw[HEADER_BYTES:-CRC_BYTES]


class Block(NamedTuple):
    """The `block` message. It skips construct, which is too slow for a day of blocks."""

    recording: int
    boot: int
    run: int
    stream: int
    coding: int
    sequence: int
    first_frame: int
    frames: int
    time_us: int
    payload: bytes


BLOCK_FIELDS = struct.Struct("<" + "".join(field.code for field in describe(BY_NAME["block"].body)))
PAYLOAD_OFFSET = HEADER_BYTES + BLOCK_FIELDS.size
MAX_PAYLOAD_BYTES = messages.MAX_BODY_BYTES - BLOCK_FIELDS.size


def seal(kind: int, body: bytes) -> bytes:
    """Wrap a body in its header and checksum."""
    is_command = kind < messages.FIRST_REPLY_KIND
    limit = messages.MAX_COMMAND_BODY_BYTES if is_command else messages.MAX_BODY_BYTES
    if len(body) > limit:
        raise ProtocolError(f"a body of {len(body)} bytes is over the limit of {limit}")
    start = MAGIC + struct.pack("<BH", kind, len(body))
    packet = start + struct.pack("<H", crc32(start) & 0xFFFF) + body
    return packet + struct.pack("<I", crc32(packet))


def encode(name: str, /, **fields: Any) -> bytes:
    message = BY_NAME[name]
    try:
        return seal(message.kind, message.body.build(fields))
    except (ConstructError, KeyError) as error:
        raise ProtocolError(f"cannot build {name}: {error}") from error


def decode(packet: Packet) -> tuple[str, Container]:
    if packet.kind not in BY_KIND:
        raise ProtocolError(f"unknown kind 0x{packet.kind:02x}")
    message = BY_KIND[packet.kind]
    return message.name, _parse(message.body, packet.body, message.name)


def encode_block(block: Block) -> bytes:
    return seal(BLOCK_KIND, BLOCK_FIELDS.pack(*block[:-1]) + block.payload)


def decode_block(raw: bytes) -> Block:
    if len(raw) < PAYLOAD_OFFSET + CRC_BYTES:
        raise ProtocolError("a block is shorter than its fields")
    fields = BLOCK_FIELDS.unpack_from(raw, HEADER_BYTES)
    return Block._make((*fields, raw[PAYLOAD_OFFSET:-CRC_BYTES]))


def encode_event(code: messages.EventCode, **fields: int | bytes | str) -> bytes:
    return bytes(messages.EVENTS[code].build({"code": code, **fields}))


def decode_event(payload: bytes) -> Container | None:
    """An event's fields, or None for a code that a later version has added."""
    if not payload or payload[0] not in messages.EVENTS:
        return None
    return _parse(messages.EVENTS[messages.EventCode(payload[0])], payload, "event")


def escape(packet: bytes) -> bytes:
    """A command as it travels to the board."""
    wire = bytearray([messages.FLAG])
    for byte in packet:
        if byte in messages.ESCAPED:
            wire += bytes([messages.ESCAPE, byte ^ messages.ESCAPE_XOR])
        else:
            wire.append(byte)
    wire.append(messages.FLAG)
    return bytes(wire)


def _parse(definition: Struct, data: bytes, name: str) -> Container:
    try:
        return definition.parse(data)
    except (ConstructError, UnicodeError) as error:
        raise ProtocolError(f"malformed {name}") from error
