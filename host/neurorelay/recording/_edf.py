"""Write a recording as EDF+, a few records at a time.

The libraries that write EDF either hold the whole signal in memory or cut annotations short.
"""

import re
from collections.abc import Callable, Iterator
from datetime import datetime
from fractions import Fraction
from functools import cache
from itertools import chain, compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._errors import RecordingError
from . import _edf_header as header
from ._annotations import SKIP, Annotation, annotations
from ._edf_header import Record, Scale, seconds_text
from ._excerpt import EMULATED, Excerpt
from .config import Config

_PIECE_VALUES = 1 << 21
_TEXT_BYTES = 500  # EDFlib keeps 512
_SPARE_BYTES = 64  # so that a few events in one record can all be written in it
_CONTROLS = re.compile(r"[\x00-\x1f\x7f]")  # three of these are the annotations' own punctuation


def write(
    excerpt: Excerpt, path: Path, config: Config, progress: Callable[[int, int], object]
) -> list[str]:
    """Write into the empty file at `path`, and return what the user should know of the result."""
    chip = excerpt.recording._chip
    rate_hz = Fraction(chip.capture.bit_rate_hz * chip.samples_per_frame, chip.capture.frame_bits)
    record = header.choose_record(rate_hz, excerpt.channels, excerpt.samples)
    records = -(-excerpt.samples // record.samples)
    if records > header.MOST_RECORDS:
        raise RecordingError("EDF cannot count so many records; export a part, with --stop")
    start = excerpt.start_time
    start = start if start and start.year in header.YEARS else None
    subject = header.subject_that_does_not_fit(config)
    digitiser, track = _Digitiser(excerpt), _Track(excerpt, start, record, records, subject)
    wanted = excerpt.labels(config)
    labels = header.labels_that_fit(wanted, excerpt.channel_ids)
    step = max(1, _PIECE_VALUES // (record.samples * excerpt.channels + track.size))
    with path.open("wb") as file:
        file.write(header.file_fields(excerpt, config, start, record, records))
        file.write(header.signal_fields(excerpt, labels, digitiser.scales, record, track.size))
        texts = track.by_record()
        for first in range(0, records, step):
            progress(first * record.samples, excerpt.samples)
            count = min(step, records - first)
            values = digitiser.read(first * record.samples, count * record.samples)
            for each in values.reshape(count, record.samples, -1):
                file.write(each.T.tobytes() + next(texts))
    progress(excerpt.samples, excerpt.samples)
    notes = digitiser.notes() + _time_notes(excerpt, start, record, rate_hz)
    if subject:
        notes.append(f"EDF's header cannot spell the subject {subject!r}, so an annotation does")
    if changed := [(old, new) for old, new in zip(wanted, labels, strict=True) if old != new]:
        old, new = changed[0]
        notes.append(f"EDF labels hold 16 ASCII characters, so {old!r} became {new!r}")
        notes[-1] += f", and {len(changed) - 1} more changed" * (len(changed) > 1)
    return notes


class _Digitiser:
    """Counts stay as they are, and estimates are rounded to a small part of one."""

    def __init__(self, excerpt: Excerpt) -> None:
        self._excerpt, self._clipped = excerpt, 0
        count_range = excerpt.recording._chip.count_range

        @cache
        def scale(uv_per_count: float, recovered: bool) -> Scale:
            choose = header.scale_of_estimates if recovered else header.scale_of_counts
            return choose(uv_per_count, count_range)

        self.scales = list(map(scale, excerpt.uv_per_count, excerpt.recovered))
        steps_uv = [each.step_uv for each in self.scales]
        self._steps_uv = np.where(excerpt.recovered, steps_uv, excerpt.uv_per_count)
        self._low, self._high = np.array([each.digital for each in self.scales], np.int16).T

    def read(self, start: int, count: int) -> NDArray[np.int16]:
        """With 0 in gaps and past the end."""
        excerpt = self._excerpt
        if any(excerpt.recovered):
            values = np.rint(np.nan_to_num(excerpt.read(start, start + count)) / self._steps_uv)
        else:
            values = excerpt.read_counts(start, start + count)
        out = np.zeros((count, excerpt.channels), "<i2")
        out[: len(values)] = values.clip(self._low, self._high)
        self._clipped += int(np.count_nonzero(out[: len(values)] != values))
        return out

    def notes(self) -> list[str]:
        excerpt, notes = self._excerpt, []
        if steps_uv := list(compress(self._steps_uv, excerpt.recovered)):
            sent = "spike times and features" if excerpt.recording.has_spikes else "measurements"
            notes.append(
                f"the EDF file holds the recovered waveform in steps of {max(steps_uv):.2g} µV, "
                f"without the chip's {sent}; NWB keeps those"
            )
        channels = zip(self.scales, excerpt.uv_per_count, excerpt.recovered, strict=True)
        errors = [(s.error_uv(uv), uv) for s, uv, recovered in channels if not recovered]
        if errors_uv := [error_uv for error_uv, uv in errors if error_uv > 0.01 * uv]:
            notes.append(
                "the counts are exact, but EDF's eight characters give their scale only to within "
                f"{max(errors_uv):.2g} µV; NWB keeps it exactly"
            )
        if self._clipped:
            notes.append(
                f"{self._clipped} values lie beyond the EDF file's range and were clipped; "
                "NWB keeps them"
            )
        return notes


class _Track:
    """The annotation signal, which has the same size in every record.

    An annotation carries its own time, so a burst spreads over the records around it. Their size
    then follows from the mean load and not from the peak.
    """

    def __init__(
        self, excerpt: Excerpt, start: datetime | None, record: Record, records: int, subject: str
    ) -> None:
        self._subject = subject
        self._excerpt, self._start, self._record, self._records = excerpt, start, record, records
        self._origin_us = start.microsecond if start else 0  # the header has whole seconds
        self._total = longest = 0
        for _, entry in self._entries():
            self._total, longest = self._total + len(entry), max(longest, len(entry))
        self._share = max(-(-self._total // records), _SPARE_BYTES)
        stamp_bytes = len(str(records * record.duration_us // 1_000_000 + 1)) + 11
        self.size = (stamp_bytes + self._share + longest + 1) // 2 * 2

    def by_record(self) -> Iterator[bytes]:
        entries, left = self._entries(), self._total
        waiting = next(entries, None)
        for number in range(self._records):
            time_us = self._origin_us + number * self._record.duration_us
            text = f"+{seconds_text(time_us)}\x14\x14\0".encode()
            later_room = (self._records - 1 - number) * self._share
            while waiting and len(text) + len(waiting[1]) <= self.size:
                if waiting[0] > number and left <= later_room:
                    break
                text, left = text + waiting[1], left - len(waiting[1])
                waiting = next(entries, None)
            yield text.ljust(self.size, b"\0")

    def _entries(self) -> Iterator[tuple[int, bytes]]:
        """Each with the record that it belongs in."""
        excerpt = self._excerpt
        padding = self._records * self._record.samples - excerpt.samples
        end = [Annotation(excerpt.samples, padding, f"{SKIP} padding")] * (padding > 0)
        for sample, samples, text in chain(self._remarks(), annotations(excerpt), end):
            first_us, stop_us = self._time_us(sample), self._time_us(sample + samples)
            span = f"\x15{seconds_text(stop_us - first_us)}" if samples else ""
            words = _CONTROLS.sub(" ", text).encode()[:_TEXT_BYTES].decode(errors="ignore")
            entry = f"+{seconds_text(first_us)}{span}\x14{words}\x14\0"
            yield sample // self._record.samples, entry.encode()

    def _remarks(self) -> list[Annotation]:
        """What the header has no field for."""
        when = f"Start {self._start.isoformat()}" if self._start else "START TIME UNKNOWN"
        texts = [EMULATED] * self._excerpt.recording.emulated + [when]
        if self._subject:
            texts.append(f"Subject {self._subject}")
        if self._excerpt.start:
            texts.append(f"An excerpt, from sample {self._excerpt.start} of the recording")
        return [Annotation(0, 0, text) for text in texts]

    def _time_us(self, sample: int) -> int:
        return self._origin_us + round(sample * self._record.duration_us / self._record.samples)


def _time_notes(
    excerpt: Excerpt, start: datetime | None, record: Record, rate_hz: Fraction
) -> list[str]:
    notes = []
    if not start:
        notes.append(
            "the start time is unknown, or outside EDF's years; the file says so, and has 1985 in "
            "its place"
        )
    written_hz = Fraction(record.samples * 1_000_000, record.duration_us)
    if written_hz != rate_hz:
        notes.append(f"EDF cannot hold {float(rate_hz)} S/s, and has {float(written_hz)} S/s")
    ends = np.array([excerpt.start, excerpt.stop - 1])
    seconds, bounds_s = excerpt.recording._sample_times().seconds(ends)
    late_s = seconds[1] - seconds[0] - (excerpt.samples - 1) / excerpt.rate_hz
    if abs(late_s) > max(bounds_s.sum(), 1 / excerpt.rate_hz):
        notes.append(
            f"EDF has the chip's nominal rate, by which its last sample is {abs(late_s) * 1e3:.1f} "
            "ms from its true time; NWB keeps the true times"
        )
    return notes
