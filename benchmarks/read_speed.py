"""How fast a recording reads to microvolts, beside a plain int16 file, and how fast it opens.

Both files are in the page cache, and the figures are the best of several runs in process time.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurorelay.chips import chip_type
from neurorelay.chips.base import Chip
from neurorelay.recording import LogWriter, Recording, RunDescription
from neurorelay_protocol.messages import Stream
from neurorelay_protocol.packets import Block, encode_block

TARGET_SAMPLES_PER_S = 150e6
TARGET_RATIO = 3.0
BLOCK_S = 0.05


def write_recording(folder: Path, chip: Chip, duration_s: float) -> None:
    """Random frames: the worst case for a decoder's tables."""
    random = np.random.default_rng(0)
    frames = round(BLOCK_S * chip.rate_hz)
    blocks = round(duration_s * chip.rate_hz / frames)
    writer = LogWriter(folder)
    now = datetime.now(UTC)
    writer.describe(RunDescription(1, 1, 0, chip.name, chip.settings, now, "UTC", {}, "", {}))
    for n in range(blocks):
        payload = random.bytes(frames * chip.capture.frame_bytes)
        block = Block(1, 1, 0, Stream.DATA, 0, n, n * frames, frames, 0, payload)
        writer.append(encode_block(block))
    writer.close(blocks * frames, "duration")


def best_s(jobs: list[Callable[[], object]], repeats: int) -> list[float]:
    """The jobs take turns, so that a busy spell slows them alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, job in np.ndindex(times.shape):
        started = time.process_time()
        jobs[job]()
        times[repeat, job] = time.process_time() - started
    return list(times.min(axis=0))


def measure(folder: Path, chip: Chip, duration_s: float, repeats: int) -> bool:
    write_recording(folder / "recording", chip, duration_s)
    recording = Recording(folder / "recording")
    recording.read_counts().tofile(folder / "plain")
    scale = np.float32(chip.uv_per_count[0])
    middle, second = recording.samples // 2, round(recording.rate_hz)

    def read_plain() -> NDArray[np.float32]:
        return np.multiply(np.fromfile(folder / "plain", np.int16), scale, dtype=np.float32)

    if not np.array_equal(recording.read().ravel(), read_plain()):
        raise SystemExit("the two ways of reading disagree")
    read_s, plain_s = best_s([recording.read, read_plain], repeats)
    (open_s,) = best_s([lambda: Recording(recording.path).read(middle, middle + second)], repeats)
    samples = recording.samples * recording.channels
    megabytes = recording.info()["bytes"] / 1e6
    print(f"{chip.name}, {recording.duration_s:.0f} s, {megabytes:.0f} MB, {os.cpu_count()} cores")
    print(f"read()            {samples / read_s / 1e6:6.0f} million samples/s (target: 150)")
    print(f"plain int16 file  {samples / plain_s / 1e6:6.0f} million samples/s")
    print(f"ratio             {read_s / plain_s:6.2f} (target: at most {TARGET_RATIO:g})")
    print(f"open, read 1 s    {open_s * 1e3:6.0f} ms")
    return samples / read_s >= TARGET_SAMPLES_PER_S and read_s / plain_s <= TARGET_RATIO


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chip", default="erec64")
    parser.add_argument("--seconds", type=float, default=300, help="the recording's length")
    parser.add_argument("--repeats", type=int, default=9)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = measure(Path(folder), chip_type(options.chip)(), options.seconds, options.repeats)
    raise SystemExit(0 if met else "a target was missed")


if __name__ == "__main__":
    main()
