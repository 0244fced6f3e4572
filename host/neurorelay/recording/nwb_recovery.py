"""What a compressing chip adds to an NWB file: its measurements, and the words that say so."""

from collections.abc import Iterator

import h5py
import numpy as np
from pynwb import H5DataIO, TimeSeries

from .reader import Recording

MEASUREMENTS = "measurements"
_CHUNK_VALUES = 1 << 18


def description(recording: Recording) -> str:
    channels = ", ".join(map(str, recording.recovered_channel_ids))
    return (
        f"RECOVERED: chip channels {channels} are not samples but estimates "
        f"({recording._chip.recovery}), made from what the {recording.chip} chip sent, which is in "
        f"acquisition/{MEASUREMENTS}. Any other channels are as sampled."
    )


def measurement_series(recording: Recording, rate_hz: float) -> TimeSeries:
    """With an empty dataset, for `write_measurements`."""
    none = recording.read_measurements(0, 0)
    windows, each = -(-recording.samples // none.window_samples), none.values.shape[1:]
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
        starting_time=0.0,
        rate=rate_hz / none.window_samples,
    )


def write_measurements(recording: Recording, data: h5py.Dataset) -> Iterator[None]:
    """Yields after each piece."""
    window, step = recording._chip.samples_per_frame, data.chunks[0]
    for first in range(0, len(data), step):
        found = recording.read_measurements(first * window, (first + step) * window)
        if found.present.any():
            data[first : first + step] = found.values
        yield
