"""A signal file with its annotations, read a stretch at a time."""

import contextlib
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from neurorelay._errors import SettingError
from neurorelay.signals._edf import _decode
from neurorelay.signals._load import load_signal
from neurorelay.signals._trace import listed, note, uv_per
from neurorelay.signals.annotations import Annotation

Reader = Callable[[int, int, list[int]], NDArray[np.float32]]
"""From a start, a stop and columns to microvolts, (samples, columns), NaN in gaps."""

# Placeholders such as "-", "--3" and ".", and what is in volts but is not the brain's.
_NOT_NEURAL = re.compile(r"[-.\s]*$|-+\d+$|(E[CK]G|VNS)", re.I)


@dataclass(frozen=True)
class LongSignal:
    path: Path
    rate_hz: float
    samples: int
    columns: dict[str, int]
    """The column of each electrode, by its label."""
    annotations: list[Annotation]
    reader: Callable[[], Reader]
    """Only a reader holds samples, so a list of these stays small."""


def open_long(path: Path, rate_hz: float | None, uv_per_unit: float | None) -> LongSignal:
    """EDF stays on the disk. A file of any other kind is in memory while its reader is."""
    is_edf = False
    if path.suffix.lower() in (".edf", ".bdf", ".rec"):
        with contextlib.suppress(OSError), path.open("rb") as file:
            version = file.read(8)
            is_edf = version == b"\xffBIOSEMI" or version.strip(b" \0") == b"0"
    if is_edf:
        return _open_edf(path, version[0] == 0xFF, rate_hz, uv_per_unit)
    signal = load_signal(path, rate_hz, uv_per_unit)
    for line in signal.notes:
        note(f"{path}: {line}")

    def reader() -> Reader:
        samples_uv = load_signal(path, rate_hz, uv_per_unit).samples_uv
        return lambda start, stop, columns: samples_uv[start:stop, columns]

    columns = electrode_columns(dict(enumerate(signal.labels)))
    return LongSignal(path, signal.rate_hz, len(signal.samples_uv), columns, [], reader)


def electrode_columns(labels: dict[int, str]) -> dict[str, int]:
    """Of a label that is repeated, the first. Case does not count."""
    columns: dict[str, int] = {}
    for column, label in labels.items():
        if not _NOT_NEURAL.match(label):
            columns.setdefault(label.strip().upper(), column)
    return columns


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (ValueError, ArithmeticError, LookupError, UnboundLocalError, OSError) as error:
        raise SettingError(f"{path} is damaged or cut short ({error}); fetch it again") from None


def _open_edf(
    path: Path, is_bdf: bool, rate_hz: float | None, uv_per_unit: float | None
) -> LongSignal:
    import edfio

    def opened() -> Any:
        read = edfio.read_bdf if is_bdf else edfio.read_edf
        return read(path, header_encoding="latin-1")

    with _reading(path):
        edf = opened()
        has_pauses = edf.reserved[3:5] == "+D" and not edf.is_continuous
        annotations = [Annotation(*each) for each in edf.annotations]
        scales = {n: s for n, each in enumerate(edf.signals) if (s := _scale(each, uv_per_unit))}
        rates = Counter(edf.signals[n].sampling_frequency for n in scales)
        own_hz = max(rates, key=lambda hz: (rates[hz], hz), default=0)
        labels = {n: _decode(edf.signals[n].label) for n in scales}
        labels = {n: s for n, s in labels.items() if edf.signals[n].sampling_frequency == own_hz}
        others = [_decode(each.label) for n, each in enumerate(edf.signals) if n not in labels]
        samples = round(edf.duration * own_hz)
        with path.open("rb") as file:
            promised = int(file.read(244)[236:])
    if has_pauses:
        raise SettingError(f"{path} has pauses (EDF+D); export each part as a file of its own")
    if not (samples and electrode_columns(labels)):
        raise SettingError(f"{path} holds no electrode's samples in volts; give --signal-scale")
    if others := [label for label in others if not _NOT_NEURAL.match(label)]:
        note(f"{path}: left out, as not in volts or at another rate: {listed(others)}")
    if promised > edf.num_data_records:
        note(f"{path} is cut short: it holds {edf.num_data_records} of {promised} records")

    def reader() -> Reader:
        kept = opened() if is_bdf else None  # edfio reads BDF only whole

        def read(start: int, stop: int, columns: list[int]) -> NDArray[np.float32]:
            out = np.empty((len(columns), stop - start), np.float32)
            with _reading(path):
                signals = (kept or opened()).signals  # a fresh map, so read pages do not pile up
                for row, n in zip(out, columns, strict=True):
                    row[:] = signals[n].get_data_slice(start / own_hz, stop / own_hz) * scales[n]
            return out.T

        return read

    columns = electrode_columns(labels)
    return LongSignal(path, rate_hz or own_hz, samples, columns, annotations, reader)


def _scale(signal: Any, uv_per_unit: float | None) -> float | None:
    """Microvolts a physical unit; None for a channel that holds no voltage."""
    unit = _decode(signal.physical_dimension)
    if signal.physical_min == signal.physical_max or signal.digital_min == signal.digital_max:
        return None
    return (uv_per_unit or uv_per(unit)) if uv_per(unit) or not unit else None
