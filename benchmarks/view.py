"""The viewer's frame rate, and how long its pictures take, on 64 channels.

python benchmarks/view.py [--hours 24]

It writes a recording of that length, 0.45 GB an hour, and views it with an empty cache. With no
display, or QT_QPA_PLATFORM=offscreen, frames are drawn in full but not shown.
"""

import argparse
import os
import tempfile
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from neurorelay._view.window import Window

TARGET_FPS = 30
SPANS_S = (3600, 60, 1, 0.001)
_BLOCK_FRAMES = 78
_SEED_S = 4


class Writer:
    """Repeats a few seconds of the emulator's synthetic signal."""

    def __init__(self, folder: Path) -> None:
        import neurorelay
        from neurorelay.recording import LogWriter, RunDescription

        with neurorelay.connect("emulated", chip="erec64", speed="max") as board:
            seed = board.record(folder / "seed", _SEED_S)
        self._frames = np.concatenate([frames for _, frames in seed._frames(0, seed.samples)])
        self.rate_hz, self.samples = seed.rate_hz, 0
        self.log = LogWriter(folder / "recording")
        now = datetime.now(UTC)
        self.log.describe(RunDescription(1, 1, 0, seed.chip, seed.settings, now, "UTC", {}, "", {}))

    def write_until(self, seconds: float) -> None:
        from neurorelay_protocol.messages import Stream
        from neurorelay_protocol.packets import Block, encode_block

        while self.samples + _BLOCK_FRAMES <= seconds * self.rate_hz:
            number, time_us = (
                self.samples // _BLOCK_FRAMES,
                round(self.samples / self.rate_hz * 1e6),
            )
            at = number % (len(self._frames) // _BLOCK_FRAMES) * _BLOCK_FRAMES
            payload = self._frames[at : at + _BLOCK_FRAMES].tobytes()
            place = number, self.samples, _BLOCK_FRAMES, time_us
            self.log.append(encode_block(Block(1, 1, 0, Stream.DATA, 0, *place, payload)))
            self.samples += _BLOCK_FRAMES

    def write_live(self, seconds: float) -> None:
        began_s, written_s = time.monotonic(), self.samples / self.rate_hz
        while (now_s := time.monotonic() - began_s) < seconds:
            self.write_until(written_s + now_s)
            time.sleep(0.01)


def run_until(done: Callable[[], object]) -> None:
    from PySide6.QtCore import QEventLoop

    from neurorelay._view.app import application

    while not done():
        application().processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)


def picture_times(window: "Window", began_s: float) -> str:
    """Until a frame has something in nearly all of its width, and until that is exact."""
    from neurorelay._view.picture import EXACT, PROVISIONAL

    def drawn(at_least: int) -> bool:
        shown = window.traces.drawn
        return shown is not None and bool((shown.state[:-2] >= at_least).all())

    window.traces.drawn = None
    window.touch()
    run_until(lambda: drawn(PROVISIONAL))
    first_s = time.monotonic() - began_s
    run_until(lambda: drawn(EXACT))
    return f"first picture {first_s:6.2f} s, exact {time.monotonic() - began_s:6.2f} s"


def frame_rate(window: "Window", seconds: float, each_frame: Callable[[float], None]) -> float:
    frames, seen = 0, window.traces.drawn
    began_s, began_cpu_s = time.monotonic(), time.thread_time()

    def over() -> bool:
        nonlocal frames, seen
        frames, seen = frames + (window.traces.drawn is not seen), window.traces.drawn
        each_frame(time.monotonic() - began_s)
        return time.monotonic() - began_s >= seconds

    run_until(over)
    fps, cpu_ms = frames / seconds, 1e3 * (time.thread_time() - began_cpu_s) / max(frames, 1)
    print(f"{fps:5.1f} frames a second (target {TARGET_FPS}), {cpu_ms:.1f} ms of CPU each")
    return fps


def zoom_through(window: "Window", duration_s: float) -> None:
    scene, rate_hz = window.scene, window.scene.about.rate_hz
    for n, span_s in enumerate([*(each for each in SPANS_S if each < duration_s), duration_s]):
        scene.following = False
        scene.show(scene.extent.samples * (0.2 + 0.15 * n), span_s * rate_hz)
        print(f"  to a span of {span_s:8g} s: {picture_times(window, time.monotonic())}")


def measure(folder: Path, duration_s: float, watch_s: float) -> bool:
    writer = Writer(folder)
    writer.write_until(duration_s)
    began_s = time.monotonic()
    from neurorelay._view.app import opened

    with opened(writer.log.folder) as window:
        window.resize(1440, 900)  # also on a smaller screen
        size = f"{window.width()} × {window.height()}"
        print(f"{duration_s / 3600:g} h, {size} pixels, {os.cpu_count()} cores")
        print(f"opening: {picture_times(window, began_s)}\nwith an empty cache:")
        zoom_through(window, duration_s)
        print("following: ", end="")
        scene = window.scene
        scene.show(0, 5 * writer.rate_hz)
        scene.follow()
        recorder = threading.Thread(target=writer.write_live, args=[watch_s])
        recorder.start()
        rates = [frame_rate(window, watch_s, lambda _: None)]
        recorder.join()
        print("dragging:  ", end="")
        rates.append(frame_rate(window, watch_s, lambda now_s: scene.go_to(5000 * (1 + now_s))))
        window.close()
    with opened(writer.log.folder) as window:
        window.resize(1440, 900)
        picture_times(window, time.monotonic())
        print("with the cache:")
        zoom_through(window, duration_s)
        window.close()
    writer.log.close(writer.samples, "stopped")
    return min(rates) >= TARGET_FPS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=1)
    parser.add_argument("--watch", type=float, default=10, help="seconds for each frame rate")
    options = parser.parse_args()
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NEURORELAY_CACHE"] = str(Path(folder) / "cache")
        met = measure(Path(folder), options.hours * 3600, options.watch)
    raise SystemExit(0 if met else "a target was missed")


if __name__ == "__main__":
    main()
