"""MATLAB's files: up to v7 through SciPy, and v7.3, which is HDF5, through h5py.

A file is a bag of variables, so the signal, its rate, labels and unit are found by their names.
"""

import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neurorelay.signals._array import array_traces
from neurorelay.signals._time_column import rate_of_times
from neurorelay.signals._trace import Trace, UnusableError, listed, note

Variables = dict[str, Any]
"""Arrays, texts and lists of texts, by names such as `EEG.data` or `data.trial{1}`."""

_SIGNAL = re.compile(r"(raw|amplifier)?_?data|signals?|lfp|i?eeg|ecog|values|trial|traces?")
_RATE = re.compile(
    r"(fs|sr|srate|sfreq|fsample|(sampl(e|ing)_?)?rate|sampling_?freq(uency)?)(_hz)?"
)
_TIME = re.compile(r"(t|time(stamp)?s?)(_(s|ms|us))?|t_amplifier")
_LABELS = re.compile(r"((ch|chan|channel)_?)?(labels?|names?)|channels")
_UNIT = re.compile(r"units?")
_DEEPEST = 6  # HDF5's references can form a loop


def read_mat(path: Path) -> list[Trace]:
    variables = _load(path)
    name = _signal_name(variables)
    texts = _named(variables, _LABELS, name).values()
    labels = next((each for each in texts if isinstance(each, list)), [])
    times = {key: each.ravel() for key, each in _numbers(variables, _TIME, name).items()}
    times = {key: each for key, each in times.items() if each.size in variables[name].shape}
    traces = array_traces(variables[name], labels, next(map(len, times.values()), None))
    rate_hz = _stated_rate(variables, name)
    for key, values in times.items():
        unit = _leaf(key).partition("_")[2].replace("amplifier", "s") or None
        rate_hz = rate_hz or rate_of_times(key, values, unit)
    units = _units(variables, name, len(traces))
    return [replace(t, rate_hz=rate_hz, unit=u) for t, u in zip(traces, units, strict=True)]


def _load(path: Path) -> Variables:
    import h5py
    from scipy.io import loadmat, matlab

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                return dict(_flattened("", _from_hdf5(file, 0)))
        with path.open("rb") as stream:
            return dict(_flattened("", loadmat(stream, simplify_cells=True)))
    except PermissionError:
        raise
    except (matlab.MatReadError, zlib.error, OSError, ValueError, TypeError, LookupError) as error:
        raise UnusableError(
            f"damaged, cut short or no MAT file ({error}); save it again, with -v7 or -v7.3"
        ) from None


def _from_hdf5(node: Any, depth: int) -> Any:
    """As SciPy gives the older versions. MATLAB's axes are HDF5's in reverse."""
    if depth > _DEEPEST or node.attrs.get("MATLAB_empty") or "MATLAB_sparse" in node.attrs:
        return None
    if hasattr(node, "items"):
        return {key: _from_hdf5(each, depth + 1) for key, each in node.items() if key[0] != "#"}
    if "MATLAB_object_decode" in node.attrs:  # a string or a table: its numbers are only a handle
        return None
    array = np.asarray(node[()]).T
    if array.dtype.kind == "O":
        cells = [_from_hdf5(node.file[each], depth + 1) for each in array.ravel()]
        return cells[0] if len(cells) == 1 else cells
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        rows = [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)]
        return rows[0] if len(rows) == 1 else rows
    return array.squeeze()


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU" and not value.dtype.names:
        value = value.ravel().tolist()
    if isinstance(value, dict):
        for key, each in value.items():
            if not key.startswith("__"):
                yield from _flattened(f"{name}.{key}".lstrip("."), each)
    elif isinstance(value, list) and value and all(isinstance(each, str) for each in value):
        yield name, [each.strip() for each in value]
    elif isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        yield from _flattened(name, {key: [each.get(key) for each in value] for key in value[0]})
    elif isinstance(value, list):
        for number, each in enumerate(value, 1):
            yield from _flattened(f"{name}{{{number}}}", each)
    elif isinstance(value, str):
        yield name, value
    elif (
        isinstance(value, np.ndarray | np.number | int | float)
        and not np.asarray(value).dtype.names
    ):
        yield name, np.asarray(value)


def _leaf(name: str) -> str:
    return re.sub(r"\{\d+\}", "", name).rpartition(".")[2].lower()


def _named(variables: Variables, pattern: re.Pattern[str], signal: str) -> Variables:
    """Those in the signal's own struct, or if there are none, any."""
    found = {key: each for key, each in variables.items() if pattern.fullmatch(_leaf(key))}
    struct = signal.rpartition(".")[0]
    return {key: each for key, each in found.items() if key.rpartition(".")[0] == struct} or found


def _numbers(variables: Variables, pattern: re.Pattern[str], signal: str) -> Variables:
    found = _named(variables, pattern, signal).items()
    return {
        k: each for k, each in found if isinstance(each, np.ndarray) and each.dtype.kind in "iuf"
    }


def _signal_name(variables: Variables) -> str:
    arrays = [
        name
        for name, each in variables.items()
        if isinstance(each, np.ndarray) and each.size > 1 and not _TIME.fullmatch(_leaf(name))
    ]
    likely = [name for name in arrays if _SIGNAL.fullmatch(_leaf(name))] or arrays
    if not likely:
        raise UnusableError("it holds no array of samples; save them as a matrix named data")
    if len(likely) > 1:
        raise UnusableError(
            f"any of {listed(likely)} may be the signal; save only that one under the name data"
        )
    if others := [name for name in arrays if name != likely[0]]:
        note(f"{likely[0]} is taken as the signal, and not {listed(others)}")
    return likely[0]


def _stated_rate(variables: Variables, signal: str) -> float | None:
    stated = _numbers(variables, _RATE, signal)
    rates_hz = {float(each.item()) for each in stated.values() if each.size == 1}
    if len(rates_hz) > 1:
        note(f"{listed(list(stated))} give different rates")
    return rates_hz.pop() if len(rates_hz) == 1 else None


def _units(variables: Variables, signal: str, channels: int) -> list[str | None]:
    for each in _named(variables, _UNIT, signal).values():
        if isinstance(each, str):
            return [each] * channels
        if isinstance(each, list) and len(each) == channels:
            return each
    return [None] * channels
