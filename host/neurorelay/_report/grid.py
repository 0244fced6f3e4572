"""How a recording of any length is cut into about as many columns as a plot has pixels.

A column is a whole number of hops, and each hop has one spectrum, of a segment around its middle.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._analyze.plan import measured_hz
from ..recording import Recording

MOST_COLUMNS = 1440
SHOWN_ALONE = 4
"""Up to this many channels have a spectrogram each, beside that of their median."""
_PIECE_VALUES = 1 << 26
_SEGMENTS_S = (2.0, 1.0, 0.5, 0.25, 0.125)
_LEAST_SEGMENT = 32
_FEW_COLUMNS = 400  # a short recording's segments overlap, to fill this many
_ROWS_AN_OCTAVE = 16
_SPIKE_COLUMN_S = 0.05
_BANDS = {
    "delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "beta": (12, 30),
    "gamma": (30, 80),
    "high gamma": (80, 200),
    "fast": (300, 3000),
}


@dataclass(frozen=True)
class Grid:
    samples: int
    rate_hz: float
    channels: tuple[int, ...]
    """Columns of the recording."""
    segment: int
    hop: int
    column: int
    top_hz: float

    @property
    def edges(self) -> NDArray[np.int64]:
        """Of the columns, in samples."""
        return np.append(np.arange(0, self.samples, self.column), self.samples)

    @property
    def bin_hz(self) -> float:
        return self.rate_hz / self.segment

    @property
    def rows(self) -> NDArray[np.int64]:
        """The first bin of each of the spectrogram's rows, and the bin after the last."""
        stop = min(int(self.top_hz / self.bin_hz) + 1, (self.segment + 1) // 2)
        count = math.ceil(_ROWS_AN_OCTAVE * math.log2(stop))
        return np.unique(np.geomspace(1, stop, count + 1).round().astype(np.int64))

    @property
    def bands(self) -> dict[str, tuple[float, float]]:
        """Those that a segment resolves, as far as the recording carries them."""
        return {
            name: (low, min(high, self.top_hz))
            for name, (low, high) in _BANDS.items()
            if low >= 1.9 * self.bin_hz and self.top_hz >= 1.25 * low
        }

    def pieces(self) -> list[tuple[int, int]]:
        step = self.column * max(1, _PIECE_VALUES // (self.column * len(self.channels)))
        return list(itertools.pairwise([*range(0, self.samples, step), self.samples]))


def make_grid(recording: Recording, channels: list[int]) -> Grid:
    samples, rate_hz = recording.samples, recording.rate_hz
    segment = _segment(recording)
    hop = min(segment, max(segment // 16, samples // _FEW_COLUMNS))
    if recording.has_spikes:
        hop = max(round(_SPIKE_COLUMN_S * rate_hz), samples // _FEW_COLUMNS)
    column = hop * max(1, math.ceil(samples / hop / MOST_COLUMNS))
    top_hz = rate_hz / 2
    if not recording.has_spikes:
        carried = measured_hz(recording._chip)
        highest_hz = max(carried[channel] for channel in channels)
        top_hz = highest_hz if highest_hz >= 4 * rate_hz / segment else top_hz
    return Grid(samples, rate_hz, tuple(channels), segment, hop, column, top_hz)


def stretches(recording: Recording) -> NDArray[np.int64]:
    """The start and stop of each run of samples between gaps."""
    edges = [edge for gap in recording._gaps for edge in (gap.start, gap.stop)]
    spans = np.array([0, *edges, recording.samples], np.int64).reshape(-1, 2)
    return spans[spans[:, 0] < spans[:, 1]]


def present_in(recording: Recording, edges: NDArray[np.int64]) -> NDArray[np.int64]:
    """How many samples are stored between each edge and the next."""
    starts, stops = np.vstack([[0, 0], stretches(recording)]).T
    at = np.searchsorted(starts, edges, "right") - 1
    return np.diff(np.cumsum(stops - starts)[at] - np.maximum(stops[at] - edges, 0))


def _segment(recording: Recording) -> int:
    """The longest that is short beside the recording, and fits between most of its gaps."""
    from scipy.fft import next_fast_len

    lengths = np.diff(stretches(recording)).ravel()
    for seconds in _SEGMENTS_S:
        segment = next_fast_len(max(_LEAST_SEGMENT, round(seconds * recording.rate_hz)), real=True)
        is_short = seconds <= max(recording.duration_s / 30, min(0.5, recording.duration_s / 3))
        if is_short and lengths[lengths >= segment].sum() >= 0.8 * lengths.sum():
            break
    return int(segment)
