import struct
from itertools import pairwise
from zlib import crc32

from hypothesis import given, settings
from hypothesis import strategies as st

from neurorelay_protocol.messages import MAGIC, MAX_BODY_BYTES
from neurorelay_protocol.packets import Packet, seal
from neurorelay_protocol.parser import Damage, Parser

# Bodies and noise are rich in the bytes that could mislead the parser.
misleading = st.lists(
    st.sampled_from([MAGIC, MAGIC[:1], MAGIC[:2], seal(0x80, bytes(300))[:8]])
    | st.binary(max_size=9),
    max_size=8,
).map(b"".join)
cuts = st.lists(st.integers(0, 1500), max_size=12)


def parse(stream, at=()):
    parser = Parser()
    edges = [0, *sorted(min(cut, len(stream)) for cut in at), len(stream)]
    found = [item for a, b in pairwise(edges) for item in parser.feed(stream[a:b])]
    return found + parser.finish()


def intact(found):
    return [item.raw for item in found if isinstance(item, Packet)]


@st.composite
def damaged_streams(draw):
    """A stream, and the packets in it that no damage touched."""
    stream, untouched = b"", []
    for number, body in enumerate(draw(st.lists(misleading, max_size=8))):
        packet = seal(0x80, bytes([number]) + body)
        at = draw(st.integers(1, len(packet) - 5))
        span = draw(st.integers(1, len(packet) - 4 - at))
        fault = draw(st.sampled_from(["none", "none", "drop", "flip", "repeat", "cut"]))
        if fault == "none":
            untouched.append(packet)
        stream += (
            draw(misleading)
            + {
                "none": packet,
                "drop": packet[:at] + packet[at + span :],
                "flip": packet[:at] + bytes([packet[at] ^ 1 << span % 8]) + packet[at + 1 :],
                "repeat": packet[: at + span] + packet[at:],
                "cut": packet[:at],
            }[fault]
        )
        # Repeating from the very start of a run of magic bytes can leave the packet whole.
        if fault == "repeat" and stream.endswith(packet):
            untouched.append(packet)
    return stream, untouched


@settings(max_examples=400)
@given(damaged_streams(), cuts)
def test_exactly_the_untouched_packets_are_found(case, at):
    stream, untouched = case
    assert intact(parse(stream, at)) == untouched


@given(damaged_streams(), cuts)
def test_every_byte_is_in_one_packet_or_in_reported_damage(case, at):
    stream, _ = case
    offset = 0
    for item in parse(stream, at):
        assert item.offset == offset
        offset += len(item.raw) if isinstance(item, Packet) else item.length
    assert offset == len(stream)


def test_vectors_parse_whole_byte_by_byte_and_with_trailing_data(protocol_vectors):
    raws = [vector["packet"] for vector in protocol_vectors]
    stream = b"".join(raws)
    assert intact(parse(stream)) == raws
    assert intact(parse(stream, range(len(stream)))) == raws
    assert intact(Parser().feed(stream + MAGIC)) == raws


def test_a_length_past_the_limit_is_refused_before_any_body():
    start = MAGIC + struct.pack("<BH", 0x80, MAX_BODY_BYTES + 1)
    parser = Parser()
    (damage,) = parser.feed(start + struct.pack("<H", crc32(start) & 0xFFFF))
    assert damage == Damage(0, 8, "length 8193 is over the limit of 8192")
    assert intact(parser.feed(seal(0x43, b"next"))) == [seal(0x43, b"next")]


def test_the_largest_packet_passes():
    assert intact(parse(seal(0x80, bytes(MAX_BODY_BYTES)))) == [seal(0x80, bytes(MAX_BODY_BYTES))]


def test_memory_is_bounded_by_one_packet():
    parser, header = Parser(), seal(0x80, bytes(MAX_BODY_BYTES))[:8]
    for _ in range(50):
        parser.feed(header * 100)
        assert parser.pending_bytes < MAX_BODY_BYTES + 12


def test_a_quiet_link_frees_a_reply_stuck_behind_a_cut_block():
    block, reply = seal(0x80, bytes(4000)), seal(0x43, b"done")
    parser = Parser()
    assert parser.feed(block[:100] + reply) == []
    assert intact(parser.nudge()) == [reply]


def test_a_quiet_link_keeps_a_block_that_is_merely_late():
    block = seal(0x80, MAGIC * 1000)
    parser = Parser()
    assert parser.feed(block[:100]) + parser.nudge() == []
    assert intact(parser.feed(block[100:])) == [block]
