"""What a seizure detector is trained on: annotated signals, as the chip would convert them."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import NeurorelayWarning, SettingError
from ..analysis.walsh import WINDOW_SAMPLES
from ..recording import Recording
from ..recording.events import MARK
from ..signals._trace import listed
from ..signals.annotations import Annotation, Span, read_sidecar, seizures_in, sidecar, tidied
from ..signals.chb_mit import SUMMARY_PATTERN, patient_files
from ..signals.long_file import LongSignal, Reader, open_long

_PIECE_VALUES = 1 << 21
_SAME_RATE = 0.005  # rates this close put the rows at the same frequencies, and are not resampled
_FILTER_REACH = 10  # of scipy's resample_poly, in samples at the lower rate


class Source(NamedTuple):
    signal: LongSignal
    seizures: list[Span]

    @property
    def length_s(self) -> float:
        return self.signal.samples / self.signal.rate_hz

    @property
    def inputs(self) -> dict[str, int]:
        """Each electrode's input on the chip that recorded it, or else its column in the file."""
        columns = self.signal.columns
        if all(re.fullmatch(r"INPUT (0|[1-9]\d*)", label) for label in columns):
            return {label: int(label.split()[1]) for label in columns}
        return columns


def note(message: str) -> None:
    warnings.warn(message, NeurorelayWarning, stacklevel=2)


def open_sources(
    paths: Sequence[str | os.PathLike[str]],
    label: str | None,
    rate_hz: float | None,
    uv_per_unit: float | None,
) -> list[Source]:
    sources, bare = [], []
    seen: set[Path] = set()
    for path, seizures in (each for given in paths for each in _files(Path(given))):
        if path.resolve() in seen:
            raise SettingError(f"{path} is given twice, so it would test itself; give it once")
        seen.add(path.resolve())
        is_recording = path.is_dir() or path.suffix.lower() == ".nrl"
        signal = _open_recording(path) if is_recording else open_long(path, rate_hz, uv_per_unit)
        if seizures is None:
            table = sidecar(path)
            annotations = read_sidecar(table) if table else signal.annotations
            seizures = seizures_in(annotations, label, table or path)
            bare += [] if table or annotations else [path.name]
        sources.append(Source(signal, tidied(seizures, signal.samples / signal.rate_hz, path)))
    if bare and any(source.seizures for source in sources):
        note(f"taken to be free of seizures, as they have no annotations: {listed(bare)}")
    return sources


def _files(path: Path) -> list[tuple[Path, list[Span] | None]]:
    """Each signal that a path stands for, with its seizures where a summary lists them."""
    if path.match(SUMMARY_PATTERN):
        return list(patient_files(path).items())
    if not path.is_dir() or any(path.glob("*.nrl")) or any(path.glob("*.NRL")):
        return [(path, None)]
    summaries = sorted(path.glob(SUMMARY_PATTERN))
    if len(summaries) > 1:
        raise SettingError(f"{path} has {len(summaries)} patients' summaries; name one of them")
    if not summaries:
        raise SettingError(
            f"{path} is neither a recording nor a CHB-MIT patient's folder, which has a "
            f"{SUMMARY_PATTERN}; give one of those, or name the files"
        )
    return _files(summaries[0])


def _open_recording(path: Path) -> LongSignal:
    recording = Recording(path)
    columns = {
        f"INPUT {channel}": column
        for column, channel in enumerate(recording.channel_ids)
        if not recording._chip.recovered[column]
    }
    if not columns:
        raise SettingError(
            f"{path} is compressed, and rows can be chosen only from all the samples; "
            "record uncompressed for training"
        )
    if len(columns) < recording.channels:
        note(f"{path}: {recording.channels - len(columns)} compressed channels are left out")
    marks = [
        Annotation(event.sample / recording.rate_hz, None, event.text)
        for event in recording.events
        if event.kind == MARK
    ]
    return LongSignal(
        path, recording.rate_hz, recording.samples, columns, marks, lambda: recording.read
    )


def common_electrodes(sources: list[Source]) -> tuple[list[Source], list[str]]:
    """The sources to use, and the electrodes that all of them have.

    One that lacks over half of the usual electrodes is in another montage, and is left out.
    """
    montages: Counter[frozenset[str]] = Counter()
    for source in sources:
        montages[frozenset(source.signal.columns)] += round(source.length_s)
    usual = montages.most_common(1)[0][0]
    kept, others = list[Source](), list[Source]()
    for source in sources:
        is_usual = 2 * len(usual & set(source.signal.columns)) >= len(usual)
        (kept if is_usual else others).append(source)
    if others:
        names, lost = [s.signal.path.name for s in others], sum(len(s.seizures) for s in others)
        note(f"left out with {lost} seizures, as their channels are others: {listed(names)}")
    every = dict.fromkeys(label for source in kept for label in source.signal.columns)
    common = [label for label in every if all(label in s.signal.columns for s in kept)]
    if not common:
        raise SettingError("the sources have no electrode's label in common; label them alike")
    if partial := [label for label in every if label not in common]:
        note(f"left out, as not every file has them: {listed(partial)}")
    return kept, common


class Converter:
    """One source as a chip's counts: at its rate and scale, AC coupled, rounded and clipped."""

    def __init__(
        self, source: Source, rate_hz: float, uv_per_count: float, count_range: tuple[int, int]
    ) -> None:
        self.source = source
        ratio = Fraction(rate_hz / source.signal.rate_hz)
        self._ratio = Fraction(1) if abs(ratio - 1) < _SAME_RATE else ratio.limit_denominator(1000)
        if not self._ratio:
            raise SettingError(f"{source.signal.path} is too fast for {rate_hz:g} S/s; check it")
        self.window_s = float(WINDOW_SAMPLES / self._ratio) / source.signal.rate_hz
        self.windows = int(source.signal.samples * self._ratio) // WINDOW_SAMPLES
        self._uv_per_count, self._count_range = uv_per_count, count_range

    def pieces(
        self, windows: range, electrodes: Sequence[str]
    ) -> Iterator[tuple[int, NDArray[np.int16], NDArray[np.bool_]]]:
        """Each piece's first window, its counts, and which of its windows have every sample."""
        read = self.source.signal.reader()
        columns = [self.source.signal.columns[label] for label in electrodes]
        values = WINDOW_SAMPLES * len(self.source.signal.columns) / min(1.0, float(self._ratio))
        step = max(1, int(_PIECE_VALUES / values))
        for first in windows[::step]:
            stop = min(first + step, windows.stop)
            uv = self._resampled(read, first * WINDOW_SAMPLES, stop * WINDOW_SAMPLES, columns)
            present = np.isfinite(uv).all(axis=1).reshape(-1, WINDOW_SAMPLES).all(axis=1)
            counts = np.rint(np.nan_to_num(uv / np.float32(self._uv_per_count), copy=False))
            yield first, counts.clip(*self._count_range).astype(np.int16), present

    def _resampled(self, read: Reader, start: int, stop: int, columns: list[int]) -> NDArray:
        if self._ratio == 1:
            return _centred(read(start, stop, columns))
        from scipy.signal import resample_poly

        up, down = self._ratio.as_integer_ratio()
        reach = _FILTER_REACH * -(-down // up) + 1
        periods = max(0, (start * down // up - reach) // down)  # where both rates have a sample
        end = min(stop * down // up + reach, self.source.signal.samples)
        uv = resample_poly(_centred(read(periods * down, end, columns)), up, down)
        return np.asarray(uv[start - periods * up : stop - periods * up])


def _centred(uv: NDArray[np.float32]) -> NDArray[np.float32]:
    known = np.isfinite(uv)
    mean = uv.sum(axis=0, where=known, dtype=np.float64) / np.maximum(1, known.sum(axis=0))
    return np.asarray(uv - mean.astype(np.float32))
