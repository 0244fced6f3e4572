"""A trace as text: a line a message, with its fields by name."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from enum import IntEnum

from neurorelay_protocol import messages, packets
from neurorelay_protocol.messages import EventCode, Stream
from neurorelay_protocol.packets import Block, Packet, ProtocolError
from neurorelay_protocol.parser import Damage, Parser

from .links.trace import Kind, Record, unescape

_SHOWN_BYTES = 48
_MAX_STRAY_BYTES = 4096
_SAMPLE_STREAMS = (Stream.DATA, Stream.PREVIEW)
_ENUMS: dict[tuple[str, str], type[IntEnum]] = {
    ("set_capture", "line_code"): messages.LineCode,
    ("hello_reply", "reset_cause"): messages.ResetCause,
    ("status", "state"): messages.State,
    ("card_status", "state"): messages.CardState,
    ("card_status", "last_trouble"): messages.CardState,
    ("error", "code"): messages.ErrorCode,
    ("loss", "cause"): messages.Cause,
}
_IDENTITIES = ("recording", "boot", "run_boot")


class _Replies:
    """One link's bytes from the board: its packets, and each stretch between them as a whole."""

    def __init__(self) -> None:
        self._parser = Parser()
        self._held = self._stray = b""
        self._reason = ""

    def feed(self, data: bytes, at_end: bool = False) -> Iterator[Packet | tuple[bytes, str]]:
        self._held += data
        for found in self._parser.finish() if at_end else self._parser.feed(data):
            size = found.length if isinstance(found, Damage) else len(found.raw)
            taken, self._held = self._held[:size], self._held[size:]
            if isinstance(found, Damage):
                self._stray, self._reason = self._stray + taken, self._reason or found.reason
            else:
                yield from self._take_stray()
                yield found
        if at_end or self._stray.endswith(b"\n") or len(self._stray) > _MAX_STRAY_BYTES:
            yield from self._take_stray()

    def _take_stray(self) -> Iterator[tuple[bytes, str]]:
        if self._stray:
            yield self._stray, self._reason
        self._stray, self._reason = b"", ""


def trace_lines(records: Iterable[Record], samples: bool = True) -> Iterator[str]:
    """Seconds from the first record, `>` to the board or `<` from it, and the message."""
    links: dict[int, _Replies] = {}
    start_ns, stamp = None, ""
    for record in records:
        start_ns = record.utc_ns if start_ns is None else start_ns
        replies = links.setdefault(record.link, _Replies())
        stamp = f"{(record.utc_ns - start_ns) / 1e9:11.6f} {list(links).index(record.link) + 1}"
        yield from (f"{stamp} {line}" for line in _record_lines(record, replies, samples))
    for number, replies in enumerate(links.values(), 1):  # of a host that was killed
        for line in _reply_lines(replies.feed(b"", at_end=True), samples):
            yield f"{stamp[:11]} {number} {line}"


def _record_lines(record: Record, replies: _Replies, samples: bool) -> Iterator[str]:
    text = _printable(record.data.decode(errors="replace"))
    if record.kind == Kind.OPENED:
        when = datetime.fromtimestamp(record.utc_ns // 10**9, UTC)
        yield f"- opened {text} at {when:%Y-%m-%d %H:%M:%S} UTC"
    elif record.kind == Kind.SENT:
        for found in Parser().feed(unescape(record.data)):
            yield f"> {_message(found) if isinstance(found, Packet) else _hex(record.data)}"
    elif record.kind == Kind.RECEIVED:
        yield from _reply_lines(replies.feed(record.data), samples)
    else:
        yield from _reply_lines(replies.feed(b"", at_end=True), samples)
        yield f"- closed: {text}" if text else "- closed"


def _reply_lines(found: Iterable[Packet | tuple[bytes, str]], samples: bool) -> Iterator[str]:
    for each in found:
        if isinstance(each, Packet):
            if samples or not _holds_samples(each):
                yield f"< {_message(each)}"
            continue
        stray, reason = each
        lines = stray.decode(errors="replace").splitlines()
        if stray.isascii() and all(line.expandtabs().isprintable() for line in lines):
            yield from (f"< printed {_printable(line)}" for line in lines)
        else:
            yield f"< damage {len(stray)} bytes, {reason}: {_hex(stray)}"


def _holds_samples(packet: Packet) -> bool:
    is_block = packet.kind == packets.BLOCK_KIND and len(packet.raw) > packets.PAYLOAD_OFFSET + 4
    return is_block and packets.decode_block(packet.raw).stream in _SAMPLE_STREAMS


def _message(packet: Packet) -> str:
    try:
        if packet.kind == packets.BLOCK_KIND:
            return _block(packets.decode_block(packet.raw))
        name, fields = packets.decode(packet)
    except ProtocolError as error:
        return f"{error}, {len(packet.body)} bytes"
    request = f" #{fields.pop('request')}" if "request" in fields else ""
    return f"{name}{request} {_fields(name, fields)}".rstrip()


def _block(block: Block) -> str:
    place = f"run={block.run} sequence={block.sequence} first_frame={block.first_frame}"
    place += f" frames={block.frames} time_us={block.time_us}"
    if block.stream == Stream.EVENTS and (event := packets.decode_event(block.payload)):
        name = _named(EventCode, event.pop("code"))
        return f"event {name} {place} {_fields(name, event)}".rstrip()
    return f"block {_named(Stream, block.stream)} {place} bytes={len(block.payload)}"


def _fields(name: str, fields: Mapping[str, object]) -> str:
    shown = ((key, value) for key, value in fields.items() if key[0] != "_")
    return " ".join(f"{key}={_value(name, key, value)}" for key, value in shown)


def _value(name: str, key: str, value: object) -> str:
    if key == "key":
        return "(withheld)" if value else "(none)"
    if isinstance(value, int) and (name, key) in _ENUMS:
        return _named(_ENUMS[name, key], value)
    if isinstance(value, int) and key in _IDENTITIES:
        return f"0x{value:x}"
    if isinstance(value, bytes):
        return repr(value.decode(errors="replace")) if key == "text" else _hex(value)
    if isinstance(value, list):
        return "[" + ", ".join(_item(name, key, each) for each in value) + "]"
    return repr(value)


def _item(name: str, key: str, item: object) -> str:
    """An SPI step is mostly empty fields."""
    if isinstance(item, Mapping):
        return _fields(name, {field: value for field, value in item.items() if value})
    return _value(name, key, item)


def _named(kind: type[IntEnum], value: int) -> str:
    return next((each.name.lower() for each in kind if each == value), str(value))


def _hex(data: bytes) -> str:
    more = f"...({len(data)} bytes)" if len(data) > _SHOWN_BYTES else ""
    return data[:_SHOWN_BYTES].hex() + more or "(none)"


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
