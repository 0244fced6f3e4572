"""A recording as users see it: samples by index, read when they are asked for."""

import operator
import warnings
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.packets import encode_block

from .._errors import NeurorelayWarning, RecordingError
from .._files import PathLike
from ..chips._spikes import Spikes, joined
from ..chips.trained import Trained
from ._pulses import Pulses
from ._spikes import spike_pieces, spike_totals
from .clock_fit import ClockPair, clock_pair
from .corruption import corrupt_spans
from .decisions import load_decisions, load_rules
from .events import KINDS, Event, event_facts, load_events
from .index import RunKey, StoredEvent
from .log import FULL_SCAN_BYTES, Log
from .logfile import LogFile, StalePieceError, as_block
from .preview import Preview, whole_counts
from .series import Series
from .stored_chip import stored_chip
from .timeline import RESET, Gap, Segment, Timeline
from .times import SampleTimes, Times
from .windows import Frames, Measurements, read_uv

_LONG_GAP_FRAMES = 1 << 12
_Decoder = Callable[[NDArray[np.uint8], NDArray[Any]], None]


class RangeError(RecordingError, IndexError, ValueError):
    """The recording has no such sample or channel."""


class Recording:
    """A recording's folder, or one of its log files. Made by `neurorelay.open`."""

    def __init__(self, path: PathLike, *, check: bool = False) -> None:
        """`check` scans it all, whatever its size."""
        self._log = Log(path, check)
        self._closed = False
        self._events: list[Event] | None = None
        self._pulses: Pulses | None = None
        self._times: SampleTimes | None = None
        self._description = next(iter(self._log.descriptions().values()))
        self._chip = stored_chip(self._log, self._description)
        self._window = self._chip.samples_per_frame
        self._rebuild()

    @property
    def path(self) -> Path:
        return self._log.path

    @property
    def chip(self) -> str:
        return self._chip.name

    @property
    def settings(self) -> dict[str, Any]:
        """The chip's settings, in physical units."""
        return deepcopy(self._chip.settings)

    @property
    def channels(self) -> int:
        return len(self._chip.channels)

    @property
    def channel_ids(self) -> list[int]:
        """The chip's channel number for each column."""
        return self._chip.channels

    @property
    def rate_hz(self) -> float:
        return self._chip.rate_hz

    @property
    def samples(self) -> int:
        """Samples a channel, gaps included."""
        return self._samples

    @property
    def duration_s(self) -> float:
        return self.samples / self.rate_hz

    @property
    def lost_samples(self) -> int:
        return sum(gap.stop - gap.start for gap in self._gaps)

    @property
    def gaps(self) -> list[Gap]:
        """Sorted and disjoint."""
        return list(self._gaps)

    @property
    def events(self) -> list[Event]:
        """Input edges, triggers, stimulation, marks, battery readings and detections, in order."""
        pulses = self._stimulation().events()
        return sorted(self._logged_events() + pulses, key=lambda event: event.sample)

    def _stimulation(self) -> Pulses:
        self._pulses = self._pulses or Pulses(self)
        return self._pulses

    def _logged_events(self) -> list[Event]:
        if self._events is None:
            self._events = load_events(self._log, self.samples, self._locate, self._window)
        return list(self._events)

    @property
    def preview(self) -> Preview | None:
        """What came live, where that was not all of the data; otherwise None."""
        return Preview(self) if any(self._timeline.previews.values()) else None

    @property
    def uv_per_count(self) -> list[float]:
        return self._chip.uv_per_count

    @property
    def recovered(self) -> bool:
        """Whether any channel is an estimate, made from a compressing chip's measurements."""
        return any(self._chip.recovered)

    @property
    def recovered_channel_ids(self) -> list[int]:
        flags = self._chip.recovered
        return [channel for channel, flag in zip(self.channel_ids, flags, strict=True) if flag]

    @property
    def has_spikes(self) -> bool:
        """Whether the chip sent the spikes that it detected, in place of samples."""
        return self._chip.sends_spikes

    @property
    def model(self) -> Trained | None:
        """The trained model that it was recorded with. Its `save` writes it as a file again."""
        return self._chip.trained

    @property
    def start_time(self) -> datetime | None:
        """The time of sample 0, with the UTC offset of where it was recorded; None if unknown."""
        return self._description.start_time

    @property
    def emulated(self) -> bool:
        return self._description.emulator is not None

    @property
    def complete(self) -> bool:
        """Whether the recorder closed it in order: not while it grows, nor after a crash."""
        return self._log.ending is not None

    def read(
        self, start: int = 0, stop: int | None = None, channels: Iterable[int] | slice | None = None
    ) -> NDArray[np.float32]:
        """Microvolts as (samples, channels), NaN in gaps. `channels` picks columns, from 0.

        A compressed channel comes as its recovered waveform, the same however reads are cut.
        """
        if self._window > 1 or self.recovered:
            return self._read_windows(start, stop, channels)
        return self._read(start, stop, channels, self._chip.decode_uv, np.float32(np.nan))

    def read_counts(
        self, start: int = 0, stop: int | None = None, channels: Iterable[int] | slice | None = None
    ) -> NDArray[np.int16]:
        """As `read`, in the chip's signed counts, with 0 in gaps."""
        channels = None if channels is None else self._columns(channels)
        flags = self._chip.recovered
        if any(flags if channels is None else (flags[column] for column in channels)):
            raise RecordingError(
                f"the recovered channels of {self.path} have no counts; use read for their "
                "waveform, or read_measurements for what the chip sent"
            )

        def decode(frames: NDArray[np.uint8], out: NDArray[np.int16]) -> None:
            out[:] = self._chip.decode(frames)

        return self._read(start, stop, channels, decode, np.int16(0))

    def read_measurements(
        self, start: int = 0, stop: int | None = None, channels: Iterable[int] | slice | None = None
    ) -> Measurements:
        """What the chip sent for each window that holds any of these samples.

        `channels` picks columns, as for `read`. Left out: all that are recovered.
        """
        self._check_open()
        start, stop = self._span(start, stop)
        held = np.flatnonzero(self._chip.recovered).tolist()
        columns = held if channels is None else self._columns(channels)
        if not held or not set(columns) <= set(held):
            raise RecordingError(
                f"{self.path} has no measurements of channels that were sent raw; use read for them"
            )
        first = start // self._window
        last = -(-stop // self._window) if start < stop else first
        blank = Frames.absent(1, self._chip.capture.frame_bytes).data
        shape = (last - first, len(columns), self._chip.measurements(blank).shape[2])
        values, present = np.zeros(shape, np.int32), np.zeros(last - first, np.bool_)
        picked = [held.index(column) for column in columns]
        for frame, frames in self._frames(first, last):
            rows = slice(frame - first, frame - first + len(frames))
            values[rows], present[rows] = self._chip.measurements(frames)[:, picked], True
        ids = [self.channel_ids[column] for column in columns]
        return Measurements(values, present, first * self._window, self._window, ids)

    def spikes(self, start: int = 0, stop: int | None = None) -> Spikes:
        """The spikes that the chip detected with their peaks in these samples.

        Memory goes with their number, and the results of adjoining spans add up to the whole.
        """
        self._check_open()
        if not self.has_spikes:
            raise RecordingError(
                f"{self.path} holds samples, not a chip's spikes; find them with "
                "`neurorelay.analysis.detect_spikes`"
            )
        return joined(list(self._spike_pieces(start, stop)))

    def _spike_pieces(self, start: int = 0, stop: int | None = None) -> Iterator[Spikes]:
        """The inside of a long gap is passed over, since it may be of any length."""
        start, stop = self._span(start, stop)
        reach = (self._chip.context_frames + 1) * self._window
        for gap in self._gaps:
            first, last = max(start, gap.start + reach), min(stop, gap.stop - reach)
            if last - first > _LONG_GAP_FRAMES * self._window:
                yield from spike_pieces(self._chip, self._fetch, start, first)
                start = last
        yield from spike_pieces(self._chip, self._fetch, start, stop)

    def _spike_totals(self) -> dict[str, int] | None:
        """None where counting would mean reading a long recording."""
        is_long = sum(file.size for file in self._log.files) > FULL_SCAN_BYTES
        return None if is_long else spike_totals(self._spike_pieces())

    @property
    def rules(self) -> dict[str, dict[str, Any]]:
        """The settings of each closed-loop rule that ran, by its name."""
        return load_rules(self._log)

    def decisions(
        self, rule: str | None = None, start: int = 0, stop: int | None = None
    ) -> NDArray[np.void]:
        """A rule's decisions in these samples: columns `sample`, `outcome`, `value`, `age_s`."""
        self._check_open()
        return load_decisions(self._log, rule, *self._span(start, stop), self._window)

    def times(self, start: int = 0, stop: int | None = None) -> Times:
        """Each sample's UTC, and a bound on its error. This reads no samples."""
        self._check_open()
        return self._sample_times().times(*self._span(start, stop))

    def to_spikeinterface(self, *, config: PathLike | None = None) -> Any:
        """A lazy SpikeInterface recording, with 0 in gaps. `config` is as for an export."""
        from ._lazy import Source, adapter, described

        electrodes = described(self, config).stored().get("electrodes", {})
        made = adapter("spikeinterface").NeurorelayRecording(*Source.identify(self), electrodes)
        made._warn()
        return made

    def to_mne(self, *, config: PathLike | None = None) -> Any:
        """A lazy MNE Raw, with 0 in gaps, and gaps and events as annotations."""
        from ._lazy import Source, adapter, described

        chosen = described(self, config)
        return adapter("mne").RawNeurorelay(Source(*Source.identify(self)), chosen)

    def info(self) -> dict[str, Any]:
        """A summary in plain JSON values."""
        description, ending = self._description, self._log.ending
        pulses, events = self._stimulation(), self._logged_events()
        kinds = Counter(event.kind for event in events) + pulses.counts()
        return {
            "path": str(self.path),
            "id": f"{self._log.recording:016x}",
            "chip": self.chip,
            **({"own_chip": description.own_chip} if description.own_chip else {}),
            "channels": self.channels,
            "channel_ids": self.channel_ids,
            "rate_hz": self.rate_hz,
            "samples": self.samples,
            "duration_s": self.duration_s,
            "lost_samples": self.lost_samples,
            "gaps": list(self._gap_facts()),
            "events": dict.fromkeys(KINDS, 0) | kinds,
            **pulses.facts(),
            "missed_input_changes": sum(event.missed for event in events),
            **event_facts(events),
            **self._sample_times().facts(),
            "preview": preview.info() if (preview := self.preview) else None,
            "uv_per_count": self.uv_per_count,
            "settings": self.settings,
            "samples_per_frame": self._window,
            "recovered": self.recovered,
            "recovered_channel_ids": self.recovered_channel_ids,
            "recovery": self._chip.recovery if self.recovered else None,
            **({"spikes": self._spike_totals()} if self.has_spikes else {}),
            "model": self.model and self.model.summary(),
            "start_time": self.start_time and self.start_time.isoformat(),
            "time_zone": description.time_zone,
            "board": dict(description.board),
            "firmware": description.board.get("firmware"),
            "host_version": description.host_version,
            "emulated": self.emulated,
            "emulator": deepcopy(description.emulator),
            "complete": self.complete,
            "checked": self._log.is_checked,
            "end_reason": ending.reason if ending else None,
            "runs": len(self._log.descriptions()),
            "files": len(self._log.files),
            "bytes": sum(file.size for file in self._log.files),
        }

    def refresh(self) -> None:
        """Take in what has been recorded since it was opened or last refreshed."""
        self._check_open()
        if self._log.update():
            self._rebuild()

    def close(self) -> None:
        """Refuse further reads. No file is held open between reads, so this is optional."""
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"<Recording {self.path}: {self.chip}, {self.channels} channels at {self.rate_hz:g} "
            f"Hz, {self.duration_s:g} s, {len(self._gaps)} gaps>"
        )

    def _gap_facts(self) -> Iterator[dict[str, Any]]:
        """Why a board restarted is told by the run that follows the gap."""
        runs = list(self._log.descriptions().values())
        for gap in self._gaps:
            facts = asdict(gap)
            if gap.cause == RESET:
                at = bisect_left(runs, gap.stop, key=lambda run: run.first_sample * self._window)
                same_boot = 0 < at < len(runs) and runs[at].boot == runs[at - 1].boot
                board = {} if at == len(runs) or same_boot else runs[at].board
                facts |= {key: board.get(key) or None for key in ("reset_cause", "reset_detail")}
            yield facts

    def _clock_pairs(self) -> Iterator[ClockPair]:
        """Every CLOCK event, in the order stored. This reads the whole recording."""
        for file in self._log.files:
            for block in filter(None, map(as_block, file.packets())):
                if block.recording == self._log.recording and (pair := clock_pair(block)):
                    yield pair

    def _sample_times(self) -> SampleTimes:
        self._times = self._times or SampleTimes(self._log, self._chip, self.samples)
        return self._times

    def _locate(self, first_frame: int, events: list[StoredEvent]) -> list[int]:
        if self._window == 1 or not events:
            return [first_frame + event.frame for event in events]
        frames, times_us = np.array([event[:2] for event in events], np.float64).T
        samples: list[int] = self._sample_times().samples_at(first_frame, frames, times_us).tolist()
        return samples

    def _rebuild(self) -> None:
        first = self._description
        runs = list(self._log.descriptions().values())
        for run in runs:
            if run.kind != first.kind:
                raise RecordingError(
                    f"{self.path} changes chip or settings in run {run.run}, which this version "
                    "cannot read as one recording; upgrade neurorelay"
                )
            if run.spare_samples >= self._window:
                raise RecordingError(
                    f"{self.path} has a run description that cannot be right (its spare_samples); "
                    "open it with the software that wrote it"
                )
        self._timeline = Timeline(self._log, self._chip.capture.frame_bytes, self._corrupt())
        self._events = self._pulses = self._times = None
        samples = self._timeline.samples * self._window
        self._samples = min(samples, runs[-1].duration_samples(self._window) or samples)
        self._gaps = [self._in_samples(gap) for gap in self._timeline.gaps]

    def _in_samples(self, gap: Gap) -> Gap:
        window = self._window
        stop, bound = min(gap.stop * window, self._samples), gap.bound and gap.bound * window
        return replace(gap, start=gap.start * window, stop=stop, bound=bound)

    def _corrupt(self) -> Iterator[tuple[int, int]]:
        """The log names its corrupt frames, but damage may have taken such a note away."""
        if not self._chip.drops_bad_frames:
            return
        runs = self._log.descriptions()
        for file in self._log.files:
            # The end of a growing file may be half a packet, and no frames follow that.
            if any(each.offset + each.length < file.size for each in file.damage):
                for packet in file.packets():
                    if (block := as_block(packet)) and (run := runs.get(RunKey(*block[:3]))):
                        series = Series(block, [memoryview(encode_block(block))])
                        for start, stop in corrupt_spans(self._chip, series):
                            yield run.first_sample + start, run.first_sample + stop

    def _check_open(self) -> None:
        if self._closed:
            raise RecordingError(f"{self.path} has been closed; open it again")

    def _span(self, start: int, stop: int | None) -> tuple[int, int]:
        try:
            start = operator.index(start)
            stop = self.samples if stop is None else operator.index(stop)
        except TypeError:
            raise TypeError(
                "start and stop are sample indices; for seconds use round(seconds * rate_hz)"
            ) from None
        if not 0 <= start <= min(stop, self.samples):
            raise RangeError(
                f"cannot read samples {start} to {stop} of {self.path}; give a start from 0 to "
                f"{self.samples}, and a stop that is not before it"
            )
        return start, min(stop, self.samples)

    def _columns(self, channels: Iterable[int] | slice) -> list[int]:
        if isinstance(channels, slice):
            return list(range(self.channels)[channels])
        given = list(channels) if isinstance(channels, Iterable) else [channels]
        for column in given:
            whole = isinstance(column, int | np.integer) and not isinstance(column, bool)
            if not whole or not 0 <= column < self.channels:
                raise RangeError(
                    f"{self.path} has no column {column!r}; give positions in channel_ids, "
                    f"from 0 to {self.channels - 1}"
                )
        return [int(column) for column in given]

    def _read_windows(
        self, start: int, stop: int | None, channels: Iterable[int] | slice | None
    ) -> NDArray[np.float32]:
        self._check_open()
        start, stop = self._span(start, stop)
        columns = None if channels is None else self._columns(channels)
        out = np.empty((stop - start, self.channels if columns is None else len(columns)), "f4")
        for sample, uv in read_uv(self._chip, self._fetch, start, stop):
            at = sample - start
            out[at : at + len(uv)] = uv if columns is None else uv[:, columns]
        return out

    def _fetch(self, first: int, stop: int) -> Frames:
        found = Frames.absent(stop - first, self._chip.capture.frame_bytes)
        for frame, frames in self._frames(max(first, 0), min(stop, self._timeline.samples)):
            found.put(frame - first, frames)
        return found

    def _read(
        self,
        start: int,
        stop: int | None,
        channels: Iterable[int] | slice | None,
        decode: _Decoder,
        missing: np.generic,
    ) -> NDArray[Any]:
        self._check_open()
        start, stop = self._span(start, stop)
        columns = None if channels is None else self._columns(channels)
        width = self.channels if columns is None else len(columns)
        window = self._window
        first, last = start // window, -(-stop // window)
        out = np.empty(((last - first) * window, width), missing.dtype)
        filled = 0
        scale = np.asarray(self.uv_per_count, np.float32) if out.dtype.kind == "f" else np.int16(1)
        for frame, frames in self._frames(first, last, with_previews=True):
            at = (frame - first) * window
            out[filled:at] = missing
            filled = at + len(frames) * window
            if frames.dtype == np.int16:
                out[at:filled] = (frames * scale)[:, slice(None) if columns is None else columns]
            elif columns is None:
                decode(frames, out[at:filled])
            else:
                every = np.empty((filled - at, self.channels), missing.dtype)
                decode(frames, every)
                out[at:filled] = every[:, columns]
        out[filled:] = missing
        return out[start - first * window : stop - first * window]

    def _frames(
        self, start: int, stop: int, with_previews: bool = False
    ) -> Iterator[tuple[int, NDArray[Any]]]:
        """The intact frames from `start` to `stop`, a piece at a time, each with its index.

        What came as a whole preview has no frames, and is given as int16 counts if it is wanted.
        """
        rescanned: set[LogFile] = set()
        while start < stop:
            for segment in self._timeline.segments_in(start, stop):
                first, last = max(start, segment.start), min(stop, segment.stop)
                if not (segment.piece.frame_bytes or with_previews):
                    continue
                try:
                    data = self._stored(segment, first, last)
                except StalePieceError:
                    self._recover(segment.file, rescanned)
                    break
                yield first, data
                start = last
            else:
                return

    def _stored(self, segment: Segment, start: int, stop: int) -> NDArray[Any]:
        base, piece = segment.first_sample, segment.piece
        if not piece.frame_bytes:
            return whole_counts(segment, start, stop, self.channels)
        data = segment.file.read_frames(segment.key, piece, start - base, stop - base)
        return np.frombuffer(data, np.uint8).reshape(-1, piece.frame_bytes)

    def _recover(self, file: LogFile, rescanned: set[LogFile]) -> None:
        """Damage has come to light: scan its file, so that `gaps` has all of that file's."""
        if file in rescanned:
            raise RecordingError(
                f"{file.path} reads differently each time; check the disk, and work on a copy"
            )
        rescanned.add(file)
        lost_before = self.lost_samples
        file.rescan()
        self._rebuild()
        warnings.warn(
            f"{file.path} is damaged: {self.lost_samples - lost_before} more samples are missing "
            "and are now in `gaps`; run `neurorelay verify` for details",
            NeurorelayWarning,
            stacklevel=5,
        )
