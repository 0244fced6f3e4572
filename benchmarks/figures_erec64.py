"""erec64's feature units against the exact values, through chip, firmware and host.

A minute of each LFP is scaled to a peak of 1.5 mV and played on the chip, with its noise and
filters. The units are read while the board records, and each reading is set against
`neurorelay.analysis` on the recorded samples of the same window. Where a file has one channel, the
second one for PLV is half the LFP 10 ms later, and half another stretch of it.
"""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import neurorelay
from neurorelay.analysis import band_power, pac, plv

RECORDINGS = Path(__file__).parents[2] / "shared" / "recordings"
TARGET = 0.95
PEAK_UV = 1500
SECONDS = 60  # a shorter file repeats, and its windows then begin at other places
Feature = tuple[str, tuple[tuple[int, int], ...]]
FEATURES: list[Feature] = [
    ("band_power", ((4, 8),)),
    ("band_power", ((60, 100),)),
    ("plv", ((4, 8),)),
    ("plv", ((13, 30),)),
    ("pac", ((4, 8), (30, 80))),
    ("pac", ((6, 10), (60, 100))),
]


def shared_signals(folder: Path) -> dict[str, tuple[NDArray, float]]:
    [ecog] = (folder / "ecog").glob("*.eeg")
    return {
        "hc2": (np.load(folder / "lfp" / "hc2.npy"), 1000),
        "ca1": (np.load(folder / "lfp" / "ca1.npy"), 1250),
        "LFP_RIGHT_0, 1": (np.fromfile(ecog, "<f4").reshape(-1, 10)[:, :2], 1000),
    }


def two_channels(x: NDArray, rate_hz: float) -> NDArray[np.float64]:
    x = x.reshape(len(x), -1)[:, :2].astype(np.float64)
    if x.shape[1] == 1:
        x = np.hstack([x, (np.roll(x, round(0.01 * rate_hz)) + np.roll(x, len(x) // 2)) / 2])
    x -= x.mean(axis=0)
    return np.asarray(x * PEAK_UV / np.abs(x).max(axis=0))


def exact(feature: Feature, uv: NDArray, rate_hz: float) -> float:
    name, bands = feature
    if name == "band_power":
        return band_power(uv[:, 0], rate_hz, bands[0])
    if name == "plv":
        return plv(uv[:, 0], uv[:, 1], rate_hz, bands[0])
    return pac(uv[:, 0], rate_hz, bands[0], bands[1], method="mvl")


def measure(board: Any, features: list[Feature], path: Path, seconds: float) -> list[NDArray]:
    """For each feature, (windows, 2): the chip's value and the exact one."""
    units = board.feature_units
    for unit, (name, bands) in zip(units, features, strict=True):
        getattr(unit, name)(*((0, 1) if name == "plv" else (0,)), *bands)
    readings: list[set[Any]] = [set() for _ in units]
    with ThreadPoolExecutor(1) as pool:
        recorded = pool.submit(board.record, path, seconds)
        while wait([recorded], 0.04).not_done:
            for unit, found in zip(units, readings, strict=True):
                found.add(unit.read())
    recording = recorded.result()
    return [
        np.array(
            [
                (value, exact(feature, recording.read(start, stop), recording.rate_hz))
                for value, start, stop in filter(None, found)
                if stop <= recording.samples
            ]
        )
        for feature, found in zip(features, readings, strict=True)
    ]


def report(name: str, x: NDArray, rate_hz: float, address: str, scratch: Path) -> float:
    """Prints a row a feature, and returns the lowest correlation."""
    np.save(scratch / "signal.npy", two_channels(x[: round(SECONDS * rate_hz)], rate_hz))
    options: dict[str, Any] = {"signal": scratch / "signal.npy", "signal_rate": rate_hz}
    options |= {"signal_scale": 1, "speed": "max", "settings": {"channels": [0, 1]}}
    correlations = []
    with neurorelay.connect(address, chip="erec64", **options) as board:
        for at in range(0, len(FEATURES), 2):
            features = FEATURES[at : at + 2]
            results = measure(board, features, scratch / str(at), SECONDS)
            for (feature, bands), pairs in zip(features, results, strict=True):
                correlations.append(np.corrcoef(pairs.T)[0, 1])
                hertz = " with ".join(f"{low}-{high}" for low, high in bands)
                print(
                    f"{name:15} {feature:10} {hertz + ' Hz':20} {len(pairs):3} windows  "
                    f"r = {correlations[-1]:.3f}  chip / exact = {np.divide(*pairs.sum(0)):.2f}",
                    flush=True,
                )
    return float(np.min(correlations))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, default=RECORDINGS)
    parser.add_argument("--signal", type=Path, help="another LFP: .npy, (samples, channels)")
    parser.add_argument("--signal-rate", type=float, default=1000, help="its rate (1000)")
    parser.add_argument("--board", default="emulated", choices=["emulated", "emulated:rp2040"])
    arguments = parser.parse_args()
    if arguments.signal:
        signals = {arguments.signal.stem: (np.load(arguments.signal), arguments.signal_rate)}
    elif arguments.recordings.is_dir():
        signals = shared_signals(arguments.recordings)
    else:
        sys.exit(f"error: {arguments.recordings} is missing; give --recordings or --signal")
    lowest = []
    for name, (x, rate_hz) in signals.items():
        with tempfile.TemporaryDirectory() as scratch:
            lowest.append(report(name, x, rate_hz, arguments.board, Path(scratch)))
    print(f"lowest correlation {np.min(lowest):.3f}; target {TARGET}")
    sys.exit(0 if np.min(lowest) >= TARGET else 1)


if __name__ == "__main__":
    main()
