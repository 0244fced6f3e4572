"""The closed loop's latency from a window's last sample to the trigger pin, by the emulator.

python benchmarks/closed_loop.py [--only plain|rp2040] [--seconds S]

erec64 sends 64 channels, with a burst every tenth of a second. In real time each burst is timed
from the first window over the threshold, even where the loop fired on a later one, or not at all.
The RP2040's share is the two ways between its pins and its USB port, so no host's time is in it.
"""

import argparse
import ast
import contextlib
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import neurorelay
from neurorelay.analysis import band_power
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import PLAIN, Options, Rig
from neurorelay.recording.logfile import as_block
from neurorelay_protocol.messages import BY_NAME, MAGIC, Stream
from neurorelay_protocol.parser import Parser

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
_RP2040_SPEED = "0.2"  # so that a busy host still fires on every burst
_ACT_BY = (MAGIC + bytes([BY_NAME["act_by"].kind])).hex()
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
    files = {"boot.py": boot_py} if boot_py else {}
    rig = Rig(observations=str(folder / "seen"), observes_usb=True, files=files)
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


def times_s(seen: list[dict], kind: str) -> NDArray:
    """Of a pin, its rising edges."""
    return np.array([o["time_s"] for o in seen if o["kind"] == kind and o.get("level", 1)])


def latencies_s(recording: neurorelay.Recording, seen: list[dict]) -> NDArray:
    begin_s, edges_s = times_s(seen, "begin")[0], times_s(seen, "trigger")
    uv, ends = recording.read(channels=[0])[:, 0], recording.decisions()["sample"]
    firsts_s = []
    for onset in range(_PERIOD - _BURST, recording.samples - _PERIOD, _PERIOD):
        for end in ends[(onset <= ends) & (ends < onset + _BURST)]:
            if band_power(uv[end + 1 - _WINDOW : end + 1], _RATE_HZ, _BAND) > _THRESHOLD:
                firsts_s.append(begin_s + end / _RATE_HZ)
                break
        else:
            firsts_s.append(begin_s + onset / _RATE_HZ)  # it fell in a gap, and counts as late
    return np.append(edges_s, np.inf)[np.searchsorted(edges_s, firsts_s)] - firsts_s


def ways_out_s(seen: list[dict]) -> dict[int, float]:
    """By each block's last sample, how long after it the block's last byte left the board."""
    begin_s, parser, took_s = times_s(seen, "begin")[0], Parser(), {}
    for each in (each for each in seen if each["kind"] == "usb out"):
        for block in map(as_block, parser.feed(bytes.fromhex(each["data"]))):
            if block and block.stream == Stream.DATA:
                last = block.first_frame + block.frames - 1
                took_s[last] = each["time_s"] - begin_s - last / _RATE_HZ
    return took_s


def ways_in_s(seen: list[dict]) -> NDArray:
    """For each pulse, how long before it the command reached the board."""
    sent_s = np.array([o["time_s"] for o in seen if o["kind"] == "usb in" and _ACT_BY in o["data"]])
    edges_s = times_s(seen, "trigger")
    return edges_s - sent_s[np.searchsorted(sent_s, edges_s) - 1]


def show(what: str, took_s: NDArray[np.float64]) -> float:
    median, p99, most = 1000 * np.percentile(took_s, [50, 99, 100], method="inverted_cdf")
    figures = f"median {median:.1f} ms, 99th percentile {p99:.1f} ms, longest {most:.1f} ms"
    print(f"  {what}, of {np.size(took_s)}: {figures}")
    return float(p99)


def introduce(title: str, recording: neurorelay.Recording) -> None:
    log = recording.decisions()
    block_ms = 1000 * np.median(np.diff(log["sample"])) / _RATE_HZ
    counts = ", ".join(f"{count} {name}" for name, count in Counter(log["outcome"]).items())
    print(f"{title}: blocks of {block_ms:.2f} ms, {recording.lost_samples} samples lost; {counts}")


def plain(folder: Path, seconds: float) -> None:
    recording, seen, _ = record(folder / "plain", PLAIN, seconds)
    introduce("emulated board, in real time", recording)
    p99_ms = show("last sample to trigger", latencies_s(recording, seen))
    print(f"  the target of {_TARGET_MS} ms is {'met' if p99_ms <= _TARGET_MS else 'MISSED'}")


def rp2040(folder: Path, seconds: float) -> None:
    recording, seen, _ = record(folder / "rp2040", "rp2040", seconds)
    introduce("emulated RP2040, in its own time", recording)
    out_s, in_s, log = ways_out_s(seen), ways_in_s(seen), recording.decisions()
    show("last sample to USB", np.array([*out_s.values()]))
    show("USB to trigger", in_s)
    fired = log["sample"][log["outcome"] == "fired"]
    show("both, for each firing", in_s + [out_s[sample] for sample in fired])
    begin_s, end_s = times_s(seen, "begin")[0], times_s(seen, "end")[0]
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
