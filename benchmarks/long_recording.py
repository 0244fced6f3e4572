"""How soon a day's recording opens, and how long its report takes.

    python benchmarks/long_recording.py open [RECORDING]     built: a day of erec64, 11 GB
    python benchmarks/long_recording.py report [RECORDING]   built: a day like the soak's

A recording that is not given is built by the log writer, with the blocks, clock readings and
events that a recorder would store, and is deleted afterwards. Each figure is from fresh processes.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurorelay.chips.base import Chip
from neurorelay.chips.cs16 import link
from neurorelay.chips.cs16.driver import Cs16
from neurorelay.chips.cs16.emulator import _frame
from neurorelay.chips.erec64.driver import Erec64
from neurorelay.recording import LogWriter, Recording, RunDescription
from neurorelay.recording.series import Series
from neurorelay_protocol.messages import Cause, EventCode, Stream
from neurorelay_protocol.packets import Block, encode_block, encode_event

OPEN_TARGET_S = 0.5
REPORT_TARGET_S = 120
BLOCK_S = 0.05
START = datetime(2026, 3, 2, 12, tzinfo=UTC)
OUTAGES = ((0.23, 40), (0.58, 1500), (0.81, 4))  # where in the recording, and seconds in a day

Frames = Callable[[int, int], bytes]
"""From a first frame and a count."""

OPEN = """
import json, sys, time
def now(): return time.perf_counter(), time.process_time()
marks = [now()]
import neurorelay
neurorelay.Recording
marks.append(now())
recording = neurorelay.open(sys.argv[1])
second = round(recording.rate_hz)
start = int(float(sys.argv[2]) * (recording.samples - second))
assert len(recording.read(start, start + second)) == second
marks.append(now())
print(json.dumps(marks))
"""
REPORT = """
import resource, sys, time
from neurorelay.cli import _run
code = _run()
print(time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(code)
"""


class Builder:
    def __init__(self, folder: Path, chip: Chip, frames: Frames, edges_hz: int) -> None:
        self._writer, self._frames, self._edges_hz = LogWriter(folder), frames, edges_hz
        self._frame_hz, self._frame_bytes = chip.capture.frame_rate_hz, chip.capture.frame_bytes
        self._block_frames = max(1, int(BLOCK_S * self._frame_hz))
        self._sequences: Counter[Stream] = Counter()
        self._levels = [encode_event(EventCode.INPUT, input=0, level=n, missed=0) for n in (0, 1)]
        run = RunDescription(1, 1, 0, chip.name, chip.settings, START, "UTC", {}, "", {})
        self._writer.describe(run)

    def build(self, seconds: int) -> None:
        outages = {int(at * seconds): max(1, gone * seconds // 86400) for at, gone in OUTAGES}
        second = 0
        while second < seconds:
            step = outages.get(second, 1)
            first, stop = self._frame_at(second), self._frame_at(second + step)
            if second in outages:
                loss = encode_event(EventCode.LOSS, cause=Cause.LINK, bound=0)
                self._event(Stream.HOST, first, loss, stop - first)
            else:
                self._data(first, stop)
                self._events(second, first, stop, 4.1 - 0.5 * second / seconds)
            second += step
        self._writer.close(self._frame_at(seconds), "duration")

    def _frame_at(self, second: int) -> int:
        return int(second * self._frame_hz) // self._block_frames * self._block_frames

    def _data(self, first: int, stop: int) -> None:
        count, data = self._block_frames, self._frames(first, stop - first)
        size = count * self._frame_bytes
        packets = [
            memoryview(self._packet(Stream.DATA, frame, count, data[n * size : (n + 1) * size]))
            for n, frame in enumerate(range(first, stop, count))
        ]
        self._writer.append_series(Series.of(packets))

    def _events(self, second: int, first: int, stop: int, volts: float) -> None:
        now_ns = round(first / self._frame_hz * 1e9) + 10**9
        times_ns = now_ns - 500_000, now_ns + 500_000, now_ns + int(START.timestamp() - 1) * 10**9
        clock = bytes([EventCode.CLOCK]) + np.array(times_ns, "<u8").tobytes()
        self._event(Stream.HOST, first, clock)
        for n in range(self._edges_hz):
            frame = first + n * (stop - first) // self._edges_hz
            self._event(Stream.EVENTS, frame, self._levels[n % 2])
        if second % 60 == 0:
            reading = encode_event(EventCode.BATTERY, battery_mv=round(1000 * volts), low=0)
            self._event(Stream.EVENTS, first, reading)
        if second % 86400 in (3 * 3600, 21 * 3600):
            mark = encode_event(EventCode.MARK, number=second, text=b"fed")
            self._event(Stream.HOST, first, mark)

    def _event(self, stream: Stream, frame: int, payload: bytes, frames: int = 0) -> None:
        self._writer.append(self._packet(stream, frame, frames, payload))

    def _packet(self, stream: Stream, frame: int, frames: int, payload: bytes) -> bytes:
        sequence, time_us = self._sequences[stream], round(frame / self._frame_hz * 1e6)
        self._sequences[stream] += 1
        return encode_block(Block(1, 1, 0, stream, 0, sequence, frame, frames, time_us, payload))


def random_frames(chip: Chip) -> Frames:
    size = chip.capture.frame_bytes
    data = np.random.default_rng(0).bytes(2 * round(chip.capture.frame_rate_hz) * size)
    return lambda first, count: data[: count * size]


class SleepAndWaking:
    """cs16's frames for a made-up LFP: slow waves in cycles by night, and fast rhythms by day."""

    _BANK_FRAMES = 4096

    def __init__(self, chip: Cs16) -> None:
        self._chip = chip
        self._format = link.Format(len(chip.channels), chip.settings["ratio"], True)
        self._random = np.random.default_rng(0)
        bumps = ((1.5, 1.6, 28), (12.5, 1.8, 7), (7, 1.1, 14), (32, 11, 7))  # Hz, Hz, counts rms
        shapes = [
            (lambda hz, at=at, by=by: np.exp(-(((hz - at) / by) ** 2))) for at, by, _ in bumps
        ]
        self._banks = [self._bank(lambda hz: 1 / np.hypot(hz, 2) ** 0.9, 16)]
        self._banks += [self._bank(f, bump[2]) for f, bump in zip(shapes, bumps, strict=True)]
        self._first, self._held = 0, np.empty((0, 0), np.uint8)

    def __call__(self, first: int, count: int) -> bytes:
        if first + count > self._first + len(self._held):
            self._first, self._held = first, self._make(first, 1000)
        return self._held[first - self._first :][:count].tobytes()

    def _bank(self, gain: Callable[..., NDArray], counts_rms: float) -> NDArray:
        """The measurements of noise with this spectrum: (frames, channels, 16)."""
        shape = self._format.channels, self._BANK_FRAMES * self._format.window
        hz = np.fft.rfftfreq(shape[1], 1 / self._chip.rate_hz)
        noise = np.fft.irfft(np.fft.rfft(self._random.normal(size=shape)) * gain(hz))
        windows = (counts_rms / noise.std() * noise).reshape(shape[0], self._BANK_FRAMES, -1)
        return np.asarray(windows @ self._chip.matrix.T).transpose(1, 0, 2)

    def _make(self, first: int, count: int) -> NDArray[np.uint8]:
        frames = first + np.arange(count)
        hour = frames / self._chip.capture.frame_rate_hz / 3600 % 24
        night = 1 / (1 + np.exp(6 * (np.abs(hour - 13.25) - 5.75)))
        deep = night * np.clip(0.7 + np.sin(2 * np.pi * hour / 1.4), 0, 1)
        active = (1 - night) * (0.75 + 0.25 * np.sin(2.3 * hour) * np.sin(7.1 * hour))
        gains = (np.ones(count), deep, deep, active + 0.7 * (night - deep), active)
        values = sum(
            gain[:, None, None] * bank[frames % self._BANK_FRAMES]
            for gain, bank in zip(gains, self._banks, strict=True)
        )
        counters, frame_bits = frames.astype(np.uint32), self._chip.capture.frame_bits
        bits = _frame(np.rint(values).astype(np.int32), counters, self._format, frame_bits)
        packed = np.packbits(bits[:, link.PREAMBLE_BITS :], axis=1)
        return np.pad(packed, ((0, 0), (0, self._chip.capture.frame_bytes - packed.shape[1])))


def build(folder: Path, name: str, hours: float, edges_hz: int) -> Path:
    if name == Cs16.name:
        cs16 = Cs16({"channels": "0-3", "rate_hz": 1000})
        builder = Builder(folder, cs16, SleepAndWaking(cs16), edges_hz)
    else:
        builder = Builder(folder, Erec64(), random_frames(Erec64()), edges_hz)
    builder.build(round(hours * 3600))
    return folder


def as_after_a_crash(folder: Path) -> None:
    """Leave a last file that is full and has no index: the most that must be scanned."""
    recording = Recording(folder)
    *_, last, dropped = recording._log.files
    dropped.path.unlink()
    os.truncate(last.path, last.closings[recording._log.recording].offset)


def describe(path: Path) -> None:
    recording = Recording(path)
    files = recording._log.files
    print(
        f"{recording.duration_s / 3600:.1f} h of {recording.chip}, {recording.channels} channels "
        f"at {recording.rate_hz:g} S/s; {sum(file.size for file in files) / 1e6:.0f} MB in "
        f"{len(files)} files, {sum(not file.closings for file in files)} with no index"
    )


def time_opening(path: Path, repeats: int) -> bool:
    """Reads at places from the first second to the last. Gives whether the target is met."""
    describe(path)

    def runs() -> Iterator[NDArray]:
        for place in np.linspace(0, 1, repeats):
            command = [sys.executable, "-c", OPEN, str(path), str(place)]
            began, imported, done = np.array(json.loads(subprocess.check_output(command)))
            yield np.array([done - imported, done - began])

    times_s = np.array(list(runs()))
    for n, label in enumerate(("open and read a second", "the same, with the import")):
        wall_s, cpu_s = times_s[:, n].T
        print(
            f"  {label:<26} median {statistics.median(wall_s):.2f} s, worst {max(wall_s):.2f} s; "
            f"of CPU {statistics.median(cpu_s):.2f} s (target: {OPEN_TARGET_S} s)"
        )
    return bool(times_s[:, 0, 0].max() <= OPEN_TARGET_S)


def time_report(path: Path, page: Path) -> bool:
    describe(path)
    began_s = time.perf_counter()
    command = [sys.executable, "-c", REPORT, "report", str(path), "--out", str(page), "--overwrite"]
    cpu_s, peak = map(float, subprocess.check_output(command).split()[-2:])
    wall_s, peak_mb = (
        time.perf_counter() - began_s,
        peak / (1e6 if sys.platform == "darwin" else 1e3),
    )
    print(
        f"  report {wall_s:.0f} s, of CPU {cpu_s:.0f} s (target: {REPORT_TARGET_S} s); "
        f"{peak_mb:.0f} MB of memory; a page of {page.stat().st_size / 1e6:.1f} MB"
    )
    return wall_s <= REPORT_TARGET_S


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=("open", "report"))
    parser.add_argument("recording", nargs="?", type=Path, help="it is only read")
    parser.add_argument("--chip", choices=(Erec64.name, Cs16.name), help="of the one that is built")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--edges-hz", type=int, help="input events a second; 10 for `open`")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--page", type=Path, help="keep the report here")
    options = parser.parse_args()
    opens = options.what == "open"
    chip = options.chip or (Erec64.name if opens else Cs16.name)
    edges_hz = 10 * opens if options.edges_hz is None else options.edges_hz
    with tempfile.TemporaryDirectory() as folder:
        path = options.recording or build(Path(folder, "day1"), chip, options.hours, edges_hz)
        if opens:
            met = time_opening(path, options.repeats)
            if not options.recording and len(list(path.iterdir())) > 1:
                as_after_a_crash(path)
                met &= time_opening(path, options.repeats)
        else:
            met = time_report(path, options.page or Path(folder, "report.html"))
    raise SystemExit(0 if met else "a target was missed")


if __name__ == "__main__":
    main()
