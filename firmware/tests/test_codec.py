"""The firmware's end of the protocol, under MicroPython."""

import random

import neurorelay
from neurorelay_protocol import packets
from neurorelay_protocol.messages import BY_NAME, EventCode

PRELUDE = """
import struct
from relay import codec, wire

def codec_of(group):
    return getattr(__import__("relay.codec_" + group), "codec_" + group) if group else codec

def decode(kind, body):
    return codec_of(codec.GROUPS.get(kind)).COMMANDS[kind](codec.Reader(body))

def plain(value):
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, (int, bytes, str)):
        return value
    return {key: plain(item) for key, item in value.__dict__.items()}
"""


def test_firmware_parses_the_command_vectors(on_micropython, protocol_vectors):
    commands = [vector for vector in protocol_vectors if "escaped" in vector]
    printed = on_micropython(f"""{PRELUDE}
parser = wire.CommandParser()
for byte in {b"".join(vector["escaped"] for vector in commands)!r}:
    for kind, body in parser.feed(bytes([byte]), 1):
        print(plain(decode(kind, body)))
""")
    assert printed == [vector["fields"] for vector in commands]


def test_firmware_builds_the_reply_and_block_vectors(on_micropython, protocol_vectors):
    replies = [vector for vector in protocol_vectors if "escaped" not in vector]
    lines = []
    for vector in replies:
        name, fields = vector["name"], vector["fields"]
        body = f"codec_of({BY_NAME[name].group!r}).encode_{name}(**{fields!r})"
        if name == "block":
            *header, payload = fields.values()
            payload = repr(payload)
            if "event" in vector:
                code, *values = vector["event"].values()
                payload = f"codec.encode_{EventCode(code).name.lower()}_event(*{values})"
            body = f"struct.pack(codec.BLOCK_FORMAT, *{header}) + {payload}"
        lines.append(f"print(bytes(wire.packet({BY_NAME[name].kind}, {body})))")
    assert on_micropython(PRELUDE + "\n".join(lines)) == [vector["packet"] for vector in replies]


def test_damage_costs_only_the_command_that_it_touches(on_micropython):
    rng = random.Random(1)
    stream, untouched = b"", []
    for request in range(300):
        wire = bytearray(packets.escape(packets.encode("stop", request=request, boot=0x7E7D0303)))
        at = rng.randrange(1, len(wire) - 1)
        fault = rng.choice(["none", "flip", "drop", "cut", "endless"])
        if fault == "none":
            untouched.append(request)
        elif fault == "flip":
            wire[at] ^= 0x40
        elif fault == "drop":
            del wire[at]
        else:
            wire[at:] = b"x" * 1100 * (fault == "endless" and request % 20 == 0)
        stream += wire
    chunks = [stream[start : start + 61] for start in range(0, len(stream), 61)]
    script = "parser = wire.CommandParser()\ndef feed(data):\n"
    script += "    for kind, body in parser.feed(data, len(data)):\n"
    script += "        print(decode(kind, body).request)\n"
    script += "\n".join(f"feed({bytes(chunk)!r})" for chunk in chunks)
    assert on_micropython(PRELUDE + script) == untouched


def test_firmware_and_host_are_one_version(on_micropython):
    assert on_micropython("import relay; print(repr(relay.VERSION))") == [neurorelay.__version__]
