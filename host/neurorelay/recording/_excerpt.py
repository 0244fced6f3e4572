"""Some samples of some channels of a recording, counted from the first of them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import RecordingError, SettingError
from .._units import Duration, seconds
from ..chips._spikes import Spikes
from ..chips.settings import Channels
from .config import Config
from .events import Event
from .reader import Recording
from .timeline import Gap

EMULATED = "EMULATED: made by an emulator, not recorded from a subject by a physical chip."
_MOST_CHANNELS = 1 << 16


class Onsets(NamedTuple):
    """Stimulation pulses in order of time. Arrays, since a day of them has millions."""

    samples: NDArray[np.int64]
    stimulators: NDArray[np.uint8]
    out_of_compliance: NDArray[np.bool_]


class Excerpt:
    def __init__(
        self,
        recording: Recording,
        start: int = 0,
        stop: int | None = None,
        columns: list[int] | None = None,
    ) -> None:
        self.recording = recording
        self.start, self.stop = start, recording.samples if stop is None else stop
        self.columns = list(range(recording.channels)) if columns is None else columns
        self.samples, self.channels = self.stop - self.start, len(self.columns)
        self.rate_hz = recording.rate_hz
        self.channel_ids = [recording.channel_ids[column] for column in self.columns]
        self.uv_per_count = [recording.uv_per_count[column] for column in self.columns]
        self.recovered = [recording._chip.recovered[column] for column in self.columns]

    @classmethod
    def chosen(
        cls,
        recording: Recording,
        start: Duration | None = None,
        stop: Duration | None = None,
        channels: Iterable[int] | str | None = None,
    ) -> "Excerpt":
        """By times since the recording's start, and by the chip's channel numbers."""
        if not recording.samples:
            raise RecordingError(f"{recording.path} holds no samples; export another recording")
        first = 0 if start is None else round(seconds(start, "start") * recording.rate_hz)
        last = None if stop is None else round(seconds(stop, "stop") * recording.rate_hz)
        if first >= recording.samples:
            raise SettingError(
                f"{recording.path} lasts {recording.duration_s:g} s, so nothing starts at {start}; "
                "give an earlier start"
            )
        if last is not None and last <= first:
            raise SettingError(f"no sample lies from {start or 0} to {stop}; give a later stop")
        last = min(last or recording.samples, recording.samples)
        return cls(recording, first, last, _columns(recording, channels))

    def check(self) -> None:
        """Scan the files that hold these samples, so that any damage is among the gaps."""
        recording, chip = self.recording, self.recording._chip
        margin = chip.batch_frames + chip.context_frames
        first, last = (edge // chip.samples_per_frame for edge in (self.start, self.stop))
        segments = recording._timeline.segments_in(max(0, first - margin), last + margin)
        for file in {segment.file for segment in segments}:
            file.rescan()
        recording._rebuild()

    @property
    def start_time(self) -> datetime | None:
        """Of the first sample: the fitted time, where that shows the nominal one to be wrong."""
        if not (origin := self.recording.start_time):
            return None
        times = self.recording._sample_times()
        (fitted_s,), (bound_s,) = times.seconds(np.array([self.start]))
        fitted_s += times.fit.origin_ns * 1e-9 - origin.timestamp()
        nominal_s = self.start / self.rate_hz
        is_wrong = abs(fitted_s - nominal_s) > bound_s
        return origin + timedelta(seconds=fitted_s if is_wrong else nominal_s)

    @property
    def gaps(self) -> list[Gap]:
        return [
            replace(gap, start=self._inside(gap.start), stop=self._inside(gap.stop))
            for gap in self.recording.gaps
            if gap.start < self.stop and (gap.stop > self.start or gap.start >= self.start)
        ]

    def events(self) -> list[Event]:
        """All but the stimulation pulses. One that lasts is cut to fit."""
        found = self.recording._logged_events() + self.recording._stimulation()._missed
        return [
            self._moved(event)
            for event in sorted(found, key=lambda event: event.sample)
            if event.sample < self.stop and max(event.sample + 1, event.stop or 0) > self.start
        ]

    def onsets(self) -> Onsets:
        parts = [(np.empty(0, np.int64), np.empty(0, np.uint8), np.empty(0, np.bool_))]
        for number, samples, limited in self.recording._stimulation()._by_stimulator():
            first, last = np.searchsorted(samples, [self.start, self.stop])
            numbers = np.full(last - first, number, np.uint8)
            parts.append((samples[first:last] - self.start, numbers, limited[first:last]))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return Onsets(*(column[order] for column in columns))

    def spike_pieces(self) -> Iterator[Spikes]:
        for piece in self.recording._spike_pieces(self.start, self.stop):
            own = piece._take(np.isin(piece.channel_ids, self.channel_ids), piece.overflowed)
            yield replace(own, times_s=own.times_s - self.start / self.rate_hz)

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        """Microvolts, with NaN in gaps."""
        return self.recording.read(*self._request(start, stop))

    def read_counts(self, start: int, stop: int) -> NDArray[np.int16]:
        return self.recording.read_counts(*self._request(start, stop))

    def labels(self, config: Config) -> list[str]:
        """Each channel's name. A label that is another channel's default gets its number too."""
        given = [config.electrodes.of(channel).label for channel in self.channel_ids]
        pairs = list(zip(given, self.channel_ids, strict=True))
        defaults = {f"ch{channel}" for label, channel in pairs if not label}
        return [
            f"{label}#{channel}" if label in defaults else label or f"ch{channel}"
            for label, channel in pairs
        ]

    def _request(self, start: int, stop: int) -> tuple[int, int, list[int] | None]:
        columns = None if self.channels == self.recording.channels else self.columns
        return self.start + start, min(self.start + stop, self.stop), columns

    def _inside(self, sample: int) -> int:
        return min(max(sample - self.start, 0), self.samples)

    def _moved(self, event: Event) -> Event:
        if event.stop is None:
            return replace(event, sample=event.sample - self.start) if self.start else event
        first, stop = self._inside(event.sample), self._inside(event.stop)
        # How many of a gap's pulses lie in a part of it is not known.
        is_whole = stop - first == event.stop - event.sample
        return replace(event, sample=first, stop=stop, pulses=event.pulses if is_whole else None)


def _columns(recording: Recording, channels: Iterable[int] | str | None) -> list[int] | None:
    if channels is None or (isinstance(channels, str) and channels.strip().lower() == "all"):
        return None
    try:
        wanted = Channels(_MOST_CHANNELS).parse(channels)
    except ValueError:
        raise SettingError(
            f"'{channels}' names no channels; give the chip's numbers for them, like 0-3,8"
        ) from None
    held = recording.channel_ids
    if absent := [channel for channel in wanted if channel not in held]:
        raise SettingError(
            f"{recording.path} has no channel {absent[0]}; choose among those that "
            f"`neurorelay info` lists, from {held[0]} to {held[-1]}"
        )
    return [held.index(channel) for channel in wanted]
