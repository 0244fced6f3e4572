"""Sixteen erec64 streams into one recorder, in real time, and what share of a core that takes.

python benchmarks/streams.py [--boards 16] [--seconds 60]

Sixteen emulators would crowd the recorder out of a small machine. So one emulated board is
recorded for a second, and this process replays its blocks on sixteen ports, each at its own phase.
The recorder is the unchanged `record` command, with its alarms on.
"""

import argparse
import resource
import selectors
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from construct import Container

import neurorelay
from neurorelay.chips import chip_type
from neurorelay.chips.model import Conditions
from neurorelay.recording.logfile import as_block
from neurorelay.signals import synthetic
from neurorelay_protocol import messages, packets
from neurorelay_protocol.messages import EventCode, State, Stream
from neurorelay_protocol.packets import Block, Packet
from neurorelay_protocol.parser import Parser

CHIP, TARGET = "erec64", 0.5


class Tape(NamedTuple):
    hello: dict[str, Any]
    abilities: dict[str, Any]
    blocks: list[Block]
    counts: np.ndarray
    rate_hz: float


def make_tape(folder: Path) -> Tape:
    with neurorelay.connect("emulated", chip=CHIP, speed="max") as board:
        recording = board.record(folder, 1)
        hello = dict(board._connection.session.hello)
        abilities = dict(board._connection.session.query("get_abilities"))
    found = (as_block(packet) for packet in recording._log.files[0].packets())
    blocks = [block for block in found if block and block.stream == Stream.DATA][:-1]
    counts = recording.read_counts(0, sum(block.frames for block in blocks))
    return Tape(hello, abilities, blocks, counts, recording.rate_hz)


class ReplayedBoard:
    """Answers what a recorder asks, and sends the tape's blocks as a board's clock has them due."""

    def __init__(self, tape: Tape) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.due_s = np.inf
        self.host: socket.socket
        self._tape = tape
        self._chip = chip_type(CHIP).emulator(Conditions(lambda r, n: synthetic(r, n, 0), True, 0))
        self._inbox, self._began_s = b"", 0.0
        self._recording = self._limit = self._frames = self._blocks = 0

    def hear(self, data: bytes) -> None:
        *commands, self._inbox = (self._inbox + data).split(bytes([messages.FLAG]))
        for command in filter(None, commands):
            first, *rest = command.split(bytes([messages.ESCAPE]))
            plain = first + b"".join(bytes([p[0] ^ messages.ESCAPE_XOR]) + p[1:] for p in rest)
            [packet] = Parser().feed(plain)
            assert isinstance(packet, Packet)
            name, asked = packets.decode(packet)
            reply, fields = self._answer(name, asked)
            zeros = {field.name: 0 for field in messages.BY_NAME[reply].body.subcons}
            self.host.sendall(packets.encode(reply, **zeros | fields | {"request": asked.request}))

    def send_block(self) -> None:
        taped = self._tape.blocks[self._blocks % len(self._tape.blocks)]
        frames = min(taped.frames, self._limit - self._frames)
        payload = taped.payload[: len(taped.payload) // taped.frames * frames]
        self._send(Stream.DATA, self._blocks, frames, payload)
        self._frames, self._blocks = self._frames + frames, self._blocks + 1
        self.due_s = self._began_s + (self._frames + taped.frames) / self._tape.rate_hz
        if self._frames == self._limit:
            self._send(Stream.EVENTS, 0, 0, packets.encode_event(EventCode.END))
            self.due_s = np.inf

    def _send(self, stream: Stream, sequence: int, frames: int, payload: bytes) -> None:
        time_us = round((self._began_s + self._frames / self._tape.rate_hz) * 1e6)
        run = self._recording, self._tape.hello["boot"], 0
        block = Block(*run, stream, 0, sequence, self._frames, frames, time_us, payload)
        self.host.sendall(packets.encode_block(block))

    def _answer(self, name: str, asked: Container) -> tuple[str, dict[str, Any]]:
        if name == "hello":
            return "hello_reply", self._tape.hello
        if name == "get_abilities":
            return "abilities", self._tape.abilities
        if name == "get_power":
            return "power", {"transmitter": 1}
        if name == "spi":
            received = b"".join(self._chip.transfer(step.send) for step in asked.steps)
            return "spi_reply", {"received": received}
        if name == "get_status":
            return "status", {
                "boot": self._tape.hello["boot"],
                "time_us": round(time.monotonic() * 1e6),
                "state": State.READY if self.due_s == np.inf else State.CAPTURING,
                "recording": self._recording,
                "frames": self._frames,
            }
        if name == "start":
            self._recording, self._limit = asked.recording, asked.frame_limit
            self._began_s = time.monotonic() + np.random.default_rng(asked.recording).random() / 20
            self.due_s = self._began_s + self._tape.blocks[0].frames / self._tape.rate_hz
        return "done", {}


def replay(boards: list[ReplayedBoard], recorder: psutil.Popen) -> list[tuple[float, float, int]]:
    """Until the recorder ends. Returns its time, CPU time and memory while all boards sent."""
    selector, samples, sample_s = selectors.DefaultSelector(), [], 0.0
    for board in boards:
        selector.register(board.listener, selectors.EVENT_READ, board)
    while recorder.poll() is None:
        wait_s = min(0.1, min(board.due_s for board in boards) - time.monotonic())
        for key, _ in selector.select(max(0, wait_s)):
            board = key.data
            if key.fd == board.listener.fileno():
                board.host = board.listener.accept()[0]
                board.host.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                selector.register(board.host, selectors.EVENT_READ, board)
            elif data := board.host.recv(4096):
                board.hear(data)
            else:
                selector.unregister(board.host)
        now_s = time.monotonic()
        for board in boards:
            while board.due_s <= now_s:
                board.send_block()
        if now_s >= sample_s and all(board.due_s < np.inf for board in boards):
            samples.append((now_s, sum(recorder.cpu_times()[:2]), recorder.memory_info().rss))
            sample_s = now_s + 0.5
    return samples


def children_cpu_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(folder: Path, count: int, seconds: float) -> bool:
    tape = make_tape(folder / "tape")
    boards = [ReplayedBoard(tape) for _ in range(count)]
    ports = [board.listener.getsockname()[1] for board in boards]
    lines = [f'boards.b{n}.board = "socket://127.0.0.1:{port}"' for n, port in enumerate(ports)]
    config = folder / "streams.toml"
    config.write_text("\n".join([f'chip = "{CHIP}"', f'duration = "{seconds}s"', *lines]))
    command = [sys.executable, "-m", "neurorelay", "record", str(folder / "out")]
    command += ["--config", str(config)]
    before_s, started_s = children_cpu_s(), time.monotonic()
    with psutil.Popen(command, stderr=subprocess.DEVNULL) as recorder:
        samples = replay(boards, recorder)
    whole = (children_cpu_s() - before_s) / (time.monotonic() - started_s)
    assert not recorder.returncode, (folder / "out/experiment/log.txt").read_text()
    for n in range(count):
        recording = neurorelay.open(folder / "out" / f"b{n}")
        assert (recording.samples, recording.gaps) == (round(seconds * tape.rate_hz), [])
        for start in range(0, recording.samples, len(tape.counts)):
            counts = recording.read_counts(start, start + len(tape.counts))
            assert np.array_equal(counts, tape.counts[: len(counts)])
    steady = (samples[-1][1] - samples[0][1]) / (samples[-1][0] - samples[0][0])
    print(
        f"{count} streams, {count * tape.counts.shape[1]} channels, {seconds:g} s, every sample "
        f"right: {steady:.1%} of a core while all ran (target {TARGET:.0%}), {whole:.1%} with "
        f"start-up and closing; {max(each[2] for each in samples) / 1e6:.0f} MB while all ran"
    )
    return steady <= TARGET


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", type=int, default=16)
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        raise SystemExit(not measure(Path(folder), arguments.boards, arguments.seconds))


if __name__ == "__main__":
    main()
