"""The tables' columns, and the cells that tell the time."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..recording import Recording
from .plan import Piece

Row = tuple[Any, ...]
_SPAN = "start_sample,start_s,start_utc,stop_sample,stop_s,stop_utc"
COLUMNS = {
    "spikes": "sample,time_s,utc,channel,amplitude_uv,source",
    "coupling": f"{_SPAN},channel,modulation_index,mean_vector_length_uv,"
    "phase_band_power_uv2,amplitude_band_power_uv2,source",
    "plv": f"{_SPAN},channel,other_channel,plv,source",
    "seizures": _SPAN,
}


@dataclass
class Findings:
    """Plain values, so that they can come from another process."""

    piece: Piece
    rows: dict[str, list[Row]]
    """By table, in order of time. A seizure near the piece's start is in the one before too."""
    left_out: Counter[str] = field(default_factory=Counter)
    """How many of what, by a phrase that follows the number."""


def moments(recording: Recording, samples: ArrayLike, later_s: ArrayLike = 0.0) -> list[Row]:
    """Sample, seconds and UTC of rising samples, or of a moment that much after each begins."""
    samples, later_s = np.asarray(samples, np.int64), np.asarray(later_s, np.float64)
    times = recording._sample_times()
    since_origin_s = times.seconds(samples)[0] + later_s
    known = np.isfinite(since_origin_s)
    utc_ns = times.fit.origin_ns + np.rint(np.where(known, since_origin_s, 0) * 1e9).astype("i8")
    utc = np.where(known, np.datetime_as_string(utc_ns.view("M8[ns]"), "us", "UTC"), "")
    seconds = [f"{each:.6f}" for each in samples / recording.rate_hz + later_s]
    return list(zip(samples.tolist(), seconds, utc.tolist(), strict=True))


def span(recording: Recording, start: int, stop: int) -> Row:
    """The end is timed from the last sample, since the next may lie beyond a reset."""
    first, (_, *end) = moments(recording, [start, stop - 1], [0, 1 / recording.rate_hz])
    return *first, stop, *end


def number(value: float) -> str:
    return f"{value:.5g}" if np.isfinite(value) else ""


def source(recording: Recording, *columns: int) -> str:
    recovered = recording._chip.recovered
    return "recovered" if any(recovered[column] for column in columns) else "samples"
