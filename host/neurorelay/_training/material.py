"""A signal file or a raw recording, as the counts that an ideal front end would make of it."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError
from ..chips.base import Chip
from ..chips.settings import resolve
from ..recording import Recording
from ..recording.logfile import SUFFIX
from ..recording.windows import stretches_of
from ..signals import Signal, load_signal, playback

_MAX_VALUES = 1 << 24  # of a longer signal, excerpts are taken
_EXCERPTS = 32
_WIDEST_RANGE = -16_000, 16_000  # its span still fits an int16
_HIGHPASS = "highpass_hz"


@dataclass
class Material:
    stretches: list[NDArray[np.int16]]
    """Each is unbroken, (samples, signals), at the chip's rate. They are in the order of time."""
    unfiltered: list[NDArray[np.int16]]
    """The same before any high-pass, which would hide that the source had been clipped."""
    range_uv: tuple[float, float]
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
    wiring = _Wiring(chip, [channel % width for channel in chip.channels], 0)
    source = playback(signal, chip.rate_hz, max(wiring.columns) + 1)
    length = int(len(signal.samples_uv) * chip.rate_hz / signal.rate_hz)
    spans, notes = _excerpts([(0, length)], _MAX_VALUES // len(wiring.columns))
    pieces = (source.read(a, b - a)[:, wiring.columns] for a, b in spans)
    labels = [f" ({label})" * (label != f"ch{at}") for at, label in enumerate(signal.labels)]
    names = [f"{at}{labels[at] if labels else ''}" for at in wiring.columns]
    return wiring.material(pieces, names, signal.rate_hz, [*signal.notes, *notes])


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
    rate_hz = rate_hz or recording.rate_hz
    highpass_hz = recording.settings.get(_HIGHPASS, 0) * rate_hz / recording.rate_hz
    wiring = _Wiring(chip, columns, highpass_hz)
    edges = [0, *(edge for gap in recording.gaps for edge in (gap.start, gap.stop))]
    whole = list(zip(edges[::2], [*edges[1::2], recording.samples], strict=True))
    most = int(_MAX_VALUES / len(wiring.columns) * min(1, rate_hz / chip.rate_hz))
    spans, more_notes = _excerpts(whole, most)
    pieces = (
        _resampled(uv, rate_hz, chip.rate_hz) for uv in _unbroken(recording, spans, wiring.columns)
    )
    names = [str(ids[at]) for at in wiring.columns]
    return wiring.material(pieces, names, rate_hz, notes + more_notes)


def _resampled(uv: NDArray[np.float32], from_hz: float, to_hz: float) -> NDArray[np.float32]:
    return playback(Signal(uv, from_hz), to_hz, uv.shape[1]).read(0, int(len(uv) * to_hz / from_hz))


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

    def __init__(
        self, chip: Chip, inputs: list[int | None] | list[int], source_highpass_hz: float
    ) -> None:
        pairs = list(zip(inputs, chip.uv_per_count, strict=True))
        signals = list(dict.fromkeys((at, scale) for at, scale in pairs if at is not None))
        self.columns = [at for at, _ in signals]
        """Of the input, for each signal."""
        self.sources = [None if at is None else signals.index((at, scale)) for at, scale in pairs]
        self._uv_per_count = np.array([scale for _, scale in signals])
        self._range = chip.count_range
        self._rate_hz = chip.rate_hz
        self._highpass_hz = _added_highpass_hz(chip, source_highpass_hz)

    def material(
        self,
        pieces: Iterable[NDArray[np.float32]],
        names: list[str],
        rate_hz: float,
        notes: list[str],
    ) -> Material:
        stretches, unfiltered, low_uv, high_uv = [], [], np.inf, -np.inf
        for uv in filter(len, pieces):
            low_uv, high_uv = min(low_uv, float(uv.min())), max(high_uv, float(uv.max()))
            if self._highpass_hz:
                unfiltered.append(self._counts(uv, _WIDEST_RANGE))
            stretches.append(self._counts(self._filtered(uv), self._range))
        if self._highpass_hz:
            note = f"the chip's high-pass of {self._highpass_hz:g} Hz was applied to the signal"
            notes = [*notes, f"{note}, so the model and its SNDR are of what passes"]
        return Material(
            stretches,
            unfiltered or stretches,
            (low_uv, high_uv),
            self.sources,
            names,
            rate_hz,
            notes,
        )

    def _filtered(self, uv: NDArray) -> NDArray:
        """As the emulated front end's high-pass: of first order, and settled at the start."""
        if not self._highpass_hz:
            return uv
        from scipy import signal

        sections = signal.butter(1, self._highpass_hz, "high", fs=self._rate_hz, output="sos")
        return np.asarray(signal.sosfilt(sections, uv - uv[0], axis=0))

    def _counts(self, uv: NDArray, within: tuple[int, int]) -> NDArray[np.int16]:
        counts = uv / self._uv_per_count
        return np.clip(np.rint(counts, out=counts), *within, out=counts).astype(np.int16)


def _added_highpass_hz(chip: Chip, source_hz: float) -> float:
    """The chip's corner where it is set above its default and the source's, and otherwise 0."""
    if _HIGHPASS not in chip.settings:
        return 0
    chosen_hz: float = chip.settings[_HIGHPASS]
    default_hz = resolve(chip.name, chip.setting_table, {})[_HIGHPASS]
    return chosen_hz if chosen_hz > max(default_hz, source_hz) else 0
