"""The job for all that may take longer than a picture should: events, clock, spectra, spikes."""

import threading
import warnings
from collections import defaultdict
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import numpy as np

from .._errors import NeurorelayWarning
from ..recording import Event
from ..recording.events import BATTERY, DECISION, INPUT, STIMULATION, TRIGGER
from .messages import LEAST_SPIKE_RATE_HZ, Clock, Events, Note, SpikesFound, Wanted
from .source import Chore, Source
from .spectra import Channels, Spectrogram
from .worker import Send, patience_for

_SPIKE_SPAN_S = (1.0, 5.0)  # enough to tell the noise by, and little enough to read at once
_WAVEFORMS = 60
_BEFORE_S, _AFTER_S = 0.001, 0.002


class Job:
    def __init__(self, path: Path, send: Send) -> None:
        self._source, self._send = Source(path), send
        self._channels = Channels(self._source)
        self._spectrogram = Spectrogram(self._channels)
        self._finds_spikes = self._source.rate_hz >= LEAST_SPIKE_RATE_HZ
        # The filters take a second to load, which nothing else should wait for.
        self._loading = threading.Thread(target=import_module, args=["scipy.signal"], daemon=True)
        if self._finds_spikes and not self._source.recording.has_spikes:
            self._loading.start()
        self._wanted: Wanted | None = None
        self._refresh = Chore(0.2, 0.1)
        # Each with the chore that paces it, and what it was last done for.
        self._tasks = {
            self._send_events: Chore(0.3, 0.2),
            self._send_spectra: Chore(0.1, 2.0),
            self._send_spikes: Chore(0.2, 0.5),
            self._send_clock: Chore(10.0, 0.02),
        }
        self._done: dict[object, object] = {}
        self._interrupted: Callable[[], bool]

    def want(self, wanted: Wanted) -> None:
        self._wanted = wanted

    def step(self, interrupted: Callable[[], bool]) -> bool:
        source, self._interrupted = self._source, interrupted
        self._refresh.every_s = 2.0 if source.extent.ending else 0.2
        if self._refresh.due:
            with self._refresh:
                source.refresh()
        for task, chore in self._tasks.items() if self._wanted else ():
            of_view = task in (self._send_spectra, self._send_spikes)
            subject = source.version, of_view and self._view()
            if self._done.get(task) != subject and chore.due:
                with chore:
                    self._done[task] = subject if task() else None
        return False

    def close(self) -> None:
        self._source.recording.close()

    def _view(self) -> tuple[int, int, int]:
        assert self._wanted
        start, stop, _, column, following = self._wanted
        if following:
            start = max(0, self._source.samples - (stop - start))
            stop = start + stop - self._wanted.start
        return start, stop, column

    def _send_spectra(self) -> bool:
        spectra = self._spectrogram.of(*self._view(), patience_for(0.1, 0.3, self._interrupted))
        if spectra:
            self._send(spectra)
        return not spectra or spectra.exact

    def _send_spikes(self) -> bool:
        source, (start, stop, column) = self._source, self._view()
        if self._loading.is_alive():
            return False
        if source.recording.has_spikes or self._finds_spikes:
            least, most = (round(seconds * source.rate_hz) for seconds in _SPIKE_SPAN_S)
            stop = min(max(stop, least), source.samples)
            start = max(0, stop - most, min(start, stop - least))
            self._send(spikes_in(self._channels, start, stop, column))
        return True

    def _send_events(self) -> bool:
        self._send(events_of(self._source))
        return True

    def _send_clock(self) -> bool:
        times = self._source.recording._sample_times()
        if len(knots := times.knots()) > 1:
            utc_s = times.fit.origin_ns * 1e-9 + times.seconds(knots)[0]
            self._send(Clock(knots // self._source.decimation, utc_s))
        return True


def spikes_in(channels: Channels, start: int, stop: int, column: int) -> SpikesFound:
    """The chip's own, or else those that `analyze` would find with its defaults."""
    source = channels.source
    recording, rate_hz = source.recording, source.rate_hz
    before, after = round(_BEFORE_S * rate_hz), round(_AFTER_S * rate_hz)
    offsets = np.arange(-before, after)
    if recording.has_spikes:
        spikes = recording.spikes(start, stop)
        own = np.flatnonzero(spikes.channel_ids == source.channel_ids[column])
        samples = spikes.samples[own]
        waveforms = spikes._take(own[-_WAVEFORMS:]).waveforms(before=before, after=after)
    else:
        from ..analysis import detect_spikes

        uv = channels.read(start, stop, column)
        with warnings.catch_warnings(action="ignore", category=NeurorelayWarning):  # if it is flat
            found = detect_spikes(uv, rate_hz)
        whole = found[(before <= found) & (found < len(uv) - after)][-_WAVEFORMS:]
        waveforms = uv[whole[:, None] + offsets]
        samples, waveforms = start + found, waveforms - np.median(waveforms, 1, keepdims=True)
    offsets_ms = offsets * 1e3 / rate_hz
    return SpikesFound(column, start, stop, samples, offsets_ms, waveforms, recording.has_spikes)


def events_of(source: Source) -> Events:
    recording, step = source.recording, source.decimation
    ticks: defaultdict[str, list[int]] = defaultdict(list)
    notes: list[Note] = []
    battery: list[Event] = []
    pulses = recording._stimulation()  # as arrays, where `events` would make millions of objects
    for event in recording._logged_events() + pulses._missed:
        if event.kind == BATTERY:
            battery.append(event)
        elif event.kind == INPUT:
            edge = "↑" if event.rising else "↓"
            ticks[f"input {event.input} {edge}"].append(event.sample // step)
        elif event.kind in (TRIGGER, DECISION):
            ticks[event.kind].append(event.sample // step)
        else:
            stop = event.stop or event.sample
            notes.append(Note(event.sample // step, stop // step, event.kind, event.text or ""))
    arrays = {kind: np.array(samples, np.int64) for kind, samples in sorted(ticks.items())}
    if onsets := [samples for _, samples, _ in pulses._by_stimulator()]:
        arrays[STIMULATION] = np.sort(np.concatenate(onsets)) // step
    return Events(
        arrays,
        sorted(notes),
        np.array([event.sample // step for event in battery], np.int64),
        np.array([event.volts for event in battery], np.float32),
        any(event.low for event in battery),
    )
