"""The erec64 report's set-up S3, emulated: a biomarker in the ECoG gates an ultrasound stimulator.

The report leaves biomarker and dose open. Here theta-gamma coupling fires a 20 ms trigger pulse.

python examples/erec64_ultrasound.py
"""

import tempfile
from pathlib import Path

import numpy as np

import neurorelay

RATE_HZ = 1562.5
COUPLED_S = (2.0, 4.0)


def ecog_uv(seconds: float) -> np.ndarray:
    """Theta and gamma throughout. For a while, gamma rides on theta's crests."""
    time_s = np.arange(round(seconds * RATE_HZ)) / RATE_HZ
    theta = np.sin(2 * np.pi * 8 * time_s)
    depth = 0.9 * ((COUPLED_S[0] <= time_s) & (time_s < COUPLED_S[1]))
    gamma = (1 + depth * theta) * np.sin(2 * np.pi * 80 * time_s)
    return 150 * theta + 40 * gamma + np.random.default_rng(0).normal(0, 10, len(time_s))


def main(folder: Path) -> None:
    np.save(folder / "ecog.npy", ecog_uv(5))
    rule = neurorelay.Rule(
        "pac",
        channels=0,
        phase_band=(6, 10),
        amplitude_band=(60, 100),
        window="1s",
        threshold=0.03,
        trigger="20ms",
        refractory="2s",
        max_age="200ms",
    )
    signal = {"signal": folder / "ecog.npy", "signal_rate": RATE_HZ, "signal_scale": 1}
    with neurorelay.connect("emulated", chip="erec64", ideal=True, speed=2, **signal) as board:
        board.arm(neurorelay.TriggerLimits(width="20ms", rate_hz=1, duty=0.02))
        recording = board.record(folder / "s3", "5s", rules=[rule])

    print(f"coupling from {COUPLED_S[0]} s to {COUPLED_S[1]} s")
    for event in recording.events:
        at = f"{event.sample / RATE_HZ:.3f} s"
        if event.kind == "decision":
            print(f"{at}  modulation index {event.value:.3f}: {event.outcome}")
        elif event.kind == "trigger":
            print(f"{at}  ultrasound on for {event.width_us / 1000:g} ms")
    outcomes, counts = np.unique(recording.decisions()["outcome"], return_counts=True)
    print("decisions:", ", ".join(f"{n} {name}" for name, n in zip(outcomes, counts, strict=True)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
