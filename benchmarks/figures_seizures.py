"""Bonn set E against the rest, five folds by segment, through chip, firmware and host.

Segment n of each set is in fold n % 5. A fold's rows and trees come from the other four, recorded
raw. Its own segments then play through the emulated chip with those rows, and are judged from
the sums in that recording: a seizure where the mean of the windows' probabilities is over a
threshold. That threshold, and whether features are averaged, are chosen inside the four training
folds, each judged by a model of the other three.
"""

import argparse
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import neurorelay
from neurorelay.analysis.seizure_training import Fitted, fit
from neurorelay.analysis.seizures import AVERAGE_S, Features, Rule
from neurorelay.analysis.walsh import WINDOW_SAMPLES, transform

BONN = Path(__file__).parents[2] / "shared" / "recordings" / "eeg" / "bonn.zip"
SETS = 5
FOLDS = 5
CHANNELS = 16
SEGMENT_SAMPLES = 4096
RATE_HZ = 174  # the data's 173.61 S/s, played sample for sample
TARGETS = {"sensitivity": 0.97, "specificity": 0.99}


def load(path: Path) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """(segments, samples) in counts, with no mean and the peak of all at 511; and which are E."""
    with zipfile.ZipFile(path) as archive:
        names = sorted(name for name in archive.namelist() if name.lower().endswith(".txt"))
        segments = np.array([archive.read(name).split()[:SEGMENT_SAMPLES] for name in names], float)
    segments -= segments.mean(axis=1, keepdims=True)
    return segments * 511 / np.abs(segments).max(), np.char.startswith(names, "E")


def record(
    segments: NDArray, settings: dict[str, object], folder: Path, ideal: bool
) -> neurorelay.Recording:
    """Sixteen segments side by side, and then the next sixteen."""
    padded = np.pad(segments, ((0, -len(segments) % CHANNELS), (0, 0)))
    signal = padded.reshape(-1, CHANNELS, SEGMENT_SAMPLES).transpose(0, 2, 1).reshape(-1, CHANNELS)
    folder.mkdir()
    np.save(folder / "signal.npy", signal)
    with neurorelay.connect(
        "emulated",
        chip="cht16",
        settings=settings | {"rate_hz": RATE_HZ},
        signal=folder / "signal.npy",
        signal_rate=RATE_HZ,
        signal_scale=4.0,
        ideal=ideal,
        speed="max",
    ) as board:
        recording = board.record(folder / "recording", len(signal) / RATE_HZ)
    assert recording.uv_per_count[0] == 4.0
    assert not recording.gaps
    return recording


def features(sums: NDArray, count: int, average_s: float) -> NDArray[np.uint16]:
    """From the recording's (windows, channels, rows) to (segments, windows, rows)."""
    windows = SEGMENT_SAMPLES // WINDOW_SAMPLES
    apart = sums.reshape(-1, windows, *sums.shape[1:]).swapaxes(0, 1)
    apart = apart.reshape(windows, -1, sums.shape[2])[:, :count]
    means, whole = Features(Rule.at(RATE_HZ, average_s).average)(apart, np.ones(windows, bool))
    return means[whole].swapaxes(0, 1)


def trained(every_row: NDArray, is_seizure: NDArray[np.bool_]) -> Fitted:
    examples = every_row.reshape(-1, 1, WINDOW_SAMPLES)
    return fit(examples, np.repeat(is_seizure, every_row.shape[1]), channels=1, rows=8)


def probabilities(model: Fitted, chosen: NDArray) -> NDArray[np.float64]:
    log_odds = model.trees.log_odds(chosen.reshape(-1, chosen.shape[2])).reshape(len(chosen), -1)
    return np.asarray((1 / (1 + np.exp(-log_odds))).mean(axis=1))


def best_threshold(
    every_row: NDArray, is_seizure: NDArray[np.bool_], folds: NDArray
) -> tuple[float, float]:
    """Its cost, and the threshold. A rate of errors costs in proportion to what is allowed."""
    scores = np.empty(len(folds))
    for fold in np.unique(folds):
        out = folds == fold
        model = trained(every_row[~out], is_seizure[~out])
        scores[out] = probabilities(model, every_row[out][:, :, model.rows[0]])
    tried = np.linspace(0.05, 0.95, 91)
    wrong = (scores > tried[:, None]) != is_seizure
    missed = wrong[:, is_seizure].mean(axis=1) / (1 - TARGETS["sensitivity"])
    false = wrong[:, ~is_seizure].mean(axis=1) / (1 - TARGETS["specificity"])
    costs = missed**2 + false**2
    best = tried[np.isclose(costs, costs.min())]
    return float(costs.min()), float(best[len(best) // 2])


def measure(
    path: Path, folder: Path, ideal: bool, seed: int | None, averages_s: list[float]
) -> dict[str, float]:
    segments, is_seizure = load(path)
    raw = record(segments, {"mode": "raw"}, folder / "raw", ideal)
    sums = transform(raw.read_counts())
    every_row = {each: features(sums, len(segments), each) for each in averages_s}
    folds = np.arange(len(segments)) % FOLDS
    if seed is not None:
        folds = np.random.default_rng(seed).permuted(folds.reshape(SETS, -1), axis=1).ravel()
    verdicts = np.empty(len(segments), bool)
    for fold in range(FOLDS):
        out = folds == fold
        _, limit, average_s = min(
            (*best_threshold(values[~out], is_seizure[~out], folds[~out]), average_s)
            for average_s, values in every_row.items()
        )
        model = trained(every_row[average_s][~out], is_seizure[~out])
        rows = model.rows[0].tolist()
        recording = record(segments[out], {"rows": rows}, folder / str(fold), ideal)
        chosen = features(recording.read_measurements().values, out.sum(), average_s)
        verdicts[out] = probabilities(model, chosen) > limit
        missed, false = ((verdicts != is_seizure)[out & (is_seizure == e)].sum() for e in (1, 0))
        print(
            f"fold {fold}: rows {rows}, averaged over {average_s:g} s, threshold {limit:.2f}; "
            f"{missed} missed, {false} false"
        )
    return {
        "sensitivity": verdicts[is_seizure].mean(),
        "specificity": 1 - verdicts[~is_seizure].mean(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bonn", nargs="?", type=Path, default=BONN, help="the data set's ZIP file")
    parser.add_argument("--front-end", action="store_true", help="with its noise and filters")
    parser.add_argument("--shuffle", type=int, metavar="SEED", help="deal the folds at random")
    parser.add_argument("--average", type=float, nargs="+", default=[0, AVERAGE_S], metavar="S")
    arguments = parser.parse_args()
    if not arguments.bonn.is_file():
        sys.exit(f"there is no {arguments.bonn}; give the path of the Bonn data set's ZIP file")
    with tempfile.TemporaryDirectory() as folder:
        figures = measure(
            arguments.bonn,
            Path(folder),
            not arguments.front_end,
            arguments.shuffle,
            arguments.average,
        )
    for name, target in TARGETS.items():
        verdict = "met" if round(figures[name], 6) >= target else "MISSED"
        print(f"Bonn set E, {name}: {figures[name]:.2%} (at least {target:.0%}: {verdict})")
    return int(any(round(figures[name], 6) < target for name, target in TARGETS.items()))


if __name__ == "__main__":
    sys.exit(main())
