"""Records over the emulated radio through outages and a killed recorder, and checks every bit.

python benchmarks/outages.py [--outages 100] [--seed 0] [--longest 60]
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

import neurorelay
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import Options
from neurorelay.recording import verify

_RATE_HZ = 10
_SETTINGS = ["pattern=random", "frame_bits=1024", f"rate_hz={_RATE_HZ}"]


def plan(outages: int, longest_s: float, seed: int) -> tuple[list[str], int]:
    """The faults, and a duration that outlasts them. Some follow before backfill has caught up."""
    rng, faults, now_s = random.Random(seed), [], 0.0
    for _ in range(outages):
        now_s += rng.uniform(2, 15)
        length_s = rng.uniform(0.1, longest_s)
        faults.append(f"outage@{now_s:.3f}s,for={length_s:.3f}s")
        now_s += length_s
    return faults, round(now_s) + 5


def recorded_s(folder: Path) -> float:
    with suppress(neurorelay.RecordingError):
        return neurorelay.open(folder).duration_s
    return 0


def campaign(folder: Path, outages: int, longest_s: float, seed: int) -> neurorelay.Recording:
    faults, duration_s = plan(outages, longest_s, seed)
    options = Options("pattern", speed="max", faults=tuple(faults), seed=seed, radio=True, card="")
    with closing(LaunchedEmulator(options)) as emulator:
        command = [sys.executable, "-m", "neurorelay", "record", str(folder), "--card", "--resume"]
        command += ["--board", emulator.address, "--chip", "pattern", "--duration", str(duration_s)]
        command += [f"--set={setting}" for setting in _SETTINGS]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as first:
            while first.poll() is None and recorded_s(folder) < duration_s / 3:
                time.sleep(0.05)
            first.kill()
        assert not neurorelay.open(folder).complete, "the recorder ended before it was killed"
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    recording = neurorelay.open(folder)
    assert (recording.samples, recording.gaps) == (duration_s * _RATE_HZ, []), recording.gaps
    assert verify(folder).ok  # every bit follows from its frame's counter
    high, low = recording.read_counts(channels=[0, 1]).astype(np.uint16).astype(np.int64).T
    assert np.array_equal(high << 16 | low, np.arange(recording.samples))
    return recording


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outages", type=int, default=100)
    parser.add_argument("--longest", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        recording = campaign(
            Path(folder) / "run", arguments.outages, arguments.longest, arguments.seed
        )
        print(
            f"{arguments.outages} outages and a killed recorder in {recording.duration_s:g} s: "
            f"all {recording.samples} frames are there, bit for bit"
        )


if __name__ == "__main__":
    main()
