"""The firmware on the emulated board, spoken to as the reference page says, without the host."""

import pytest
import serial

from neurorelay_protocol import packets
from neurorelay_protocol.messages import ErrorCode, LineCode, State, Stream
from neurorelay_protocol.packets import Packet
from neurorelay_protocol.parser import Parser

CAPTURE = {"line_code": LineCode.DDR, "bit_rate_hz": 1_000_000, "frame_bits": 640}
CAPTURE |= {"preamble": 0, "preamble_bits": 0, "clock_out_hz": 0, "block_frames": 78}
READ_CONTROL = "0100000000"


class Peer:
    def __init__(self, address):
        self.address = address
        self.connect()

    def connect(self):
        self.port = serial.serial_for_url(self.address, timeout=0.02)
        self.parser, self.replies, self.blocks = Parser(), [], []
        self.hello = self.ask("hello", request=99, version=1)
        self.request = self.hello.last_request

    def listen(self):
        for packet in self.parser.feed(self.port.read(1 << 16)):
            if isinstance(packet, Packet):
                name, fields = packets.decode(packet)
                fields.name = name
                (self.blocks if name == "block" else self.replies).append(fields)

    def send(self, packet):
        self.port.write(packets.escape(packet))
        while not self.replies:
            self.listen()
        return self.replies.pop(0)

    def ask(self, name, **fields):
        return self.send(packets.encode(name, **fields))

    def action(self, name, **fields):
        self.request += 1
        return packets.encode(name, **{"request": self.request, "boot": self.hello.boot} | fields)

    def act(self, name, **fields):
        return self.send(self.action(name, **fields))

    def spi(self, *steps, **fields):
        steps = [[*step.split(), "", ""] for step in steps]
        steps = [
            dict(zip(["send", "expect", "mask"], map(bytes.fromhex, step), strict=False), wait_us=0)
            for step in steps
        ]
        return self.action("spi", **{"clock_hz": 1_000_000, "mode": 0, "steps": steps} | fields)

    def control(self):
        return self.send(self.spi(READ_CONTROL)).received[4]

    def status(self):
        return self.ask("get_status", request=0)


@pytest.fixture
def peer(cli):
    peer = Peer(cli.emulate("--chip", "erec64", "--ideal"))
    yield peer
    peer.port.close()


def test_a_command_sent_again_takes_effect_once(peer):
    swap = peer.spi(READ_CONTROL, "8100000042")  # a second run of it would read 0x42
    first = peer.send(swap)
    assert first.received[4] == 0
    peer.status()
    assert peer.send(swap) == first
    assert peer.send(peer.spi("8100000001")).name == "spi_reply"
    assert peer.send(swap).code == ErrorCode.STALE
    assert peer.send(peer.spi("8100000042", request=peer.request)).code == ErrorCode.STALE
    assert peer.send(peer.spi("8100000042", boot=peer.hello.boot ^ 1)).code == ErrorCode.WRONG_BOOT
    assert peer.control() == 1

    peer.act("set_capture", **CAPTURE)
    start = peer.action("start", recording=5, run=0, frame_limit=100)
    assert peer.send(start).name == "done"
    while not any(block.stream == Stream.EVENTS for block in peer.blocks):
        peer.listen()
    assert peer.send(start).name == "done"
    assert (peer.status().state, peer.status().frames) == (State.READY, 100)


def test_request_numbers_wrap(peer):
    for request in (2**31 - 1, 2**32 - 2, 2**32 - 1, 0, 1):
        assert peer.act("stop", request=request).name == "done"


def test_a_failed_read_back_stops_the_script(peer):
    reply = peer.send(peer.spi("8000000001", "0000000000 0000000001 00ffffffff", "8100000001"))
    assert (reply.code, reply.step, reply.received.hex()) == (ErrorCode.READ_BACK, 1, "00e2ec6401")
    assert peer.control() == 0


def test_bad_commands_are_refused_and_change_nothing(peer):
    assert peer.send(packets.seal(0x0F, bytes(4))).code == ErrorCode.UNKNOWN_COMMAND
    assert peer.send(packets.seal(0x12, bytes(9))).code == ErrorCode.MALFORMED
    assert peer.send(peer.spi("8100000001", "0100000000 00 ff")).code == ErrorCode.MALFORMED
    assert peer.send(peer.spi("8100000001", clock_hz=1)).code == ErrorCode.UNSUPPORTED
    assert peer.act("start", recording=1, run=0, frame_limit=0).code == ErrorCode.WRONG_STATE
    for wrong in (
        {"line_code": 200}, {"bit_rate_hz": 0}, {"bit_rate_hz": 4_000_001}, {"frame_bits": 0},
        {"frame_bits": 641}, {"block_frames": 0}, {"block_frames": 102}, {"preamble_bits": 8},
    ):  # fmt: skip
        assert peer.act("set_capture", **CAPTURE | wrong).code == ErrorCode.UNSUPPORTED, wrong
    peer.port.write(b"\x7e" + b"noise" * 1000 + b"\x7e")
    assert (peer.status().state, peer.status().bad_commands, peer.control()) == (State.IDLE, 1, 0)


def test_a_later_hosts_longer_hello_is_answered(peer):
    assert peer.send(packets.seal(0x01, bytes(4) + b"\x09\x00and more")).version == 1


def test_a_host_that_leaves_does_not_freeze_the_board(cli):
    peer = Peer(cli.emulate("--chip", "erec64", "--ideal", "--speed", "20").partition("?")[0])
    peer.send(peer.spi("8100000001"))
    peer.act("set_capture", **CAPTURE)
    peer.act("start", recording=5, run=0, frame_limit=0)
    boot = peer.hello.boot
    while True:
        peer.port.close()
        peer.connect()
        if (status := peer.status()).lost_overrun:
            break
    assert (status.boot, status.state, status.lost_slip) == (boot, State.CAPTURING, 0)
    assert peer.act("set_capture", **CAPTURE).code == ErrorCode.WRONG_STATE
    peer.port.close()
