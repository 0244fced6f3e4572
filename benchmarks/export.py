"""NWB export beside NeuroConv, on the same samples and compression, and its memory at two lengths.

NeuroConv reads a plain int16 file, which is its best case; neurorelay also checks and decodes its
log. Each job has a process of its own, and its time leaves the imports out. Linux or macOS.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

TARGET_MB = 500
CHIP = "erec64"
LOOP_S = 4  # far longer than gzip's window, so repeating it makes nothing easier
BLOCK_FRAMES = 78


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_mb: float
    file_mb: float


def prepare(folder: Path, lengths_s: list[float]) -> None:
    """A recording of each length, which repeats an emulated one, and the first as a plain file."""
    import neurorelay
    from neurorelay.recording import LogWriter, RunDescription
    from neurorelay_protocol.messages import Stream
    from neurorelay_protocol.packets import Block, encode_block

    with neurorelay.connect("emulated", chip=CHIP, speed="max") as board:
        loop = board.record(folder / "loop", duration=LOOP_S)
    frames = loop._fetch(0, loop.samples // BLOCK_FRAMES * BLOCK_FRAMES).data
    payloads = [each.tobytes() for each in frames.reshape(len(frames) // BLOCK_FRAMES, -1)]
    for number, length_s in enumerate(lengths_s):
        writer, now = LogWriter(folder / str(number)), datetime.now(UTC)
        writer.describe(RunDescription(1, 1, 0, CHIP, loop.settings, now, "UTC", {}, "", {}))
        blocks = round(length_s * loop.rate_hz / BLOCK_FRAMES)
        for n in range(blocks):
            payload = payloads[n % len(payloads)]
            block = Block(1, 1, 0, Stream.DATA, 0, n, n * BLOCK_FRAMES, BLOCK_FRAMES, 0, payload)
            writer.append(encode_block(block))
        writer.close(blocks * BLOCK_FRAMES, "duration")
    with neurorelay.open(folder / "0") as short, (folder / "plain").open("wb") as plain:
        for start in range(0, short.samples, 1 << 16):
            short.read_counts(start, start + (1 << 16)).tofile(plain)


def measured(job: Callable[[], object], out: Path) -> Cost:
    cpu_s, wall_s = time.process_time(), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        job()
    cpu_s, wall_s = time.process_time() - cpu_s, time.perf_counter() - wall_s
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mb = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Cost(cpu_s, wall_s, peak_mb, out.stat().st_size / 1e6)


def by_neurorelay(recording: Path, out: Path) -> Cost:
    from neurorelay.recording.export import _writer, export

    _writer(out)
    return measured(lambda: export(recording, out), out)


def by_neuroconv(folder: Path, out: Path) -> Cost:
    from neuroconv.tools import nwb_helpers
    from neuroconv.tools.spikeinterface import add_recording_to_nwbfile
    from pynwb import NWBFile
    from spikeinterface.core import read_binary

    import neurorelay

    same = neurorelay.open(folder / "0")

    def convert() -> None:
        scale = {"gain_to_uV": same.uv_per_count[0], "offset_to_uV": 0.0}
        source = read_binary(folder / "plain", same.rate_hz, "int16", same.channels, **scale)
        nwb = NWBFile("A benchmark.", "benchmark", datetime.now(UTC))
        add_recording_to_nwbfile(source, nwb)
        backend = nwb_helpers.get_default_backend_configuration(nwb, "hdf5")
        data = backend.dataset_configurations[f"acquisition/{next(iter(nwb.acquisition))}/data"]
        data.compressors = ["shuffle", "gzip"]  # at h5py's default level, which is 4
        nwb_helpers.configure_and_write_nwbfile(nwb, out, backend_configuration=backend)

    return measured(convert, out)


def are_alike(ours: Path, theirs: Path) -> bool:
    import h5py

    with h5py.File(ours) as one, h5py.File(theirs) as other:
        a, b = (next(iter(file["acquisition"].values()))["data"] for file in (one, other))
        forms = [(x.shape, x.dtype, x.shuffle, x.compression, x.compression_opts) for x in (a, b)]
        pieces = (slice(at, at + (1 << 19)) for at in range(0, len(a), 1 << 19))
        return forms[0] == forms[1] and all((a[rows] == b[rows]).all() for rows in pieces)


def apart(job: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(job, *arguments).result()


def measure(folder: Path, short_s: float, long_s: float) -> bool:
    apart(prepare, folder, [short_s, long_s])
    theirs = apart(by_neuroconv, folder, folder / "theirs.nwb")
    print(f"{CHIP + ', 64 channels':<28}   CPU s  wall s  peak MB  file MB")
    row = "{:<28}{:8.2f}{:8.2f}{:9.0f}{:9.1f}".format
    print(row(f"NeuroConv, {short_s:g} s", *theirs))
    costs = {}
    for suffix in ("nwb", "edf"):
        for number, length_s in enumerate((short_s, long_s)):
            out = folder / f"{number}.{suffix}"
            costs[out.name] = apart(by_neurorelay, folder / str(number), out)
            print(row(f"neurorelay {suffix.upper()}, {length_s:g} s", *costs[out.name]))
            if out.name == "0.nwb" and not apart(are_alike, out, folder / "theirs.nwb"):
                raise SystemExit("the two files differ in their samples or their compression")
            out.unlink()
    ours, peak_mb = costs["0.nwb"], max(cost.peak_mb for cost in costs.values())
    ratios = f"{ours.cpu_s / theirs.cpu_s:.2f} by CPU, {ours.wall_s / theirs.wall_s:.2f} by wall"
    print(f"time against NeuroConv's: {ratios} (target: at most 1)")
    print(f"peak memory: {peak_mb:.0f} MB (target: under {TARGET_MB})")
    return ours.cpu_s <= theirs.cpu_s and peak_mb < TARGET_MB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300, help="the length that both export")
    parser.add_argument("--long-seconds", type=float, default=3600, help="for memory alone")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = measure(Path(folder), options.seconds, options.long_seconds)
    raise SystemExit(0 if met else "a target was missed")


if __name__ == "__main__":
    main()
