"""pwl64's spike detection and calibration, through chip, firmware and host.

Each starling trial plays as it is, on a chip with noise and mismatch and its default settings. The
files are in counts of unknown size, so they are played at several. Calibration is scored against
the emulated chip's true corners, which the host never sees.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import neurorelay
from neurorelay.chips.pwl64 import registers as reg
from neurorelay.chips.pwl64.analogue import mismatch

RECORDINGS = Path(__file__).parents[2] / "shared" / "recordings"
SORTED_ROWS = (3, 4, 2, 0, 1)  # of the file of spike times, for each trial
TRIAL_S = 13.3
MATCH_S = 0.0005
TARGET = 0.95


def play(path: Path, scale_uv: float, seed: int) -> dict[str, NDArray]:
    """One trial in spike mode, and in tracking for the noise that the detector saw."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        neurorelay.connect(
            "emulated",
            chip="pwl64",
            settings={"mode": "spikes", "channels": 0},
            signal=path,
            signal_scale=scale_uv,
            speed="max",
            seed=seed,
        ) as board,
    ):
        recording = board.record(Path(scratch, "spikes"), TRIAL_S)
        board.configure(mode="tracking", highpass_hz=recording.settings["highpass_hz"])
        trace_uv = board.record(Path(scratch, "trace"), 2).read()[:, 0]
        spikes, capture = recording.spikes(), recording._chip.capture
    quiet_uv = trace_uv[np.abs(trace_uv) < 3.5 * trace_uv.std()]
    return {
        "times_s": spikes.times_s,
        "sigmas": spikes.features["threshold_uv"] / quiet_uv.std(),
        "overflowed": np.array([spikes.overflowed]),
        "bit_rate_hz": np.array([capture.bit_rate_hz]),
    }


def starling(folder: Path, scale_uv: float) -> bool:
    rows = (folder / "starling_spike_times_ms.txt").read_text().splitlines()
    trials = [play(folder / f"starling_{n}.wav", scale_uv, n) for n in range(1, 6)]
    errors_s = np.concatenate(
        [
            np.abs(trial["times_s"][:, None] - np.array(rows[row].split(), float) / 1000 - 2).min(0)
            for trial, row in zip(trials, SORTED_ROWS, strict=True)
        ]
    )
    every = {key: np.concatenate([trial[key] for trial in trials]) for key in trials[0]}
    hits, found = int(np.sum(errors_s <= MATCH_S)), len(every["times_s"])
    raw_bits_per_s = reg.SAMPLE_BITS * reg.SAMPLE_RATE_HZ
    print(
        f"{scale_uv:g} µV a count: {hits} of {len(errors_s)} sorted spikes within 0.5 ms "
        f"(median {np.median(errors_s) * 1e6:.0f} µs), {found - hits} extra, "
        f"{every['overflowed'].sum()} overflowed; "
        f"threshold {np.median(every['sigmas']):.1f} sigma; "
        f"data saved {1 - every['bit_rate_hz'][0] / raw_bits_per_s:.1%} on the wire, "
        f"{1 - 47 * found / (len(trials) * TRIAL_S * raw_bits_per_s):.2%} by vectors alone",
        flush=True,
    )
    return hits >= TARGET * len(errors_s)


def calibration(band_hz: tuple[float, float], chips: int) -> bool:
    right, beyond, reported, trim_errors = [], [], [], []
    for seed in range(chips):
        with neurorelay.connect("emulated", chip="pwl64", speed="max", seed=seed) as board:
            found = board.calibrate(band_hz, peak_uv=500)
        truth = mismatch(seed)
        high, low = truth.highpass_hz / band_hz[0], truth.lowpass_hz / band_hz[1]
        best_high = np.take(reg.HIGHPASS_HZ, np.abs(np.log(high)).argmin(axis=1))
        best_low = np.take(reg.LOWPASS_HZ, np.abs(np.log(low)).argmin(axis=1))
        chosen = found.settings
        right.append((best_high == chosen["highpass_hz"]) & (best_low == chosen["lowpass_hz"]))
        beyond.append(np.max([high[:, 0], 1 / high[:, -1], low[:, 0], 1 / low[:, -1]], 0) > 1.1)
        reported.append(np.isin(found.channel_ids, found.out_of_band))
        trim_errors.append(np.abs(chosen["gain_trim"] / truth.gain - 1))
    print(
        f"{band_hz[0]:g}-{band_hz[1]:g} Hz, {chips} chips: both steps best on {np.mean(right):.1%} "
        f"of the channels ({np.mean(right, axis=1).min():.1%} on the worst chip); "
        f"{np.sum(beyond)} cannot reach the band, {np.sum(np.logical_and(beyond, reported))} of "
        f"them reported, and {np.sum(np.greater(reported, beyond))} others; "
        f"gain within {np.max(trim_errors):.2%}",
        flush=True,
    )
    return bool(np.mean(right) >= TARGET)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, default=RECORDINGS, help="the data's folder")
    parser.add_argument("--scales", type=float, nargs="*", default=[0.1, 0.02, 1], metavar="UV")
    parser.add_argument("--chips", type=int, default=3, help="how many to calibrate a band")
    arguments = parser.parse_args()
    folder = arguments.recordings / "spikes"
    if not folder.is_dir():
        parser.error(f"the public recordings are not at {folder.parent}; give --recordings")
    met = [starling(folder, scale_uv) for scale_uv in arguments.scales]
    if arguments.chips:
        met += [calibration(band_hz, arguments.chips) for band_hz in ((200, 7000), (15, 5200))]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
