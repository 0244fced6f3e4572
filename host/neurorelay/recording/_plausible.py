"""What no board or writer can have made, though its checksum is right.

It is turned away where it comes in, so that all later arithmetic stays within 64 bits.
"""

import zlib
from functools import lru_cache
from types import UnionType
from typing import Any, get_args, get_origin

from zlib_ng import zlib_ng

from neurorelay_protocol.messages import EventCode, Stream
from neurorelay_protocol.packets import Block, ProtocolError, decode_event

MAX_FRAMES = 1 << 48  # over a century of the shortest frames
MAX_TIME_US = 1 << 52  # likewise
_MAX_DEPTH = 32
_LONGEST_EVENT_HEAD = 64


def is_possible(block: Block) -> bool:
    return block.first_frame + block.frames < MAX_FRAMES and block.time_us < MAX_TIME_US


def is_malformed_event(block: Block) -> bool:
    """A code or a coding that a later version has added is not."""
    if block.coding or block.stream not in (Stream.EVENTS, Stream.HOST, Stream.SKIPS):
        return False
    payload = block.payload
    if not payload or payload[0] == EventCode.ALARM:  # it holds a length of its own
        return not payload or not _parses(payload)
    return not _parses(payload[:1].ljust(min(len(payload), _LONGEST_EVENT_HEAD), b"\0"))


@lru_cache(maxsize=256)  # construct is slow, and mostly the code and the length decide
def _parses(payload: bytes) -> bool:
    try:
        decode_event(payload)
    except ProtocolError:
        return False
    return True


def are_counts(*values: object, below: int = MAX_FRAMES) -> bool:
    return all(type(value) is int and 0 <= value < below for value in values)


def fits(value: object, annotation: Any, depth: int = 0) -> bool:
    """Whether a value from JSON is of that type, and shallow enough to be copied and printed."""
    kind, inner = get_origin(annotation) or annotation, get_args(annotation) or (Any,)
    if kind is UnionType:
        return any(fits(value, each, depth) for each in inner)
    if depth > _MAX_DEPTH or kind not in (Any, type(value)):
        return False
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    if inner[-1] is Any:
        items = [item for item in items if isinstance(item, dict | list)]
    return all(fits(item, inner[-1], depth + 1) for item in items)


def inflate(packed: bytes, most_bytes: int) -> bytes:
    """Raises zlib.error for a stream that is cut short, or longer than that."""
    stream = zlib_ng.decompressobj()  # faster, and opening a day inflates all its events
    try:
        content = stream.decompress(packed, most_bytes + 1)
    except zlib_ng.error as error:  # type: ignore[misc]  # its stub has an instance
        raise zlib.error(error) from None
    if not stream.eof or len(content) > most_bytes:
        raise zlib.error("cut short, or too long")
    return content
