"""What a compressing chip adds to an NWB file: its measurements, and the words that say so."""

from collections.abc import Iterator
from itertools import compress

import h5py
import numpy as np
from pynwb import H5DataIO, TimeSeries

from ._excerpt import Excerpt
from .windows import Measurements

MEASUREMENTS = "measurements"
_CHUNK_VALUES = 1 << 18


def description(excerpt: Excerpt) -> str:
    recording = excerpt.recording
    channels = ", ".join(map(str, compress(excerpt.channel_ids, excerpt.recovered)))
    return (
        f"RECOVERED: chip channels {channels} are not samples but estimates "
        f"({recording._chip.recovery}), made from what the {recording.chip} chip sent, which is in "
        f"acquisition/{MEASUREMENTS}. Any other channels are as sampled."
    )


def measurement_series(excerpt: Excerpt, rate_hz: float) -> TimeSeries:
    """With an empty dataset, for `write_measurements`."""
    recording, none = excerpt.recording, _read(excerpt, excerpt.start, excerpt.start)
    windows, each = -(-(excerpt.stop - none.start) // none.window_samples), none.values.shape[1:]
    data = H5DataIO(
        shape=(windows, *each),
        dtype=np.dtype(np.int32),
        chunks=(min(windows, _CHUNK_VALUES // int(np.prod(each))), *each),
        compression="gzip",
        compression_opts=4,
        shuffle=True,
        fillvalue=0,
    )
    return TimeSeries(
        name=MEASUREMENTS,
        description=f"The {recording.chip} chip's measurements as it sent them: a row for each "
        f"window of {none.window_samples} samples, by chip channels {none.channel_ids}, by value.",
        comments="A window that was lost holds 0; invalid_times lists those.",
        data=data,
        unit="a.u.",
        starting_time=(none.start - excerpt.start) / rate_hz,  # a range may begin inside a window
        rate=rate_hz / none.window_samples,
    )


def write_measurements(excerpt: Excerpt, data: h5py.Dataset) -> Iterator[None]:
    """Yields after each piece."""
    window, step = excerpt.recording._chip.samples_per_frame, data.chunks[0]
    for first in range(0, len(data), step):
        start = (excerpt.start // window + first) * window
        found = _read(excerpt, start, min(start + step * window, excerpt.stop))
        if found.present.any():
            data[first : first + step] = found.values
        yield


def _read(excerpt: Excerpt, start: int, stop: int) -> Measurements:
    columns = list(compress(excerpt.columns, excerpt.recovered))
    return excerpt.recording.read_measurements(start, stop, columns)
