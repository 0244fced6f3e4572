"""The closed loop's latency from a window's last sample to the trigger pin, by the emulator.

python benchmarks/closed_loop.py [--only plain|rp2040] [--seconds S]

erec64 sends 64 channels, with a burst every tenth of a second. Each burst is timed from the first
window over the threshold, even where the loop was busy and fired on a later one, or not at all.
"""

import argparse
import ast
import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import neurorelay
from neurorelay.analysis import band_power
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import PLAIN, Options, Rig

_RATE_HZ = 1562.5
_PERIOD, _BURST, _WINDOW = 157, 50, 40  # samples; the period is prime, so it drifts over the blocks
_BAND = (100, 300)
_THRESHOLD = 2000
_TARGET_MS = 20
_RULE = neurorelay.Rule(
    "band_power",
    channels=0,
    band=_BAND,
    window=_WINDOW / _RATE_HZ,
    threshold=_THRESHOLD,
    trigger="1ms",
    refractory="55ms",
    max_age="1s",
)
_LIMITS = neurorelay.TriggerLimits(width="1ms", rate_hz=50, duty=0.1)
# The RP2040 runs this slowly, so that the host's milliseconds are next to none of its own.
_RP2040_SPEED = "0.2"
_COLLECTIONS = """
import gc, machine, time
result = []
def probe(timer):
    if machine.mem32[0x50200000] & 1:
        start = time.ticks_us()
        gc.collect()
        result.append(time.ticks_diff(time.ticks_us(), start))
timer = machine.Timer(period=250, callback=probe)
"""


def record(
    folder: Path, board: str, seconds: float, boot_py: str = ""
) -> tuple[neurorelay.Recording, list[dict], str]:
    """With what the emulator observed, and the `result` of that boot.py."""
    folder.mkdir()
    at = np.arange(100 * _PERIOD)
    bursts = (at % _PERIOD >= _PERIOD - _BURST) * np.sin(2 * np.pi * 200 * at / _RATE_HZ)
    np.save(folder / "bursts.npy", 300 * bursts)
    rig = Rig(observations=str(folder / "seen"), files={"boot.py": boot_py} if boot_py else {})
    speed = "1" if board == PLAIN else _RP2040_SPEED
    signal = (str(folder / "bursts.npy"), _RATE_HZ, 1.0)
    options = Options("erec64", *signal, ideal=True, speed=speed, board=board, rig=rig)
    printed = ""
    with contextlib.closing(LaunchedEmulator(options)) as emulator:
        with neurorelay.connect(emulator.address, chip="erec64") as connected:
            connected.arm(_LIMITS)
            recording = connected.record(folder / "run", seconds, rules=[_RULE])
        if boot_py:
            words = ["-m", "mpremote", "connect", emulator.address, "resume", "eval", "result"]
            printed = subprocess.check_output([sys.executable, *words], text=True)
    return recording, list(map(json.loads, (folder / "seen").read_text().splitlines())), printed


def latencies_ms(recording: neurorelay.Recording, seen: list[dict]) -> NDArray:
    begin_s = next(each["time_s"] for each in seen if each["kind"] == "begin")
    edges_s = [each["time_s"] for each in seen if each["kind"] == "trigger" and each["level"]]
    uv, ends = recording.read(channels=[0])[:, 0], recording.decisions()["sample"]
    firsts_s = []
    for onset in range(_PERIOD - _BURST, recording.samples - _PERIOD, _PERIOD):
        for end in ends[(onset <= ends) & (ends < onset + _BURST)]:
            if band_power(uv[end + 1 - _WINDOW : end + 1], _RATE_HZ, _BAND) > _THRESHOLD:
                firsts_s.append(begin_s + end / _RATE_HZ)
                break
    following_s = np.append(edges_s, np.inf)[np.searchsorted(edges_s, firsts_s)]
    return 1000 * (following_s - firsts_s)


def report(title: str, recording: neurorelay.Recording, seen: list[dict]) -> float:
    took_ms = latencies_ms(recording, seen)
    median, p99, worst = np.percentile(took_ms, [50, 99, 100], method="inverted_cdf")
    outcomes, counts = np.unique(recording.decisions()["outcome"], return_counts=True)
    print(f"{title}: {len(took_ms)} bursts, {recording.lost_samples} samples lost")
    print(f"  median {median:.1f} ms, 99th percentile {p99:.1f} ms, longest {worst:.1f} ms")
    print("  " + ", ".join(f"{n} {name}" for name, n in zip(outcomes, counts, strict=True)))
    return float(p99)


def plain(folder: Path, seconds: float) -> None:
    recording, seen, _ = record(folder / "plain", PLAIN, seconds)
    p99 = report("emulated board, in real time", recording, seen)
    print(f"  the target of {_TARGET_MS} ms is {'met' if p99 <= _TARGET_MS else 'MISSED'}")


def rp2040(folder: Path, seconds: float) -> None:
    recording, seen, _ = record(folder / "rp2040", "rp2040", seconds)
    report("the board's share, in an emulated RP2040's time", recording, seen)
    begin_s, end_s = (next(o["time_s"] for o in seen if o["kind"] == k) for k in ("begin", "end"))
    first, *_, last = (o for o in seen if o["kind"] == "cycles" and begin_s <= o["time_s"] <= end_s)
    busy, asleep = (last[key] - first[key] for key in ("busy", "asleep"))
    print(f"  processor {busy / (busy + asleep):.0%} busy")
    pauses_us = ast.literal_eval(record(folder / "gc", "rp2040", 1, _COLLECTIONS)[2].strip())
    print(f"  one garbage collection, timed in a run of its own: {max(pauses_us) / 1000:.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["plain", "rp2040"])
    parser.add_argument("--seconds", type=float, help="default: 30, and 10 on the RP2040")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "rp2040":
            plain(Path(folder), arguments.seconds or 30)
        if arguments.only != "plain":
            rp2040(Path(folder), arguments.seconds or 10)


if __name__ == "__main__":
    try:
        main()
    except neurorelay.NeurorelayError as error:
        sys.exit(str(error))
