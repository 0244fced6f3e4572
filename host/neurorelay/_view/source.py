"""The stream that is on view: a recording's samples, or its preview where that is what came."""

import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..recording import Recording
from ..recording.config import Config
from ..recording.preview import Preview
from ..recording.timeline import Timeline
from .messages import About, Extent, Samples, Values


class Source:
    def __init__(self, path: Path) -> None:
        self.recording = recording = Recording(path)
        self.version = 0
        """Rises whenever the samples or the gaps change."""
        self._timeline: Timeline | None = None
        self._stream: Recording | Preview = _fuller_preview(recording) or recording
        self.decimation = round(recording.rate_hz / self._stream.rate_hz)
        self.is_preview = self._stream is not recording
        self.rate_hz, self.channel_ids = self._stream.rate_hz, self._stream.channel_ids
        self.channels = len(self.channel_ids)
        self._reach = recording._chip.context_frames * recording._chip.samples_per_frame
        """How far off a frame can be that has a part in a sample."""
        if isinstance(self._stream, Preview):
            self._reach = -(-self._stream._shape.reach // self.decimation)
        self._take_stock()

    def about(self) -> About:
        recording = self.recording
        electrodes = Config.from_stored(recording._description.config).electrodes
        labels = [electrodes.of(number).label or str(number) for number in self.channel_ids]
        remarks = {
            "emulated": recording.emulated,
            "preview": self.is_preview,
            "recovered from measurements": recording.recovered and not recording.has_spikes,
            "drawn from the chip's spikes": recording.has_spikes,
        }
        return About(
            recording.path.absolute().name,
            recording.chip,
            [remark for remark, holds in remarks.items() if holds],
            self.rate_hz,
            self.channel_ids,
            labels,
            recording.start_time,
        )

    def refresh(self) -> None:
        self.recording.refresh()
        self._take_stock()

    def read(self, start: int, stop: int) -> Values:
        uv = self._stream.read(min(start, self.samples), stop)
        self._take_stock()  # reading may bring damage to light
        return uv

    def keys(self, edges: Samples) -> NDArray[np.uint64]:
        """For each span between two edges, a number that changes when its samples do; never 0.

        Stored samples never change. But a span may grow, a gap in it may be filled or found, and
        an offload may move a run.
        """
        ends = np.clip([edges[:-1] - self._reach, edges[1:] + self._reach], 0, self.samples)
        stored = ends - np.interp(ends, self._gap_edges, self._lost_before).round().astype(np.int64)
        bases = self._run_starts[np.searchsorted(self._run_starts, ends, "right") - 1]
        place = (31 * bases[0] + bases[1]) & 0x7FFF_FFFF
        return (place << 32 | stored[1] - stored[0] + 1).astype(np.uint64)

    def _take_stock(self) -> None:
        recording = self.recording
        if recording._timeline is self._timeline:
            return
        self._timeline, self.version = recording._timeline, self.version + 1
        self.samples = -(-recording.samples // self.decimation)
        gaps, ending = self._stream.gaps, recording._log.ending
        spans = np.array([(gap.start, gap.stop) for gap in gaps], np.int64).reshape(-1, 2)
        causes = [gap.cause for gap in gaps]
        self.extent = Extent(
            self.samples, spans[:, 0], spans[:, 1], causes, ending and ending.reason
        )
        self._gap_edges = np.append(-1, spans)
        self._lost_before = np.repeat(np.append(0, np.cumsum(np.diff(spans))), 2)[:-1]
        window = recording._chip.samples_per_frame
        runs = recording._log.descriptions().values()
        self._run_starts = np.array([0, *(run.first_sample * window for run in runs)])
        self._run_starts //= self.decimation


def _fuller_preview(recording: Recording) -> Preview | None:
    """As while a board logs to its card, and until that is offloaded."""
    preview = recording.preview
    if not preview:
        return None
    lost = sum(gap.stop - gap.start for gap in preview.gaps) * preview.decimation
    is_fuller = recording.samples - lost > 2 * (recording.samples - recording.lost_samples)
    return preview if is_fuller else None


class Chore:
    """Something to do again and again, but for no more than a share of the time."""

    def __init__(self, every_s: float, share: float) -> None:
        self.every_s, self._share = every_s, share
        self._ended_s, self._cost_s, self._began_s = -np.inf, 0.0, 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() - self._ended_s >= max(self.every_s, self._cost_s / self._share)

    def __enter__(self) -> None:
        self._began_s = time.thread_time()

    def __exit__(self, *_: object) -> None:
        self._ended_s, self._cost_s = time.monotonic(), time.thread_time() - self._began_s
