"""bbci64 on its paper's bench (section V), through an emulated board's firmware and the host.

    python benchmarks/figures_bbci64.py [--board emulated:rp2040] [--seeds 3]

hil_tests/test_bbci64.py runs these same experiments, and holds them to the paper's figures.
"""

import argparse
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import neurorelay
from neurorelay import Limits, Train
from neurorelay.analysis import detect_spikes, remove_artifacts

RESISTANCE_OHM = 5000
LOADS_NF = {"resistor": 1e9, "resistor and capacitor": 10_000}
TONE_HZ, TONE_UV = 50, 10
SPIKE_UV, SPIKES_PER_S = 50, 100
EVOKED_UV, EVOKED_MS = 80, 18
TAPS = 32
DAC_STEP_UV = 244
SETTLED_PULSES = 120
WIDE = Train(current_ua=1000, phase_us=4000, gap_us=5, rate_hz=40)  # Fig. 15: 8 ms in all
NARROW = Train(current_ua=1000, phase_us=500, gap_us=5, rate_hz=77)
LIMITS = Limits(
    current_ua=1000,
    charge_nc=4000,
    area_um2=20e6,
    density_uc_cm2=30,
    imbalance=0,
    rate_hz=80,
    duty=0.7,
)

Figures = dict[str, float]


@dataclass
class Run:
    uv: NDArray[np.float32]
    """Of the one channel."""
    rate_hz: float
    onsets: list[NDArray[np.int64]]
    """For each train."""

    def periods(self, uv: NDArray) -> NDArray:
        """A row for each of the first train's pulses but the last, up to the next."""
        onsets = self.onsets[0]
        return uv[onsets[0] : onsets[-1]].reshape(len(onsets) - 1, -1).astype(float)

    def cleaned_uv(self) -> NDArray[np.float32]:
        return remove_artifacts(self.uv, self.rate_hz, self.onsets, TAPS / self.rate_hz)


@dataclass
class Bench:
    folder: Path
    board: str = "emulated"
    capacitance_nf: float = LOADS_NF["resistor"]
    seed: int = 0
    ideal: bool = False

    def load_v(self, train: Train, rate_hz: float, samples: int) -> NDArray:
        """By Ohm's law and the capacitor's, in each sample. It owes nothing to the emulator."""
        times_us = (np.arange(1000 * samples) + 0.5) * 1e3 / rate_hz
        second_us = times_us - train.phase_us - train.gap_us
        signs = 1.0 * ((second_us > 0) & (second_us < train.phase_us)) - (times_us < train.phase_us)
        amperes = signs * train.current_ua * 1e-6
        held_v = np.cumsum(amperes) / (1000 * rate_hz) / (self.capacitance_nf * 1e-9)
        return (amperes * RESISTANCE_OHM + held_v).reshape(samples, -1).mean(axis=1)

    def coupling(self, train: Train, rate_hz: float, peak_mv: float) -> float:
        return float(peak_mv / 1e3 / np.abs(self.load_v(train, rate_hz, TAPS)).max())

    def artifact_uv(self, train: Train, rate_hz: float, peak_mv: float) -> NDArray:
        return 1e6 * self.coupling(train, rate_hz, peak_mv) * self.load_v(train, rate_hz, TAPS)

    def run(
        self, signal_uv: NDArray, rate_hz: int, trains: Mapping[Train, float], **tissue: float
    ) -> Run:
        """Each train comes with its artifact's peak, in millivolts."""
        tissue |= {"resistance_ohm": RESISTANCE_OHM, "capacitance_nf": self.capacitance_nf}
        for train, peak_mv in trains.items():
            tissue[f"coupling_{train.stimulator}"] = self.coupling(train, rate_hz, peak_mv)
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        np.save(folder / "signal.npy", signal_uv)
        with neurorelay.connect(
            self.board,
            chip="bbci64",
            settings={"channels": 0, "rate_hz": rate_hz},
            signal=folder / "signal.npy",
            signal_rate=rate_hz,
            signal_scale=1,
            tissue=tissue,
            speed="max",
            seed=self.seed,
            ideal=self.ideal,
        ) as board:
            recording = record_trains(board, folder / "run", list(trains))
        pulses = [event for event in recording.events if event.kind == "stimulation"]
        onsets = [[e.sample for e in pulses if e.stimulator == t.stimulator] for t in trains]
        if recording.gaps or [len(each) for each in onsets] != [train.pulses for train in trains]:
            raise RuntimeError(f"samples or pulses are missing: {recording.info()}")
        return Run(recording.read()[:, 0], rate_hz, [np.array(each) for each in onsets])


def record_trains(
    board: neurorelay.Board, path: Path, trains: Sequence[Train], card: bool = False
) -> neurorelay.Recording:
    """Start them once samples come, and record until they are over."""
    length_s = max(train.delay_us / 1e6 + train.pulses / (train.rate_hz or 1) for train in trains)
    end_s = None

    def conduct(progress: neurorelay.Progress) -> None:
        nonlocal end_s
        if end_s is None and progress.duration_s:
            board.stimulate(*trains)
            end_s = board.status()["frames"] / board.rate_hz + length_s + 0.1
        elif end_s and progress.duration_s > end_s:
            board.stop()

    board.arm(LIMITS)
    return board.record(path, card=card, progress=conduct)


def db(ratio_of_powers: float) -> float:
    return float(10 * np.log10(ratio_of_powers))


def tone_uv(rate_hz: int) -> NDArray:
    return TONE_UV * np.sin(2 * np.pi * TONE_HZ * np.arange(rate_hz) / rate_hz)


def tone_error_db(uv: NDArray, rate_hz: float) -> float:
    uv = uv[: int(len(uv) // (rate_hz / 10) * (rate_hz / 10))]  # whole cycles of 40 and 50 Hz
    amplitude = 2 * np.mean(uv * np.exp(2j * np.pi * TONE_HZ * np.arange(len(uv)) / rate_hz))
    return db(abs(amplitude) ** 2 / TONE_UV**2)


def suppression_db(artifact_uv: NDArray, periods_uv: NDArray) -> NDArray:
    """From each pulse on: the artifact's energy against all that was recorded, tone included.

    Four periods are taken together, since in those the tone goes through all its phases.
    """
    recorded = np.convolve(np.sum(periods_uv**2, axis=1), np.ones(4) / 4, "valid")
    return 10 * np.log10(np.sum(artifact_uv**2) / recorded)


def pulses_until(holds: NDArray[np.bool_]) -> int:
    """How many pass before it holds for every later one."""
    return int(np.flatnonzero(~holds).max(initial=-1)) + 1


def harmonics_power(periods_uv: NDArray) -> float:
    """What repeats with the pulses is exactly the power at their rate and its harmonics."""
    return float(np.var(periods_uv.mean(axis=0)))


def convergence(bench: Bench) -> Figures:
    """Fig. 14: ±125 mV at 40 pulses a second, over a tone of 10 µV at 50 Hz."""
    run = bench.run(tone_uv(2000), 2000, {replace(WIDE, pulses=241): 125})
    periods_uv = run.periods(run.uv)
    each_db = suppression_db(bench.artifact_uv(WIDE, 2000, 125), periods_uv)
    cleaned_uv = run.periods(run.cleaned_uv())[SETTLED_PULSES:]
    return {
        "first pulse as recorded, peak, mV": np.abs(periods_uv[0]).max() / 1e3,
        "pulses to 60 dB": pulses_until(each_db >= 60),
        "least suppression from pulse 120 on, dB": each_db[SETTLED_PULSES - 1 :].min(),
        "remainder, peak, µV": np.abs(periods_uv[SETTLED_PULSES:]).max(),
        "tone's error as recorded, dB": tone_error_db(periods_uv[SETTLED_PULSES:].ravel(), 2000),
        "tone's error after removal, dB": tone_error_db(cleaned_uv.ravel(), 2000),
    }


def overlap(bench: Bench) -> Figures:
    """Fig. 15: a second later, ±75 mV from another stimulator, 4 ms behind the first."""
    second = replace(WIDE, pulses=201, stimulator=1, delay_us=1_004_000)
    run = bench.run(tone_uv(2000), 2000, {replace(WIDE, pulses=241): 125, second: 75})
    lag = run.onsets[1][0] - run.onsets[0][40]
    both_uv = bench.artifact_uv(WIDE, 2000, 125) + np.roll(bench.artifact_uv(WIDE, 2000, 75), lag)
    each_db = suppression_db(both_uv, run.periods(run.uv))
    peaks_uv = np.abs(run.periods(run.uv)).max(axis=1)
    cleaned_uv = run.periods(run.cleaned_uv())[200:]
    return {
        "lag, ms": lag / 2,
        "time to within a DAC step, s": pulses_until(peaks_uv < DAC_STEP_UV) / 40,
        "remainder from 5 s on, peak, µV": peaks_uv[200:].max(),
        "least suppression from 5 s on, dB": each_db[200:].min(),
        "tone's error after removal, dB": tone_error_db(cleaned_uv.ravel(), 2000),
    }


def spike_train(rate_hz: int, seconds: int, seed: int) -> tuple[NDArray, NDArray[np.int64]]:
    """The signal, and its troughs. Jitter keeps their own lines off the pulses' harmonics."""
    interval, half = rate_hz // SPIKES_PER_S, rate_hz // 1000
    jitter = np.random.default_rng(seed).integers(-2 * half, 2 * half, seconds * SPIKES_PER_S)
    troughs = np.arange(interval // 2, seconds * rate_hz, interval) + jitter
    widths = np.arange(-half, half + 1) / (0.25 * half)
    signal_uv = np.zeros(seconds * rate_hz)
    signal_uv[troughs] = SPIKE_UV
    return np.convolve(signal_uv, (widths**2 - 1) * np.exp(-(widths**2) / 2), "same"), troughs


def spikes(bench: Bench) -> Figures:
    """Fig. 17: spikes of 50 µV at 16 kS/s, under ±125 mV at 77 pulses a second."""
    rate_hz, seconds = 16_000, 8
    signal_uv, troughs = spike_train(rate_hz, seconds, bench.seed)
    run = bench.run(signal_uv, rate_hz, {replace(NARROW, pulses=500): 125})
    cleaned_uv, onsets = run.cleaned_uv(), run.onsets[0]
    start, stop = onsets[SETTLED_PULSES], onsets[-1]
    repeats = np.arange(stop // len(signal_uv) + 1)[:, None] * len(signal_uv)
    played = (troughs + repeats).ravel()
    found = start + detect_spikes(cleaned_uv[start:], rate_hz, polarity="negative")
    apart = np.abs(played[:, None] - found[(found > start + 32) & (found < stop)])
    scored = (played > start + 32) & (played < stop)
    hit = apart.min(axis=1) <= rate_hz // 2000
    under = scored & ((played - start) % (onsets[1] - onsets[0]) < TAPS)
    periods_uv = run.periods(run.uv)[SETTLED_PULSES:]
    artifact_uv = np.pad(bench.artifact_uv(NARROW, rate_hz, 125), (0, periods_uv.shape[1] - TAPS))
    before, after = (
        harmonics_power(run.periods(uv)[SETTLED_PULSES:]) for uv in (run.uv, cleaned_uv)
    )
    return {
        "pulses a second": rate_hz / periods_uv.shape[1],
        "spikes": scored.sum(),
        "spikes under an artifact": under.sum(),
        "found within 0.5 ms, %": 100 * hit[scored].mean(),
        "found under an artifact, %": 100 * hit[under].mean(),
        "false detections": (apart.min(axis=0) > rate_hz // 2000).sum(),
        "mean trough under an artifact, µV": -cleaned_uv[played[under]].mean(),
        "harmonics, taken off by the chip, dB": db(np.var(artifact_uv) / before),
        "harmonics, taken off afterwards, dB": db(before / after),
    }


def evoked(bench: Bench) -> Figures:
    """Fig. 16: a response that begins 2 ms after the canceller's last tap."""
    trains = {replace(WIDE, pulses=161): 125}
    run = bench.run(np.zeros(2000), 2000, trains, evoked_uv=EVOKED_UV, evoked_latency_ms=EVOKED_MS)
    figures = {}
    for name, uv in ("as recorded", run.uv), ("after removal", run.cleaned_uv()):
        mean_uv = run.periods(uv)[SETTLED_PULSES:].mean(axis=0)
        late_uv = mean_uv[TAPS:] - mean_uv[TAPS : 2 * EVOKED_MS].mean()
        figures[f"response's error {name}, dB"] = db((late_uv.max() / EVOKED_UV) ** 2)
        figures[f"response's peak {name}, ms"] = (TAPS + late_uv.argmax()) / 2
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--board", default="emulated")
    parser.add_argument("--seeds", type=int, default=1, help="each figure's range is printed")
    arguments = parser.parse_args()
    for load, capacitance_nf in LOADS_NF.items():
        for experiment in convergence, overlap, spikes, evoked:
            print(f"{experiment.__doc__} Into a {load}.")
            with tempfile.TemporaryDirectory() as folder:
                bench = Bench(Path(folder), arguments.board, capacitance_nf)
                runs = [experiment(replace(bench, seed=seed)) for seed in range(arguments.seeds)]
            for name in runs[0]:
                values = sorted(run[name] for run in runs)
                ends = dict.fromkeys(f"{round(float(values[at]), 2):g}" for at in (0, -1))
                print(f"  {name:42} {' to '.join(ends)}", flush=True)


if __name__ == "__main__":
    main()
