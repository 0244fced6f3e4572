"""An NWB file's ElectricalSeries. It is read as HDF5, so that no extension need be installed."""

from pathlib import Path
from typing import Any

import numpy as np

from neurorelay.signals._time_column import rate_of_times
from neurorelay.signals._trace import Trace, UnusableError, listed, note

_LABEL_COLUMNS = ("channel_name", "label")


def read_nwb(path: Path) -> list[Trace]:
    import h5py

    try:
        with h5py.File(path) as file:
            traces = _traces(_series(file))
            if spans := len(file.get("intervals/invalid_times/id", ())):
                note(f"the file's invalid_times ({spans} of them) are played as they are stored")
            return traces
    except PermissionError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError) as error:
        raise UnusableError(
            f"damaged, cut short or no NWB 2 file ({error}); copy or export it again"
        ) from None


def _series(file: Any) -> Any:
    """The first by name, which puts acquisition before processing."""
    found = []

    def visit(name: str, node: Any) -> None:
        if _text(node.attrs.get("neurodata_type", "")) == "ElectricalSeries":
            found.append(name)

    file.visititems(visit)
    if not found:
        raise UnusableError("it holds no ElectricalSeries; give a file of extracellular voltages")
    first, *others = sorted(found)
    if others:
        note(f"{first} is taken as the signal, and not {listed(others)}")
    return file[first]


def _traces(series: Any) -> list[Trace]:
    data, labels = series["data"], _labels(series)
    if data.ndim not in (1, 2) or data.dtype.kind not in "iuf":
        raise UnusableError(f"its data has the shape {data.shape}; save it as (samples, channels)")
    stored = data[()] if data.ndim == 2 else data[()][:, None]
    if stored.shape[1] != len(labels) == len(stored):
        note(f"the data has a row for each of its {len(labels)} electrodes, and is read that way")
        stored = stored.T
    if stored.shape[1] != len(labels):
        raise UnusableError(
            f"its data has {stored.shape[1]} columns for {len(labels)} electrodes; export it again"
        )
    if "starting_time" in series:
        rate_hz: float | None = float(series["starting_time"].attrs["rate"])
    else:
        rate_hz = rate_of_times("timestamps", series["timestamps"][()], "s")
    ratios = np.asarray(series.get("channel_conversion", np.ones(len(labels))), np.float64)
    gains, offset = ratios * data.attrs.get("conversion", 1.0), data.attrs.get("offset", 0.0)
    unit = _text(data.attrs.get("unit", "volts"))
    return [
        Trace(label, values * gain + offset, rate_hz, unit)
        for label, values, gain in zip(labels, stored.T, gains, strict=True)
    ]


def _labels(series: Any) -> list[str]:
    rows = series["electrodes"]
    table = series.file[rows.attrs["table"]]
    if column := next((name for name in _LABEL_COLUMNS if name in table), None):
        return [_text(label) for label in table[column][()][rows[()]]]
    return [f"ch{number}" for number in table["id"][()][rows[()]]]


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
