"""What passes between the window and its workers. Places are samples of the stream on view."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._status import Status

FOLLOWING_LAG = 0.25
"""The share of its span by which the view may trail a growing recording."""
LEAST_SPIKE_RATE_HZ = 7000

Samples = NDArray[np.int64]
Values = NDArray[np.float32]


class Wanted(NamedTuple):
    """What the window shows. A newer one replaces it."""

    start: int
    stop: int
    width: int
    """In pixels."""
    column: int
    """The channel that spectra and spikes are of."""
    following: bool = False
    """Whether that span is wanted at the recording's end, wherever that is by now."""


class About(NamedTuple):
    name: str
    chip: str
    remarks: list[str]
    rate_hz: float
    channel_ids: list[int]
    labels: list[str]
    start_time: datetime | None


class Extent(NamedTuple):
    samples: int
    gap_starts: Samples
    gap_stops: Samples
    gap_causes: list[str]
    ending: str | None
    """Why it ended. None while it grows, and after a crash."""


class Opened(NamedTuple):
    about: About
    extent: Extent


class Health(NamedTuple):
    status: Status | None
    age_s: float


class Envelope(NamedTuple):
    """The least and the greatest microvolts in each `step` samples, as (bins, channels)."""

    start: int
    stop: int
    step: int
    low: Values
    high: Values
    exact: NDArray[np.bool_]
    """For each bin. The others are guessed from a few samples nearby."""


class Overview(NamedTuple):
    """Of the whole recording, so that there is something to show wherever the window goes."""

    envelope: Envelope
    summarised: float
    """The share of the recording that the pyramid holds."""


class Note(NamedTuple):
    sample: int
    stop: int
    kind: str
    text: str


class Events(NamedTuple):
    ticks: dict[str, Samples]
    """By kind, of which there may be millions."""
    notes: list[Note]
    """Those that have words."""
    battery_samples: Samples
    battery_volts: Values
    battery_low: bool


class Clock(NamedTuple):
    """Straight between these."""

    samples: Samples
    utc_s: NDArray[np.float64]


class Spectra(NamedTuple):
    column: int
    start: int
    stop: int
    edges_hz: NDArray[np.float64]
    """Of bands that are evenly spaced in the logarithm."""
    power: Values
    """µV²/Hz as (times, bands), NaN in gaps."""
    share: float
    """How much of the span it is made of."""
    exact: bool
    """False while some times are only copies of their neighbours."""


class SpikesFound(NamedTuple):
    column: int
    start: int
    stop: int
    samples: Samples
    offsets_ms: NDArray[np.float64]
    waveforms_uv: Values
    """Of the latest few."""
    by_chip: bool


class Trouble(NamedTuple):
    text: str
    fatal: bool = False
