"""On the emulated RP2040: the time from a fault to the last current, and the heap while armed.

python benchmarks/safety.py [CASE]...
"""

import json
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import neurorelay
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import Options, Rig

_FAULT_S = 0.8
CASES = {
    "unplug": ["unplug@800ms,for=700ms"],
    "stall": ["stall@800ms,for=700ms"],
    "hang": ["hang@800ms", "reset@1500ms"],
    "reset": ["reset@800ms"],
    "card": ["busy@750ms,for=700ms", "unplug@800ms,for=700ms"],
}
_PROBE = """
import gc, machine
least = 1 << 20
def probe(timer):
    global least
    if machine.mem32[0x50200000] & 1:  # PIO0 is capturing
        gc.collect()
        least = min(least, gc.mem_free())
timer = machine.Timer(period=500, callback=probe)
"""
_LIMITS = neurorelay.Limits(
    current_ua=100, charge_nc=20, area_um2=1e5, density_uc_cm2=30, imbalance=0, rate_hz=500, duty=1
)
_TRAIN = neurorelay.Train(current_ua=100, phase_us=200, pulses=100_000, rate_hz=500)


def measure(case: str, folder: Path) -> str:
    card, seen = case == "card", folder / "observations"
    rig = Rig(observations=str(seen), files={"boot.py": _PROBE} if card else {})
    options = Options(
        "bbci64", speed="max", ideal=True, board="rp2040", faults=tuple(CASES[case]), rig=rig,
        card="" if card else None,
    )  # fmt: skip
    with closing(LaunchedEmulator(options)) as emulator:
        with neurorelay.connect(emulator.address, chip="bbci64") as board:
            board.arm(_LIMITS)
            trains = [_TRAIN]

            def begin(progress: neurorelay.Progress) -> None:
                if progress.duration_s and trains:
                    board.stimulate(trains.pop())

            recording = board.record(folder / "run", 1.7, card=card, progress=begin)
            ring_bytes = board.status()["ring_bytes"]
        heap = f"; ring of {ring_bytes} bytes, {_least_heap(emulator.address)} free" if card else ""
    lines = [json.loads(line) for line in seen.read_text(encoding="utf-8").splitlines()]
    struck_s = next(line["time_s"] for line in lines if line["kind"] == "begin") + _FAULT_S
    last = [line for line in lines if line["kind"] == "stimulus"][-1]
    after_ms = (last["time_s"] - struck_s) * 1e3 + last["length_us"] / 1e3
    causes = [event.text for event in recording.events if "disarmed" in (event.text or "")]
    return f"last current {after_ms:.0f} ms after the fault {causes}{heap}"


def _least_heap(address: str) -> str:
    command = [sys.executable, "-m", "mpremote", "connect", address, "resume", "eval", "least"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def main() -> None:
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            print(f"{case}: {measure(case, Path(folder))}", flush=True)


if __name__ == "__main__":
    main()
