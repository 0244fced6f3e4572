"""The spikes that a chip detected, in an NWB file: times, features and waveforms.

One pass counts them, so that every dataset has its size; a second fills those, piece by piece.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray
from pynwb import H5DataIO, NWBFile
from pynwb.core import DynamicTable, ElementIdentifiers, VectorData, VectorIndex
from pynwb.misc import Units

from ..chips._spikes import Spikes
from ._excerpt import Excerpt

_TABLE = "processing/ecephys/spike_features"
_BEFORE, _AFTER = 30, 60
_CHUNK_ROWS = 1024
_UNIT_WORDS = {"uv": ", in microvolts at the electrode", "s": ", in seconds"}


def description(excerpt: Excerpt) -> str:
    recording = excerpt.recording
    return (
        f"RECOVERED: not samples but {recording._chip.recovery}. The {recording.chip} chip sent "
        f"only the spikes that it detected, which are in units and in {_TABLE}."
    )


class SpikeWriter:
    def __init__(self, excerpt: Excerpt, rate_hz: float) -> None:
        """`rate_hz` is that of the file's time axis."""
        self._excerpt, self._recording = excerpt, excerpt.recording
        self._stretch = excerpt.rate_hz / rate_hz
        self._rate_hz = rate_hz
        self._counts: Counter[int] = Counter()
        self._overflowed = 0
        for piece in excerpt.spike_pieces():
            self._counts.update(piece.channel_ids.tolist())
            self._overflowed += piece.overflowed
        self._active = sorted(self._counts)
        self._stops = np.cumsum([self._counts[channel] for channel in self._active])

    @property
    def notes(self) -> list[str]:
        notes = ["the chip detected no spike, so the NWB file has no units"] * (not self._counts)
        lost = f"{self._overflowed} spikes overflowed the chip's link, and are not in the NWB file"
        return notes + [lost] * (self._overflowed > 0)

    def describe(self, nwb: NWBFile) -> None:
        """With empty datasets, for `write`."""
        if not self._counts:
            return
        if "ecephys" not in nwb.processing:
            nwb.create_processing_module("ecephys", "What was worked out from the recording.")
        nwb.processing["ecephys"].add(self._feature_table())
        rows = [self._excerpt.channel_ids.index(channel) for channel in self._active]
        nwb.units = self._units(nwb, rows)

    def write(self, file: h5py.File) -> Iterator[None]:
        """Yields after each piece."""
        if not self._counts:
            return
        stops = dict(zip(self._active, self._stops.tolist(), strict=True))
        written: Counter[int] = Counter()
        units = file["units"]
        for piece in filter(len, self._excerpt.spike_pieces()):
            first, columns = written.total(), self._columns(piece)
            for name, values in (columns | {"id": first + np.arange(len(piece))}).items():
                file[_TABLE][name][first : first + len(piece)] = values
            for channel in np.unique(piece.channel_ids).tolist():
                own = piece._take(piece.channel_ids == channel)
                at = stops[channel] - self._counts[channel] + written[channel]
                rows = slice(at, at + len(own))
                units["spike_times"][rows] = own.times_s * self._stretch
                units["waveforms"][rows] = own.waveforms(before=_BEFORE, after=_AFTER) * 1e-6
                units["waveforms_index"][rows] = at + 1 + np.arange(len(own))
                written[channel] += len(own)
            yield

    def _columns(self, spikes: Spikes) -> dict[str, NDArray[Any]]:
        places = {"time_s": spikes.times_s * self._stretch, "chip_channel": spikes.channel_ids}
        return places | dict(spikes.features)

    def _feature_table(self) -> DynamicTable:
        total, chip = self._counts.total(), self._recording.chip
        words = {
            "time_s": "The time of its main peak, since the session's start.",
            "chip_channel": "The chip's number for its channel.",
            "vector": "The feature vector's bits, as the chip sent them.",
        }
        columns = [
            VectorData(
                name=name,
                description=words.get(name) or _feature_words(chip, name),
                data=_empty(total, values.dtype),
            )
            for name, values in self._columns(self._recording.spikes(0, 0)).items()
        ]
        return DynamicTable(
            name=_TABLE.rpartition("/")[2],
            description=f"Each spike as the {chip} chip measured it, in order of time. "
            f"{self._overflowed} more overflowed the chip's link and were not sent.",
            id=ElementIdentifiers(name="id", data=_empty(total, np.int64)),
            columns=columns,
        )

    def _units(self, nwb: NWBFile, rows: list[int]) -> Units:
        times = VectorData(
            name="spike_times",
            description="The times of each unit's spikes, in seconds.",
            data=_empty(self._counts.total(), np.float64),
        )
        waveforms = VectorData(
            name="waveforms",
            description="RECOVERED: each spike's piecewise-linear waveform in volts, with its main "
            f"peak at index {_BEFORE}.",
            data=_empty(self._counts.total(), np.float32, _BEFORE + _AFTER),
        )
        of_spike = VectorIndex(
            name="waveforms_index", data=_empty(self._counts.total(), np.uint64), target=waveforms
        )
        electrodes = nwb.create_electrode_table_region(rows, "Each unit's electrode.")
        return Units(
            name="units",
            description="UNSORTED: a unit is every spike that the chip detected on one channel, "
            "and its id is that channel's number.",
            id=self._active,
            columns=[
                times,
                VectorIndex(name="spike_times_index", data=self._stops, target=times),
                waveforms,
                of_spike,
                VectorIndex(name="waveforms_index_index", data=self._stops, target=of_spike),
                electrodes,
                VectorIndex(
                    name="electrodes_index", data=np.arange(len(rows)) + 1, target=electrodes
                ),
            ],
            waveform_rate=self._rate_hz,
            resolution=1 / self._rate_hz,
        )


def _feature_words(chip: str, name: str) -> str:
    feature, _, unit = name.rpartition("_")
    return f"The {chip} chip's {feature or name}{_UNIT_WORDS.get(unit, '')}."


def _empty(rows: int, dtype: DTypeLike, *each: int) -> H5DataIO:
    return H5DataIO(
        shape=(rows, *each),
        dtype=np.dtype(dtype),
        chunks=(min(rows, _CHUNK_ROWS), *each),
        compression="gzip",
        shuffle=True,
    )
