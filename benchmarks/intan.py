"""An RHD2132 on the emulated RP2040: load and spacing, heap beside a card, impedance error.

python benchmarks/intan.py [--seconds 1]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from heap import _PROBE
from rp2040 import busy_share

import neurorelay
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import Options, Rig

_CHIP = "rhd2132"
_OHM = np.geomspace(10e3, 1e6, 9)
_DEGREES = np.resize([0.0, -45, -85], len(_OHM))


def load(folder: Path, channels: str, rate_hz: int, seconds: float) -> None:
    log = folder / f"seen-{rate_hz}"
    options = Options(_CHIP, speed="max", board="rp2040", rig=Rig(observations=str(log)))
    settings = {"channels": channels, "rate_hz": rate_hz}
    with (
        closing(LaunchedEmulator(options)) as emulator,
        neurorelay.connect(emulator.address, chip=_CHIP, settings=settings) as board,
    ):
        recording = board.record(folder / f"run-{rate_hz}", seconds)
    seen = [json.loads(line) for line in log.read_text().splitlines()]
    periods_ns = [8 * each["cycles"] for each in seen if each["kind"] == "polling period"]
    print(
        f"channels {channels} at {rate_hz} S/s: {recording.lost_samples} samples lost, "
        f"{busy_share(log):.1%} busy, sampling periods of {periods_ns} ns",
        flush=True,
    )


def heap_and_impedance(folder: Path, seconds: float) -> None:
    tissue = {"electrode_ohm": _OHM.tolist(), "electrode_deg": _DEGREES.tolist()}
    rig = Rig(files={"boot.py": _PROBE})
    options = Options(_CHIP, speed="max", board="rp2040", card="", tissue=tissue, rig=rig)
    settings = {"channels": f"0-{len(_OHM) - 1}", "rate_hz": 1000}
    with closing(LaunchedEmulator(options)) as emulator:
        with neurorelay.connect(emulator.address, chip=_CHIP, settings=settings) as board:
            lost = board.record(folder / "card", max(0.5, seconds), card=True).lost_samples
            ring_bytes = board.status()["ring_bytes"]
            found = board.impedance()
        command = [sys.executable, "-m", "mpremote", "connect", emulator.address, "resume"]
        least = subprocess.check_output([*command, "eval", "least"], text=True).strip()
    print(f"with a card: {lost} samples lost, a ring of {ring_bytes} bytes, {least} free")
    print(
        f"10 kΩ to 1 MΩ: within {np.abs(found.ohm / _OHM - 1).max():.1%} "
        f"and {np.abs(found.phase_deg - _DEGREES).max():.1f}°"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        load(Path(folder), "0-31", 5000, seconds)
        load(Path(folder), "0-7", 20_000, seconds)
        heap_and_impedance(Path(folder), seconds)


if __name__ == "__main__":
    main()
