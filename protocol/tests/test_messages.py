from pathlib import Path

import pytest

from neurorelay_protocol import generate, messages, packets, reference
from neurorelay_protocol.packets import Block, Packet, ProtocolError

ROOT = Path(__file__).parents[2]


def test_every_message_has_a_vector(protocol_vectors):
    assert {vector["name"] for vector in protocol_vectors} == set(messages.BY_NAME)


def test_host_builds_and_parses_the_vectors(protocol_vectors):
    for vector in protocol_vectors:
        raw = vector["packet"]
        assert packets.encode(vector["name"], **vector["fields"]) == raw
        assert packets.decode(Packet(raw[3], raw)) == (vector["name"], vector["fields"])
        if "escaped" in vector:
            assert packets.escape(raw) == vector["escaped"]
        if "event" in vector:
            assert packets.decode_event(vector["fields"]["payload"]) == vector["event"]


def test_the_fast_block_codec_agrees_with_the_vectors(protocol_vectors):
    for vector in (vector for vector in protocol_vectors if vector["name"] == "block"):
        assert packets.decode_block(vector["packet"]) == Block(**vector["fields"])
        assert packets.encode_block(Block(**vector["fields"])) == vector["packet"]


def test_no_byte_that_acts_on_micropython_reaches_the_wire():
    wire = packets.escape(bytes(range(256)))
    assert not set(wire[1:-1]) & {1, 2, 3, 4, 5, 10, 13, messages.FLAG}


def test_an_overlong_command_is_not_built():
    step = {"send": bytes(1024), "expect": b"", "mask": b"", "wait_us": 0}
    with pytest.raises(ProtocolError, match="over the limit of 1024"):
        packets.encode("spi", request=1, boot=1, clock_hz=1, mode=0, steps=[step])


def test_the_firmwares_codec_is_not_stale():
    files = (ROOT / "firmware/relay").glob("codec*.py")
    codecs = {file.name: file.read_text(encoding="utf-8") for file in files}
    assert codecs == generate.codec_sources(), "run `make generate`"


def test_the_reference_page_is_not_stale():
    page = (ROOT / "docs/protocol.md").read_text(encoding="utf-8")
    assert page == reference.refreshed(page), "run `make generate`"
