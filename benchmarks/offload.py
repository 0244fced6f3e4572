"""Offload from a card's folder, against a plain copy of the same files.

python benchmarks/offload.py [--megabytes 1000] [--rounds 5]
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import neurorelay
from neurorelay.chips import chip_type
from neurorelay.recording import documents, verify
from neurorelay_protocol.messages import EventCode, Stream
from neurorelay_protocol.packets import Block, encode_block, encode_event, seal

_FILE_BYTES = 64 << 20
_BLOCK_FRAMES, _FRAME_US = 78, 640
_BLOCKS_A_FLUSH, _BLOCKS_A_CLOCK = 8, 1200
_CHIP = chip_type("erec64")()
_SETUP = {
    "format": 1, "chip": _CHIP.name, "settings": _CHIP.settings, "registers": {},
    "board": {"kind": "emulated", "firmware": "", "runtime": ""}, "host_version": "",
    "emulator": {}, "config": {}, "time_zone": "UTC", "utc_offset_s": 0, "sample_limit": None,
}  # fmt: skip


def _packet(stream: int, sequence: int, frame: int, frames: int, payload: bytes) -> bytes:
    fields = (stream, 0, sequence, frame, frames, frame * _FRAME_US)
    return encode_block(Block(1, 1, 0, *fields, payload))


def _packets(number: int, payload: bytes) -> Iterator[bytes]:
    frame = number * _BLOCK_FRAMES
    if number % _BLOCKS_A_CLOCK == 0:
        now_ns = frame * _FRAME_US * 1000
        times = {"sent_ns": now_ns, "received_ns": now_ns + 10**6, "utc_ns": now_ns + 18 * 10**17}
        event = encode_event(EventCode.CLOCK, **times)
        yield _packet(Stream.EVENTS, number // _BLOCKS_A_CLOCK, frame, 0, event)
    yield _packet(Stream.DATA, number, frame, _BLOCK_FRAMES, payload)


def make_card(folder: Path, size_bytes: int) -> int:
    """Files as a board writes them for erec64. Returns how many samples they hold."""
    folder.mkdir(parents=True)
    texts = {"setup": json.dumps(_SETUP), "boot": '{"reset_cause":"power","resumed":false}'}
    parts = [part for topic, text in texts.items() for part in documents.split(topic, text)]
    payload = np.random.default_rng(0).bytes(_BLOCK_FRAMES * _CHIP.capture.frame_bytes)
    blocks = 0
    for number, start in enumerate(range(0, size_bytes, _FILE_BYTES), 1):
        data = bytearray().join(_packet(Stream.DOCUMENTS, 0, 0, 0, part) for part in parts)
        while len(data) < min(_FILE_BYTES, size_bytes - start):
            data += b"".join(_packets(blocks, payload))
            blocks += 1
            if blocks % _BLOCKS_A_FLUSH == 0:
                data += seal(0xFF, bytes(-(len(data) + 12) % 512))
        (folder / f"{number:08d}.NRL").write_bytes(data)
    return blocks * _BLOCK_FRAMES


def sync(folder: Path, forget: bool = False) -> None:
    for path in folder.iterdir():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
            if forget and hasattr(os, "posix_fadvise"):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def synced_copy(card: Path, out: Path) -> None:
    shutil.copytree(card, out)
    sync(out)


def command(card: Path, out: Path) -> None:
    arguments = [sys.executable, "-m", "neurorelay", "offload", str(card), str(out)]
    subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)


WAYS: dict[str, Callable[[Path, Path], object]] = {
    "copy, not synced": shutil.copytree,
    "copy, synced": synced_copy,
    "neurorelay.offload()": neurorelay.offload,
    "neurorelay offload": command,
}


def timed(way: str, card: Path, out: Path, is_cold: bool) -> float:
    shutil.rmtree(out, ignore_errors=True)
    sync(card, forget=is_cold)
    started_s = time.perf_counter()
    WAYS[way](card, out)
    return time.perf_counter() - started_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        card, out = Path(name, "NRELAY"), Path(name, "out")
        samples = make_card(card, options.megabytes * 10**6)
        for is_cold in (True, False):
            rounds = [
                {way: timed(way, card, out, is_cold) for way in WAYS} for _ in range(options.rounds)
            ]
            took_s = {way: statistics.median(each[way] for each in rounds) for way in WAYS}
            print(f"{options.megabytes} MB, read from the {'disk' if is_cold else 'page cache'}:")
            for way, seconds in took_s.items():
                ratio = seconds / took_s["copy, synced"]
                print(f"  {way:<22}{seconds:6.2f} s  {ratio:.2f} times the synced copy")
        recording = neurorelay.open(out)
        assert (recording.samples, recording.gaps, verify(out).ok) == (samples, [], True)


if __name__ == "__main__":
    main()
