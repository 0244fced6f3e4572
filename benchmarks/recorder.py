"""The emulator's speed, and what the recorder costs.

python benchmarks/recorder.py [--seconds 30]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import neurorelay

_START_UP_S = 3


def emulator_speed(folder: Path, seconds: float) -> float:
    """Times real time, through front end, firmware, link and log."""
    with neurorelay.connect("emulated", chip="erec64", speed="max") as board:
        started_s = time.perf_counter()
        recording = board.record(folder / "speed", seconds)
        took_s = time.perf_counter() - started_s
    assert not recording.gaps
    return recording.duration_s / took_s


def recorder_cost(out: Path, seconds: float) -> tuple[float, float, float]:
    """The share of a core with and without start-up, and peak MB, of `record` in real time."""
    command = [sys.executable, "-m", "neurorelay", "record", str(out), "--duration", f"{seconds}s"]
    command += ["--board", "emulated", "--chip", "erec64"]
    samples: list[tuple[float, float, int]] = []
    started_s = time.monotonic()
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as recorder:
        while recorder.poll() is None:
            cpu_s = sum(recorder.cpu_times()[:2])
            samples.append((time.monotonic() - started_s, cpu_s, recorder.memory_info().rss))
            time.sleep(0.05)
    assert neurorelay.open(out).samples == round(seconds * 1562.5)
    first, last = next(sample for sample in samples if sample[0] > _START_UP_S), samples[-1]
    steady = (last[1] - first[1]) / (last[0] - first[0])
    return last[1] / last[0], steady, max(sample[2] for sample in samples) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print(f"emulated erec64: {emulator_speed(folder, 10 * seconds):.0f} times real time")
        for length_s in (seconds, 10 * seconds):
            whole, steady, peak_mb = recorder_cost(folder / f"{length_s}", length_s)
            print(
                f"recorder, {length_s:g} s in real time: {whole:.1%} of a core "
                f"({steady:.1%} after start-up), {peak_mb:.0f} MB at most"
            )


if __name__ == "__main__":
    main()
