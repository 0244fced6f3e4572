"""A signal file or a raw recording, as the counts that an ideal front end would make of it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError
from ..chips.base import Chip
from ..recording import Recording
from ..recording.logfile import SUFFIX
from ..recording.windows import stretches_of
from ..signals import Signal, load_signal, playback

_MAX_VALUES = 1 << 24  # of a longer signal, excerpts are taken
_EXCERPTS = 32


@dataclass
class Material:
    stretches: list[NDArray[np.int16]]
    """Each is unbroken, (samples, signals), at the chip's rate. They are in the order of time."""
    sources: list[int | None]
    """The signal that plays on each of the chip's columns."""
    names: list[str]
    rate_hz: float
    """Before any resampling."""
    notes: list[str]


def load_material(
    path: str | os.PathLike[str], chip: Chip, rate_hz: float | None, uv_per_unit: float | None
) -> Material:
    if Path(path).is_dir() or Path(path).suffix.lower() == SUFFIX:
        if uv_per_unit is not None:
            raise SettingError("a recording is in microvolts already; leave --signal-scale out")
        if rate_hz is not None and not 0 < rate_hz < np.inf:
            raise SettingError(f"--signal-rate must be a positive number of Hz, not {rate_hz:g}")
        return _from_recording(Recording(path), chip, rate_hz)
    return _from_file(load_signal(path, rate_hz, uv_per_unit), chip)


def _from_file(signal: Signal, chip: Chip) -> Material:
    width = signal.samples_uv.shape[1]
    wiring = _Wiring(chip, [channel % width for channel in chip.channels])
    source = playback(signal, chip.rate_hz, max(wiring.columns) + 1)
    length = int(len(signal.samples_uv) * chip.rate_hz / signal.rate_hz)
    spans, notes = _excerpts([(0, length)], _MAX_VALUES // len(wiring.columns))
    stretches = [wiring.counts(source.read(a, b - a)[:, wiring.columns]) for a, b in spans]
    labels = [f" ({label})" * (label != f"ch{at}") for at, label in enumerate(signal.labels)]
    names = [f"{at}{labels[at] if labels else ''}" for at in wiring.columns]
    return Material(stretches, wiring.sources, names, signal.rate_hz, [*signal.notes, *notes])


def _from_recording(recording: Recording, chip: Chip, rate_hz: float | None) -> Material:
    ids, estimated = recording.channel_ids, recording.recovered_channel_ids
    raw = {channel: at for at, channel in enumerate(ids) if channel not in estimated}
    if not raw:
        raise SettingError(
            f"{recording.path} holds a recovered waveform, which lacks what is to be learned; "
            "record one uncompressed, and train on that"
        )
    notes, columns = [], [raw.get(channel) for channel in chip.channels]
    if not raw.keys() & chip.channels:
        columns = [list(raw.values())[at % len(raw)] for at in range(len(columns))]
    elif None in columns:
        missing = ", ".join(str(channel) for channel in chip.channels if channel not in raw)
        notes.append(f"the recording lacks raw channels {missing}, which go by the others")
    wiring, rate_hz = _Wiring(chip, columns), rate_hz or recording.rate_hz
    edges = [0, *(edge for gap in recording.gaps for edge in (gap.start, gap.stop))]
    whole = list(zip(edges[::2], [*edges[1::2], recording.samples], strict=True))
    most = int(_MAX_VALUES / len(wiring.columns) * min(1, rate_hz / chip.rate_hz))
    spans, more_notes = _excerpts(whole, most)
    stretches = []
    for uv in _unbroken(recording, spans, wiring.columns):
        source = playback(Signal(uv, rate_hz), chip.rate_hz, uv.shape[1])
        stretches.append(wiring.counts(source.read(0, int(len(uv) * chip.rate_hz / rate_hz))))
    names = [str(ids[at]) for at in wiring.columns]
    return Material(stretches, wiring.sources, names, rate_hz, notes + more_notes)


def _unbroken(
    recording: Recording, spans: list[tuple[int, int]], columns: list[int]
) -> Iterator[NDArray[np.float32]]:
    """A read may bring damage to light, which `gaps` did not have."""
    for span in spans:
        uv = recording.read(*span, columns)
        yield from (uv[a:b] for a, b in stretches_of(~np.isnan(uv[:, 0])) if b - a > 1)


def _excerpts(spans: list[tuple[int, int]], most: int) -> tuple[list[tuple[int, int]], list[str]]:
    """Up to `most` samples of these spans, spread evenly over them."""
    total = sum(stop - start for start, stop in spans)
    if total <= most:
        return spans, []
    found, passed = [], 0
    period, length = total // _EXCERPTS, most // _EXCERPTS
    for start, stop in spans:
        # `at` counts samples with the gaps closed up.
        for at in range(passed // period * period, passed + stop - start, period):
            first, last = start + at - passed, start + at + length - passed
            if max(first, start) < min(last, stop):
                found.append((max(first, start), min(last, stop)))
        passed += stop - start
    return found, [f"the signal is long, so {most / total:.1%} of it is used, evenly spread"]


class _Wiring:
    """Columns of the chip that have the same input and the same gain share a signal."""

    def __init__(self, chip: Chip, inputs: list[int | None] | list[int]) -> None:
        pairs = list(zip(inputs, chip.uv_per_count, strict=True))
        signals = list(dict.fromkeys((at, scale) for at, scale in pairs if at is not None))
        self.columns = [at for at, _ in signals]
        """Of the input, for each signal."""
        self.sources = [None if at is None else signals.index((at, scale)) for at, scale in pairs]
        self._uv_per_count = np.array([scale for _, scale in signals])
        self._range = chip.count_range

    def counts(self, uv: NDArray[np.float32]) -> NDArray[np.int16]:
        counts = uv / self._uv_per_count
        return np.clip(np.rint(counts, out=counts), *self._range, out=counts).astype(np.int16)
