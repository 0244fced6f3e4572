"""From a file in any format to microvolts at one rate."""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurorelay._errors import SettingError
from neurorelay.signals._brainvision import read_brainvision
from neurorelay.signals._edf import read_edf
from neurorelay.signals._mat import read_mat
from neurorelay.signals._npy import read_npy
from neurorelay.signals._nwb import read_nwb
from neurorelay.signals._rhd import read_rhd
from neurorelay.signals._table import read_table
from neurorelay.signals._trace import Trace, UnusableError, listed, note, uv_per
from neurorelay.signals._wav import read_wav

_READERS: dict[str, Callable[[Path], list[Trace]]] = {
    **dict.fromkeys((".edf", ".bdf", ".rec"), read_edf),
    **dict.fromkeys((".vhdr", ".vmrk", ".eeg"), read_brainvision),
    **dict.fromkeys((".csv", ".tsv", ".txt"), read_table),
    ".wav": read_wav,
    ".npy": read_npy,
    ".mat": read_mat,
    ".nwb": read_nwb,
    ".rhd": read_rhd,
}
_PLAUSIBLE_RMS_UV = (1.0, 20_000.0)
_LARGEST_UV = 1e30  # leaves the resampler room in float32


@dataclass(frozen=True, eq=False)
class Signal:
    """A file's channels, in the file's order."""

    samples_uv: NDArray[np.float32]  # (samples, channels), all finite
    rate_hz: float
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # one line each, for the user to see


def load_signal(
    path: str | os.PathLike[str], rate_hz: float | None = None, uv_per_unit: float | None = None
) -> Signal:
    """Read EDF, BDF, BrainVision, NWB, RHD, MAT, WAV, NPY or CSV, or raise SettingError.

    `rate_hz` and `uv_per_unit` supply what the file does not say, and override what it does.
    """
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise SettingError(f"--signal-rate must be a positive number of Hz, not {rate_hz:g}")
    if uv_per_unit is not None and not 0 < abs(uv_per_unit) < math.inf:
        raise SettingError(f"--signal-scale must be finite and not zero, not {uv_per_unit:g}")
    # Libraries report a damaged file by warning, so that is how all notes travel.
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            traces = _at_one_rate(_in_volts(_read(Path(path))))
            rate_hz = rate_hz or traces[0].rate_hz
            if rate_hz is None or not 0 < rate_hz < math.inf:
                causes = "".join(f" ({w.message})" for w in caught if "rate" in str(w.message))
                raise UnusableError(f"no sample rate in the file{causes}; give --signal-rate HZ")
            samples_uv = _microvolts(traces, uv_per_unit)
        except UnusableError as error:
            raise SettingError(_one_line(f"{path}: {error}")) from None
        except MemoryError:
            raise SettingError(f"{path} does not fit in memory; give a shorter part") from None
        except OSError as error:
            cause = f"cannot read {error.filename or path}: {error.strerror or error}"
            raise SettingError(f"{cause}; check the path") from None
    notes = dict.fromkeys(_one_line(str(warning.message)) for warning in caught)
    return Signal(samples_uv, float(rate_hz), tuple(t.label for t in traces), tuple(notes))


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _read(path: Path) -> list[Trace]:
    if path.is_dir():
        raise UnusableError("this is a folder; give a signal file")
    if path.stat().st_size == 0:
        raise UnusableError("the file is empty; give one that holds samples")
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise UnusableError(f"unknown kind of signal file; give one of {', '.join(_READERS)}")
    traces = reader(path)
    if not any(np.isfinite(trace.values).any() for trace in traces):
        raise UnusableError("the file holds no samples, or was cut short; give a complete one")
    return traces


def _in_volts(traces: list[Trace]) -> list[Trace]:
    """Leave out temperatures, markers and the like, unless no channel is known to be a voltage."""
    others = [t for t in traces if t.unit is not None and not uv_per(t.unit)]
    if not others or len(others) == len(traces):
        return traces
    note(f"left out, as not in volts: {listed([t.label for t in others])}")
    return [t for t in traces if t.unit is None or uv_per(t.unit)]


def _at_one_rate(traces: list[Trace]) -> list[Trace]:
    """Keep the channels at the commonest rate, or the fastest of those that tie."""
    counts = Counter(len(t.values) for t in traces if len(t.values))
    length = max(counts, key=lambda n: (counts[n], n), default=0)
    if others := [t.label for t in traces if len(t.values) != length]:
        note(f"left out, as sampled faster or slower than the rest: {listed(others)}")
    return [t for t in traces if len(t.values) == length]


def _microvolts(traces: list[Trace], uv_per_unit: float | None) -> NDArray[np.float32]:
    samples = np.empty((len(traces[0].values), len(traces)), np.float32)
    missing, rms_uv = [], []
    for column, trace in zip(samples.T, traces, strict=True):
        values = trace.values.astype(np.float64)
        missing.append(_fill_missing(values))
        values *= uv_per_unit or uv_per(trace.unit) or 1.0
        if np.abs(values).max(initial=0) > _LARGEST_UV:
            raise UnusableError(f"{trace.label} is beyond any voltage; check it and --signal-scale")
        column[:] = values
        rms_uv.append(values.std())
    if any(missing):
        labels = listed([t.label for t, count in zip(traces, missing, strict=True) if count])
        note(f"{sum(missing)} empty, NaN or infinite values were interpolated, in {labels}")
    _note_scale(traces, uv_per_unit, float(np.median([rms for rms in rms_uv if rms] or [0])))
    return samples


def _fill_missing(values: NDArray[np.float64]) -> int:
    """Bridge values that are not finite; a channel with no others is flat. Return how many."""
    bad = ~np.isfinite(values)
    if bad.all():
        values[:] = 0
    elif bad.any():
        values[bad] = np.interp(np.flatnonzero(bad), np.flatnonzero(~bad), values[~bad])
    return int(bad.sum())


def _note_scale(traces: list[Trace], uv_per_unit: float | None, rms_uv: float) -> None:
    if uv_per_unit is not None:
        if len({uv_per(t.unit) for t in traces} - {None}) > 1:
            note("the channels are in different units, and --signal-scale treats them all alike")
        return
    low, high = _PLAUSIBLE_RMS_UV
    doubt = ""
    if rms_uv and not low <= rms_uv <= high:
        size = "small" if rms_uv < low else "large"
        doubt = f" makes the signal implausibly {size} ({rms_uv:.3g} µV RMS)"
    if unscaled := [t.label for t in traces if not uv_per(t.unit)]:
        which = f" for {listed(unscaled)}" if len(unscaled) < len(traces) else ""
        assumed = "1 µV a unit is assumed" + (f", which{doubt}" if doubt else "")
        note(f"the file gives no scale{which}, so {assumed}; set it with --signal-scale")
    elif doubt:
        note(f"the file's scale{doubt}; override it with --signal-scale UV_PER_UNIT")
