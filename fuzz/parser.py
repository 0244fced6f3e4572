"""The host's parser: it accounts for every byte, and finds the same however the stream is cut."""

from contextlib import suppress
from random import Random

from neurorelay_protocol import packets
from neurorelay_protocol.messages import BY_NAME, MAX_BODY_BYTES
from neurorelay_protocol.packets import CRC_BYTES, HEADER_BYTES, Packet, ProtocolError
from neurorelay_protocol.parser import Damage, Parser

from . import wild

_LONGEST = HEADER_BYTES + MAX_BODY_BYTES + CRC_BYTES


def run(dice: Random) -> None:
    parts = [_part(dice) for _ in range(dice.randint(1, 12))]
    stream = b"".join(part for part, _ in parts)
    found = _parse(dice, stream, len(stream) + 1, nudges=False)
    assert _parse(dice, stream, dice.choice((1, 9, 300)), nudges=False) == found
    _parse(dice, stream, 300, nudges=True)
    at = 0
    for part, is_intact in parts:
        # Its first byte may by chance be just what the packet before it lacks.
        is_taken = any(0 <= at - packet.offset < len(packet.raw) for packet in found)
        assert is_taken or not is_intact, "a packet was missed"
        at += len(part)
    for packet in found:
        with suppress(ProtocolError):
            packets.decode(packet)
        with suppress(ProtocolError):
            packets.decode_event(packets.decode_block(packet.raw).payload)


def _part(dice: Random) -> tuple[bytes, bool]:
    """Some bytes, and whether they are an intact packet."""
    name = dice.choice(list(wild.examples()))
    message = BY_NAME[name]
    body = message.body.build(dice.choice(wild.examples()[name]))
    kind = message.kind if dice.randrange(4) else dice.randrange(256)
    packet = packets.seal(kind, wild.data(dice, body)[:1024] if dice.randrange(2) else body)
    if dice.randrange(2):
        return packet, True
    long_header = packets.seal(0x80, bytes(dice.randint(0, MAX_BODY_BYTES)))[:HEADER_BYTES]
    return wild.data(dice, packet) if dice.randrange(4) else long_header, False


def _parse(dice: Random, stream: bytes, most_bytes: int, nudges: bool) -> list[Packet]:
    parser, at = Parser(), 0
    found: list[Packet | Damage] = []
    while at < len(stream):
        size = dice.randint(most_bytes // 2 + 1, most_bytes)
        found += parser.feed(stream[at : at + size])
        found += parser.nudge() if nudges else ()
        at += size
        assert parser.pending_bytes < _LONGEST
    found += parser.finish()
    at = 0
    for each in found:
        assert each.offset == at
        at += each.length if isinstance(each, Damage) else len(each.raw)
        if isinstance(each, Packet):
            assert stream[each.offset : at] == each.raw
    assert at == len(stream)
    return [each for each in found if isinstance(each, Packet)]
