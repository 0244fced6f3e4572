"""Documents of any length, cut into blocks and put together again."""

import struct
from collections.abc import Iterator
from typing import NamedTuple
from zlib import crc32

from neurorelay_protocol.messages import DocumentPart
from neurorelay_protocol.packets import MAX_PAYLOAD_BYTES

RUN_TOPIC = "run"
INDEX_TOPIC = "index"
MODEL_TOPIC = "model"
CARD_MODEL_TOPIC = "model.z"
"""The same, compressed with zlib, since it has to pass through the board's flash."""
_MAX_UNFINISHED = 16
_NUMBERS = struct.Struct("<IHH")


class Part(NamedTuple):
    topic: str
    checksum: int
    part: int
    parts: int
    content: bytes


def split(topic: str, text: str) -> Iterator[bytes]:
    """The payloads of a document's blocks. All but the last are as large as a payload can be."""
    content = text.encode()
    empty = Part(topic, crc32(content), 0, 0, b"")
    room = MAX_PAYLOAD_BYTES - len(DocumentPart.build(empty._asdict()))
    starts = range(0, len(content), room)
    for number, at in enumerate(starts):
        part = empty._replace(part=number, parts=len(starts), content=content[at : at + room])
        yield DocumentPart.build(part._asdict())


def parse_part(payload: bytes) -> Part | None:
    """`DocumentPart.parse` without construct, which is too slow for a day's indexes."""
    try:
        at = 1 + payload[0]
        numbers = _NUMBERS.unpack_from(payload, at)
        return Part._make((payload[1:at].decode(), *numbers, payload[at + _NUMBERS.size :]))
    except (IndexError, struct.error, UnicodeError):
        return None


class Assembler:
    """Joins parts in any order, and from any copies, of the same document."""

    def __init__(self) -> None:
        self._unfinished: dict[tuple[str, int, int], dict[int, bytes]] = {}

    def add(self, part: Part) -> str | None:
        """The document's text, if this part completes it."""
        content = self.add_bytes(part)
        return None if content is None else content.decode(errors="replace")

    def add_bytes(self, part: Part) -> bytes | None:
        key = (part.topic, part.checksum, part.parts)
        held = self._unfinished.pop(key, {})
        held[part.part] = part.content
        if len(held) < part.parts:
            self._unfinished[key] = held
            if len(self._unfinished) > _MAX_UNFINISHED:
                del self._unfinished[next(iter(self._unfinished))]
            return None
        content = b"".join(held[number] for number in sorted(held))
        return content if crc32(content) == part.checksum else None
