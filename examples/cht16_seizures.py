"""cht16's experiment: seizures detected from eight Hadamard sums in place of 64 samples.

The paper used patients' EEG. Here a detector learns from a made-up patient, and then watches the
emulated chip record a seizure that it has not seen. Writes cht16_seizures.png; needs the `plot`
and `seizures` extras.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import neurorelay

RATE_HZ = 256
FOCUS = 1
SEIZURE_S = (6, 18)
PLAYED = {"chip": "cht16", "signal_rate": RATE_HZ, "signal_scale": 1}


def made_up_eeg(seconds: int, seizures_s: list[tuple[int, int]], seed: int) -> np.ndarray:
    """Two channels in microvolts. In a seizure, one has a rhythm that slows from 14 to 8 Hz."""
    white = np.random.default_rng(seed).normal(0, 10, (seconds * RATE_HZ, 2))
    uv = signal.lfilter([1], [1, -0.9], white, axis=0)
    for start, stop in seizures_s:
        times = np.arange((stop - start) * RATE_HZ) / RATE_HZ
        uv[start * RATE_HZ : stop * RATE_HZ, FOCUS] += 150 * signal.chirp(times, 14, times[-1], 8)
    return uv


def record(eeg_uv: np.ndarray, folder: Path) -> neurorelay.Recording:
    known_s = [(100, 130), (400, 430)]
    np.save(folder / "patient.npy", made_up_eeg(600, known_s, seed=0))
    table = "".join(f"{start},{stop}\n" for start, stop in known_s)
    (folder / "patient.seizures.csv").write_text(f"start,stop\n{table}")
    warnings.filterwarnings("ignore", "there is too little")  # a real patient has hours
    model = neurorelay.train_seizures(folder / "patient.npy", **PLAYED)
    np.save(folder / "now.npy", eeg_uv)
    with neurorelay.connect(
        "emulated", model=model, signal=folder / "now.npy", speed="max", ideal=True, **PLAYED
    ) as board:
        return board.record(folder / "run", len(eeg_uv) / RATE_HZ)


def draw(eeg_uv: np.ndarray, sums: np.ndarray, found_s: list[tuple[float, float]]) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(np.arange(len(eeg_uv)) / RATE_HZ, eeg_uv, color="#1b3a57", linewidth=0.4)
    for span_s in found_s:
        above.axvspan(*span_s, color="#f4b6ad")
    above.set_title("Made-up EEG, shaded where a seizure was detected", loc="left")
    above.set_ylabel("µV")
    extent = (0, len(eeg_uv) / RATE_HZ, -0.5, 7.5)
    image = below.imshow(np.abs(sums.T), "magma", aspect="auto", origin="lower", extent=extent)
    below.set_title("All that an ideal emulated cht16 sent of it", loc="left")
    below.set(xlabel="Time (s)", ylabel="The eight chosen rows")
    figure.colorbar(image, label="Magnitude of the sum")
    return figure


def main() -> None:
    eeg_uv = made_up_eeg(24, [SEIZURE_S], seed=1)
    with tempfile.TemporaryDirectory() as folder:
        recording = record(eeg_uv, Path(folder))
        sums = recording.read_measurements().values[:, FOCUS]
        found = [event for event in recording.events if event.kind == "detection"]
    found_s = [(event.sample / RATE_HZ, event.stop / RATE_HZ) for event in found]
    print("seizure played from {} to {} s".format(*SEIZURE_S))
    for start_s, stop_s in found_s:
        print(f"seizure detected from {start_s:.1f} to {stop_s:.1f} s")
    draw(eeg_uv[:, FOCUS], sums, found_s).savefig("cht16_seizures.png")
    print("see cht16_seizures.png")


if __name__ == "__main__":
    main()
