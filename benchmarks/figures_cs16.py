"""cs16's recovery, spike detection and speed, through chip, firmware and host.

Each signal loses its mean and is scaled to a peak of 511 counts; the five spike trials are first
filtered to 300-7,000 Hz and joined. A model learns from the first half. The second half then plays
sample for sample on an ideal chip, and every whole window of it is scored against the signal as it
was before rounding.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import signal
from scipy.io import wavfile

import neurorelay
from neurorelay.analysis import detect_spikes
from neurorelay.analysis.omp import dense, omp
from neurorelay.chips.cs16.driver import Cs16
from neurorelay.chips.trained import Trained

RECORDINGS = Path(__file__).parents[2] / "shared" / "recordings"
RATE_HZ = 20_000
# A random matrix, a dictionary and OMP, in dB by ratio, measured on these files beforehand.
OMP_BASELINES = {
    "hc2": {4: 11.0, 8: 8.5, 16: 4.5},
    "ca1": {4: 12.3, 8: 8.3, 16: 4.9},
    "starling": {2: 12.3, 4: 3.0, 8: 0.4},
}
TARGETS_DB = {("hc2", 8): 17.3, ("ca1", 8): 16.4, ("starling", 4): 11.5}
SORTED_ROWS = (3, 4, 2, 0, 1)  # of the file of spike times, for each trial
MATCH_SAMPLES = 10


def full_scale(x: NDArray) -> NDArray[np.float64]:
    x = x.ravel() - x.mean(dtype=np.float64)
    return np.asarray(x * 511 / np.abs(x).max())


def load_spikes(folder: Path) -> tuple[NDArray, NDArray]:
    """The joined trials, and the sorted spikes' places in them."""
    band = signal.butter(4, [300, 7000], "bandpass", fs=RATE_HZ, output="sos")
    files = sorted(folder.glob("starling_?.wav"))
    trials = [signal.sosfiltfilt(band, wavfile.read(path)[1].astype(float)) for path in files]
    rows = (folder / "starling_spike_times_ms.txt").read_text().splitlines()
    starts = np.cumsum([0, *map(len, trials[:-1])])
    places = [
        start + (np.array(rows[row].split(), float) + 2000) * RATE_HZ / 1000
        for start, row in zip(starts, SORTED_ROWS, strict=True)
    ]
    return full_scale(np.concatenate(trials)), np.concatenate(places)


def train(x: NDArray, **settings: object) -> Trained:
    first_half = np.rint(x[: len(x) // 2, None]).astype(np.int16)
    return Cs16({"channels": 0, **settings}).train([first_half], [0])


def record(x: NDArray, model: Trained | None, scratch: Path, **settings: object) -> Path:
    chip = Cs16(settings, model)
    folder = Path(tempfile.mkdtemp(dir=scratch))
    np.save(folder / "signal.npy", x)
    with neurorelay.connect(
        "emulated",
        chip=chip.name,
        settings=settings,
        model=model,
        signal=folder / "signal.npy",
        signal_rate=RATE_HZ,
        signal_scale=chip.uv_per_count[0],
        ideal=True,
        speed="max",
    ) as board:
        return board.record(
            folder / "run", (len(x) - len(x) % chip.samples_per_frame) / RATE_HZ
        ).path


def played(x: NDArray, model: Trained | None, scratch: Path, **settings: object) -> NDArray:
    """What comes back on one channel, in counts."""
    with neurorelay.open(record(x, model, scratch, channels=0, **settings)) as recording:
        return np.asarray(recording.read()[:, 0] / recording.uv_per_count[0])


def sndr_db(x: NDArray, model: Trained | None, scratch: Path, **settings: object) -> float:
    second_half = x[len(x) // 2 :]
    found = played(second_half, model, scratch, **settings)
    truth = second_half[: len(found)]
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(truth - found)))


def worst_shifted_db(x: NDArray, ratio: int, scratch: Path) -> float:
    """The score moves a little with where the windows fall, and repeats every `ratio` samples."""
    model = train(x, ratio=ratio)
    shifts = range(ratio // 4, ratio, ratio // 4)
    return min(sndr_db(x[2 * shift :], model, scratch) for shift in shifts)


def report(what: str, value: float, least: float = -np.inf, most: float = np.inf) -> bool:
    met = least <= value <= most
    bound = f"at least {least:g}" if least > -np.inf else f"at most {most:g}" * (most < np.inf)
    print(f"{what:<52}{value:9.2f}  {bound}{'' if met else '  MISSED'}", flush=True)
    return met


def recovery_figures(name: str, x: NDArray, scratch: Path) -> list[bool]:
    met = []
    for ratio, baseline_db in OMP_BASELINES[name].items():
        label = f"{name}, ratio {ratio},"
        learned_db = sndr_db(x, train(x, ratio=ratio), scratch)
        met.append(
            report(f"{label} learned, dB", learned_db, TARGETS_DB.get((name, ratio), -np.inf))
        )
        if (name, ratio) in TARGETS_DB:
            report(f"{label} learned, windows shifted, dB", worst_shifted_db(x, ratio, scratch))
        band = {"highpass_hz": 300} if name == "starling" else {}
        report(f"{label} no model, dB", sndr_db(x, None, scratch, ratio=ratio, **band))
        omp_db = sndr_db(x, train(x, ratio=ratio, recovery="omp"), scratch)
        met.append(report(f"{label} the paper's method, dB", omp_db, round(baseline_db - 1, 1)))
    return met


def spike_figures(x: NDArray, sorted_places: NDArray, scratch: Path) -> list[bool]:
    """Over both halves, since the sorted spikes lie in both."""
    raw = detect_spikes(x, RATE_HZ)
    found = detect_spikes(played(x, train(x, ratio=4), scratch), RATE_HZ)
    hits = np.sum(np.abs(found[:, None] - sorted_places).min(axis=0) <= MATCH_SAMPLES)
    what = f"starling, ratio 4, {hits} of {len(sorted_places)} sorted spikes, %"
    return [
        report(what, 100 * hits / len(sorted_places), 95),
        report(
            f"{len(found)} detections over {len(raw)} when raw", len(found) / len(raw), most=1.2
        ),
    ]


def fastest_s(work: Callable[[], object]) -> float:
    """Of three runs, in processor time of all threads together."""
    times_s = []
    for _ in range(3):
        started_s = time.process_time()
        work()
        times_s.append(time.process_time() - started_s)
    return min(times_s)


def speed_figures(x: NDArray, scratch: Path) -> list[bool]:
    """`open` and `read` of 15 s of 16 channels at ratio 8; then the two pursuits alone."""
    from sklearn.linear_model import orthogonal_mp_gram

    wide = np.column_stack([np.roll(np.tile(x, 2), 9001 * channel) for channel in range(16)])
    sparse = train(x, recovery="omp")
    met = []
    for name, model, least in ("default", train(x), 100), ("OMP", sparse, 1):
        path = record(wide, model, scratch)
        read_s = fastest_s(lambda path=path: neurorelay.open(path).read())  # type: ignore[misc]
        met.append(report(f"{name} recovery, times real time", len(wide) / RATE_HZ / read_s, least))

    targets = neurorelay.open(path).read_measurements().values.reshape(-1, 16)[:5000].astype(float)
    atoms = sparse.arrays["dictionary"].astype(float) @ Cs16({}, sparse).matrix.T
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    sparsity = int(sparse.arrays["sparsity"][0])

    def ours() -> NDArray:
        return dense(*omp(atoms, targets, sparsity), len(atoms))

    def theirs() -> NDArray:
        gram, matches = atoms @ atoms.T, atoms @ targets.T
        return np.asarray(orthogonal_mp_gram(gram, matches, n_nonzero_coefs=sparsity).T)

    same = np.isclose(ours(), theirs(), rtol=1e-6, atol=1e-6).all(axis=1)
    return [
        *met,
        report("OMP, times as fast as scikit-learn's", fastest_s(theirs) / fastest_s(ours), 5),
        report("OMP, windows with the same answer, %", 100 * same.mean(), 100),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, default=RECORDINGS, help="the data's folder")
    folder = parser.parse_args().recordings
    if not (folder / "lfp").is_dir():
        parser.error(f"the public recordings are not at {folder}; give --recordings")
    signals = {name: full_scale(np.load(folder / "lfp" / f"{name}.npy")) for name in ("hc2", "ca1")}
    signals["starling"], sorted_places = load_spikes(folder / "spikes")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        met = [each for key, x in signals.items() for each in recovery_figures(key, x, scratch)]
        met += spike_figures(signals["starling"], sorted_places, scratch)
        met += speed_figures(signals["hc2"], scratch)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
