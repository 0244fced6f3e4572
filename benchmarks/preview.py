"""The preview: its size against FLAC's, 16 channels through the radio, and what it costs.

python benchmarks/preview.py [size] [radio] [rp2040] [read] [--recordings FOLDER]
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray
from rp2040 import busy_share
from scipy import signal as filters

import neurorelay
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import Options, Rig
from neurorelay.recording.logfile import as_block
from neurorelay.signals import load_signal
from neurorelay_protocol.messages import Stream
from neurorelay_protocol.packets import CRC_BYTES, PAYLOAD_OFFSET, Block

_CHANNELS = 16
_RATE_HZ = 1562.5
_UV_PER_COUNT = 3.125
_CHIP: dict[str, Any] = {"chip": "erec64", "settings": {"channels": range(_CHANNELS)}}
_EEG = "eeg/chb01_03_Seizure.edf"
_FILTERED = "band-passed"  # where fixed predictors do worst; not a recording, so not in the sum
_CYCLES_PER_S = 125e6


def traces(folder: Path) -> Iterator[tuple[str, list[NDArray]]]:
    def columns(*paths: Path) -> list[NDArray]:
        with warnings.catch_warnings(action="ignore"):
            return [x for path in paths for x in load_signal(path, uv_per_unit=1).samples_uv.T]

    yield "hc2", [np.load(folder / "lfp/hc2.npy")]
    yield "ca1", [np.load(folder / "lfp/ca1.npy")]
    spikes = np.concatenate(columns(*sorted(folder.glob("spikes/*.wav"))))
    yield "starling", [spikes]
    yield "ECoG and LFP", columns(*folder.glob("ecog/*.vhdr"))[:9]
    yield "CHB-MIT", columns(*sorted(folder.glob("eeg/*.edf")))
    with zipfile.ZipFile(folder / "eeg/bonn.zip") as bonn:
        names = sorted(name for name in bonn.namelist() if name.lower().endswith(".txt"))
        yield "Bonn", [np.array(bonn.read(name).split(), float) for name in names]
    band = filters.butter(4, (300, 7000), "bandpass", fs=20_000, output="sos")
    yield _FILTERED, [filters.sosfiltfilt(band, spikes)]


def as_counts(channels: list[NDArray]) -> NDArray[np.int16]:
    """Without their means and with the peak at 511, end to end, then cut into 16 channels."""
    joined = np.concatenate([x - x.mean(dtype=float) for x in channels])
    counts = np.rint(joined * (511 / np.abs(joined).max())).astype(np.int16)
    return counts[: len(counts) // _CHANNELS * _CHANNELS].reshape(_CHANNELS, -1).T


def flac_bytes(counts: NDArray[np.int16]) -> int:
    """libFLAC at its default level, as one mono stream."""
    file = io.BytesIO()
    soundfile.write(file, counts.T.ravel(), 1000, format="FLAC", subtype="PCM_16")
    return len(file.getvalue())


def preview_blocks(recording: neurorelay.Recording) -> list[Block]:
    blocks = (as_block(packet) for file in recording._log.files for packet in file.packets())
    return [block for block in blocks if block and block.stream == Stream.PREVIEW]


def sent_bytes(recording: neurorelay.Recording) -> tuple[int, int]:
    """The payloads, and the whole packets."""
    sizes = [len(block.payload) for block in preview_blocks(recording)]
    return sum(sizes), sum(sizes) + len(sizes) * (PAYLOAD_OFFSET + CRC_BYTES)


def size(shared: Path, scratch: Path) -> None:
    print("bits a sample     FLAC   payload          with block headers")
    totals = np.zeros(4)
    for name, channels in traces(shared):
        counts = as_counts(channels)
        np.save(scratch / "counts.npy", counts)
        played: dict[str, Any] = {"signal_rate": _RATE_HZ, "signal_scale": _UV_PER_COUNT}
        played |= {"signal": scratch / "counts.npy", "ideal": True, "speed": "max"}
        with neurorelay.connect("emulated", **_CHIP, **played) as board:
            recording = board.record(scratch / name, len(counts) / _RATE_HZ, preview={})
        assert np.array_equal(recording.read_counts(), counts)
        row = np.array([counts.size, flac_bytes(counts), *sent_bytes(recording)])
        totals += row * (name != _FILTERED)
        print_sizes(name, *row)
    print_sizes("all", *totals)


def print_sizes(name: str, samples: float, flac: float, *ours: float) -> None:
    shares = "".join(f"{8 * each / samples:7.2f} ({each / flac - 1:+6.1%})" for each in ours)
    print(f"  {name:<14}{8 * flac / samples:6.2f}{shares}")


def radio(shared: Path, scratch: Path) -> None:
    """The same seed over the cable gives the chip's output to compare with."""
    for gain in 1, 4:
        chip = _CHIP | {"settings": _CHIP["settings"] | {"gain": gain}}
        found: list[neurorelay.Recording] = []
        for address in "emulated", "emulated:ble":
            with neurorelay.connect(address, **chip, signal=shared / _EEG, speed="max") as board:
                found.append(board.record(scratch / f"{gain}-{len(found)}", 40))
        cable, air = found
        same = np.array_equal(air.read(), cable.read())
        print(
            f"40 s of EEG through the radio at gain {gain}: {sent_bytes(air)[1] / 40e3:.1f} kB/s, "
            f"{air.lost_samples} samples lost, {'equal to' if same else 'NOT'} the chip's output"
        )


def rp2040(shared: Path, scratch: Path) -> None:
    """The coder's cycles are what further channels add to one."""
    cases: dict[str, tuple[int, dict]] = {
        "1 channel": (1, {}),
        "16 channels": (16, {}),
        "64 channels, decimated by 8": (64, {"decimate": 8}),
    }
    reference = None
    for name, (channels, preview) in cases.items():
        observations = scratch / f"{name}.jsonl"
        rig = Rig(observations=str(observations))
        options = Options("erec64", str(shared / _EEG), speed="max", board="rp2040w", rig=rig)
        with (
            contextlib.closing(LaunchedEmulator(options)) as emulator,
            neurorelay.connect(
                emulator.address, chip="erec64", settings={"channels": range(channels)}
            ) as board,
        ):
            chunks = list(board.stream(1, preview=preview))
        share, lost = busy_share(observations), sum(chunk.lost_before for chunk in chunks)
        line = f"emulated Pico W, {name}: CPU {share:.1%} busy, {lost} samples lost"
        if reference is None:
            reference = share
        else:
            cycles = (share - reference) * _CYCLES_PER_S / ((channels - 1) * _RATE_HZ)
            line += f"; {cycles:.0f} cycles for each of the chip's samples"
        print(line)


def read(shared: Path, scratch: Path) -> None:
    with neurorelay.connect("emulated", **_CHIP, signal=shared / _EEG, speed="max") as board:
        recording = board.record(scratch / "read", 60, preview={})
    start_s = time.process_time()
    samples = recording.read().size
    took_s = time.process_time() - start_s
    print(f"read(): {samples / took_s / 1e6:.0f} MS/s, or {60 * took_s:.1f} s of CPU for an hour")


def main() -> None:
    parts = {part.__name__: part for part in (size, radio, rp2040, read)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    shared = Path(__file__).parents[2] / "shared" / "recordings"
    parser.add_argument("--recordings", type=Path, default=shared)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part named {unknown.pop()}")
    if not arguments.recordings.is_dir():
        print(f"skipped: the public recordings are not at {arguments.recordings}")
        return
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](arguments.recordings, Path(scratch))


if __name__ == "__main__":
    try:
        main()
    except neurorelay.NeurorelayError as error:
        sys.exit(str(error))
