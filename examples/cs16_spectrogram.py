"""cs16's experiment: one hippocampal electrode, compressed, as a spectrogram of waking and sleep.

The paper recorded a rat for 24 hours. Here the emulated chip gets 24 seconds of made-up LFP, and
sends an eighth as many values. Writes cs16_spectrogram.png; needs the `plot` extra.
"""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import neurorelay

RATE_HZ = 500
SECONDS = 24
RATIO = 8


def made_up_lfp() -> np.ndarray:
    """Microvolts: theta while awake, slow waves while asleep, by turns of 6 s."""
    white = np.random.default_rng(1).standard_normal((3, SECONDS * RATE_HZ))
    theta, slow, background = (
        signal.sosfilt(signal.butter(order, band, "bandpass", fs=RATE_HZ, output="sos"), noise)
        for order, band, noise in zip((3, 3, 1), ((7, 8.5), (1, 3), (1, 10)), white, strict=True)
    )
    awake = np.arange(len(theta)) // (6 * RATE_HZ) % 2 == 0
    return np.where(awake, 2500 * theta, 3500 * slow) + 200 * background


def record(lfp_uv: np.ndarray, folder: Path) -> np.ndarray:
    """With the default matrix and decoder. `neurorelay train waveform` learns better ones."""
    np.save(folder / "lfp.npy", lfp_uv)
    played = {"signal": folder / "lfp.npy", "signal_rate": RATE_HZ, "signal_scale": 1}
    settings = {"channels": [0], "rate_hz": RATE_HZ, "ratio": RATIO}
    with neurorelay.connect(
        "emulated", chip="cs16", settings=settings, speed="max", ideal=True, **played
    ) as board:
        return board.record(folder / "run", SECONDS).read()[:, 0]


def draw(traces_uv: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    panels = figure.subplots(2, sharex=True, sharey=True)
    for axes, (title, uv) in zip(panels, traces_uv.items(), strict=True):
        hertz, seconds, density = signal.spectrogram(uv, RATE_HZ, "hann", 750, 650)
        shown = hertz <= 40
        decibels = 10 * np.log10(density[shown])
        mesh = axes.pcolormesh(seconds, hertz[shown], decibels, vmin=0, vmax=48, cmap="magma")
        axes.set_title(title, loc="left")
        axes.set_ylabel("Frequency (Hz)")
    panels[-1].set_xlabel("Time (s)")
    figure.colorbar(mesh, ax=panels, label="dB re 1 µV²/Hz")
    return figure


def main() -> None:
    lfp_uv = made_up_lfp()
    with tempfile.TemporaryDirectory() as folder:
        recovered_uv = record(lfp_uv, Path(folder))
    sndr_db = 20 * np.log10(np.linalg.norm(lfp_uv) / np.linalg.norm(lfp_uv - recovered_uv))
    title = f"Recovered from an ideal emulated cs16 at ratio {RATIO}: SNDR {sndr_db:.1f} dB"
    draw({"Made-up LFP": lfp_uv, title: recovered_uv}).savefig("cs16_spectrogram.png")
    print(f"{title}; see cs16_spectrogram.png")


if __name__ == "__main__":
    main()
