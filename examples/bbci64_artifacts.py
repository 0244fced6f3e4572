"""The bbci64 paper's bench, emulated: a 10 µV tone is recorded under artifacts of ±125 mV.

python examples/bbci64_artifacts.py
"""

import tempfile
from pathlib import Path

import numpy as np

import neurorelay
from neurorelay.analysis import remove_artifacts

RATE_HZ = 2000
TRAIN = neurorelay.Train(current_ua=1000, phase_us=4000, rate_hz=40, pulses=161)
LIMITS = neurorelay.Limits(
    current_ua=1000,
    charge_nc=4000,
    area_um2=20e6,
    density_uc_cm2=30,
    imbalance=0,
    rate_hz=40,
    duty=0.35,
)
# 1 mA makes 5 V on the load, and a fortieth of that reaches the input.
TISSUE = {"resistance_ohm": 5000, "capacitance_nf": 1e9, "coupling": 0.025}


def record(folder: Path) -> neurorelay.Recording:
    np.save(folder / "tone.npy", 10 * np.sin(2 * np.pi * 50 * np.arange(RATE_HZ) / RATE_HZ))
    signal = {"signal": folder / "tone.npy", "signal_rate": RATE_HZ, "signal_scale": 1}
    with neurorelay.connect(
        "emulated", chip="bbci64", settings={"channels": 0}, tissue=TISSUE, speed="max", **signal
    ) as board:
        started = False

        def conduct(progress: neurorelay.Progress) -> None:
            nonlocal started
            if not started and progress.duration_s:
                board.arm(LIMITS)
                board.stimulate(TRAIN)
                started = True
            elif started and not board.stimulation_status()["stimulating"]:
                board.stop()

        return board.record(folder / "run", progress=conduct)


def main(folder: Path) -> None:
    recording = record(folder)
    uv = recording.read()[:, 0]
    pulses = [event.sample for event in recording.events if event.kind == "stimulation"]
    for number in 0, 40, 80, 120:
        peak_uv = np.abs(uv[pulses[number] : pulses[number + 1]]).max()
        print(f"pulse {number:3}: {peak_uv:6.0f} uV at most")  # the amplifier saturates at first

    settled = slice(pulses[120], pulses[160])  # one second, so the spectrum has a line a hertz
    cleaned_uv = remove_artifacts(uv, RATE_HZ, pulses, duration_s=0.016)
    for name, trace_uv in ("as recorded", uv), ("after removal", cleaned_uv):
        lines_uv = 2 * np.abs(np.fft.rfft(trace_uv[settled])) / RATE_HZ
        print(f"{name}: {lines_uv[40]:.2f} uV at the pulse rate, {lines_uv[50]:.2f} uV of tone")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
