"""cht16's recovery and its speed, through chip, firmware and host.

Each signal loses its mean and is scaled to a peak of 511 counts. A model learns from the first
half. The second half then plays sample for sample on an ideal chip, and every whole window of it
is scored against the signal as it was before rounding.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

import neurorelay
from neurorelay.analysis.walsh import WINDOW_SAMPLES
from neurorelay.chips.cht16.registers import CHANNELS, UV_PER_COUNT
from neurorelay.chips.trained import Trained

RECORDINGS = Path(__file__).parents[2] / "shared" / "recordings"
RATE_HZ = 20_000
PLAYED: dict[str, Any] = {"signal_rate": RATE_HZ, "signal_scale": UV_PER_COUNT}
TARGETS_DB = {"hc2": 17.0, "ca1": 16.0}
TARGET_SPEED = 100
BAND_ROWS = range(8, 16)


def full_scale(x: NDArray) -> NDArray[np.float64]:
    x = x.ravel() - x.mean(dtype=np.float64)
    return np.asarray(x * 511 / np.abs(x).max())


def load_signals(folder: Path) -> dict[str, NDArray[np.float64]]:
    signals = {name: np.load(folder / "lfp" / f"{name}.npy") for name in TARGETS_DB}
    [ecog] = (folder / "ecog").glob("*.eeg")
    signals["ECOG_RIGHT_1"] = np.fromfile(ecog, "<f4").reshape(-1, 10)[:, 4]  # as its header says
    return {name: full_scale(x) for name, x in signals.items()}


def saved(x: NDArray, scratch: Path) -> Path:
    path = Path(tempfile.mkdtemp(dir=scratch)) / "signal.npy"
    np.save(path, x)
    return path


def train(x: NDArray, scratch: Path, **settings: object) -> Trained:
    return neurorelay.train_waveform(saved(x, scratch), chip="cht16", settings=settings, **PLAYED)


def record(x: NDArray, model: Trained | None, scratch: Path, **settings: object) -> Path:
    signal = saved(x, scratch)
    options = {"settings": settings, "model": model, "signal": signal, "ideal": True, **PLAYED}
    with neurorelay.connect("emulated", chip="cht16", speed="max", **options) as board:
        seconds = (len(x) - len(x) % WINDOW_SAMPLES) / RATE_HZ
        return board.record(signal.with_name("run"), seconds).path


def sndr_db(
    x: NDArray, wanted: NDArray, model: Trained | None, scratch: Path, **settings: object
) -> float:
    half = len(x) // 2
    with neurorelay.open(record(x[half:], model, scratch, channels=0, **settings)) as recording:
        found = recording.read()[:, 0] / UV_PER_COUNT
    truth = wanted[half : half + len(found)]
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(truth - found)))


def in_band(x: NDArray) -> NDArray[np.float64]:
    """The signal after a brick-wall filter that passes the band of `BAND_ROWS`."""
    row = fft.rfftfreq(len(x)) * 2 * WINDOW_SAMPLES
    passed = (BAND_ROWS.start <= row) & (row < BAND_ROWS.stop)
    return np.asarray(fft.irfft(fft.rfft(x) * passed, len(x)))


def report(what: str, value: float, least: float | None = None) -> bool:
    met = least is None or value >= least
    verdict = "" if least is None else f"at least {least:g}{'' if met else '  MISSED'}"
    print(f"{what:<52}{value:9.2f}  {verdict}", flush=True)
    return met


def recovery_figures(name: str, x: NDArray, scratch: Path) -> bool:
    report(f"{name}, inverse transform, dB", sndr_db(x, x, None, scratch))
    learned_db = sndr_db(x, x, train(x, scratch), scratch)
    met = report(f"{name}, learned, dB", learned_db, TARGETS_DB.get(name))
    band = {"rows": list(BAND_ROWS), "recovery": "band"}
    for way, model in ("inverse transform", None), ("learned", train(x, scratch, **band)):
        report(f"{name}, band-pass, {way}, dB", sndr_db(x, in_band(x), model, scratch, **band))
    return met


def times_real_time(path: Path) -> float:
    """`open` and `read`: the best of three, in processor time of all threads together."""
    speeds = []
    for _ in range(3):
        started_s = time.process_time()
        with neurorelay.open(path) as recording:
            seconds = len(recording.read()) / RATE_HZ
        speeds.append(seconds / (time.process_time() - started_s))
    return max(speeds)


def speed_figures(x: NDArray, scratch: Path) -> list[bool]:
    """On 15 s of 16 channels, each with a signal and a decoder of its own."""
    wide = np.column_stack([np.roll(np.tile(x, 2), 9001 * channel) for channel in range(CHANNELS)])
    return [
        report(
            f"{way}, times real time", times_real_time(record(wide, model, scratch)), TARGET_SPEED
        )
        for way, model in [("inverse transform", None), ("learned", train(wide, scratch))]
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, default=RECORDINGS, help="the data's folder")
    folder = parser.parse_args().recordings
    if not (folder / "lfp").is_dir():
        parser.error(f"the public recordings are not at {folder}; give --recordings")
    signals = load_signals(folder)
    with tempfile.TemporaryDirectory() as name:
        met = [recovery_figures(key, x, Path(name)) for key, x in signals.items()]
        met += speed_figures(signals["hc2"], Path(name))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
