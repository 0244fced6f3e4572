"""Write a recording as NWB: the chip's counts, their scale, and what is known about them."""

import io
import json
import uuid
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pynwb import NWBHDF5IO, H5DataIO, NWBFile
from pynwb.core import VectorData
from pynwb.ecephys import ElectricalSeries
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject
from zlib_ng import zlib_ng

from .._version import __version__
from . import _nwb_spikes, nwb_recovery
from ._excerpt import EMULATED, Excerpt
from .config import Config, Electrode
from .nwb_events import event_tables
from .nwb_times import TimeAxis

_SERIES = "ElectricalSeries"
_CHUNK_COUNTS = 1 << 19  # 1 MiB, which HDF5's smallest default cache holds when it is read back
_CHUNKS_A_PIECE = 8
_GZIP_LEVEL = 4
_PROVENANCE = ("id", "chip", "settings", "board", "emulator", "time_zone", "host_version")
_UNDATED = (
    "START TIME UNKNOWN: the board had met no host's clock; NWB requires a session_start_time, "
    "and 1970-01-01 stands for none."
)


def write(
    excerpt: Excerpt, path: Path, config: Config, progress: Callable[[int, int], object]
) -> list[str]:
    """Write into the empty file at `path`, and return what the user should know of the result."""
    axis = TimeAxis(excerpt, _start_time(excerpt))
    nwb, spikes = _describe(excerpt, config, axis), None
    if excerpt.recording.has_spikes:
        spikes = _nwb_spikes.SpikeWriter(excerpt, axis.rate_hz)
        spikes.describe(nwb)
    pieces = _write_pieces(excerpt, path, nwb, spikes)
    # HDF5 calls back into Python to write, and must not meet a KeyboardInterrupt there. Only the
    # main thread gets those, so it does nothing but wait for each piece.
    with ThreadPoolExecutor(1) as worker:
        try:
            while (done := worker.submit(next, pieces, None).result()) is not None:
                progress(done, excerpt.samples)
        finally:
            worker.submit(pieces.close).result()
    return _notes(excerpt, config) + axis.notes + (spikes.notes if spikes else [])


class _DeferringFile(io.FileIO):
    """Keeps a failed write from HDF5, which can crash the process on a full disk, until `check`."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure

    def __exit__(self, *exception: Any) -> None:
        self.close()
        self.check()


def _write_pieces(
    excerpt: Excerpt, path: Path, nwb: NWBFile, spikes: _nwb_spikes.SpikeWriter | None
) -> Generator[int, None, None]:
    """Write the description and then the samples, yielding how many of those are done."""
    with (
        _DeferringFile(path, "r+") as file,
        h5py.File(file, "w") as hdf5,
        NWBHDF5IO(file=hdf5, mode="w") as writer,
    ):
        writer.write(nwb)
        data = hdf5[f"acquisition/{_SERIES}/data"]
        step = data.chunks[0] * _CHUNKS_A_PIECE
        for start in range(0, len(data), step):
            file.check()
            yield start
            read = excerpt.read if any(excerpt.recovered) else excerpt.read_counts
            _write_chunks(data, start, read(start, start + step))
        if spikes:
            for _ in spikes.write(hdf5):
                file.check()
                yield excerpt.samples
        elif any(excerpt.recovered):
            measurements = hdf5[f"acquisition/{nwb_recovery.MEASUREMENTS}/data"]
            for _ in nwb_recovery.write_measurements(excerpt, measurements):
                file.check()
                yield excerpt.samples
    yield excerpt.samples


def _write_chunks(data: h5py.Dataset, start: int, values: NDArray[Any]) -> None:
    """Shuffles and deflates as HDF5's filters would, with a faster zlib than HDF5's own."""
    rows = data.chunks[0]
    for at in range(0, len(values), rows):
        chunk = np.ascontiguousarray(values[at : at + rows])
        # An unwritten chunk reads as its fill value, so a long gap takes no room.
        if np.isnan(chunk).all() if chunk.dtype.kind == "f" else not chunk.any():
            continue
        if len(chunk) < rows:
            chunk = np.pad(chunk, ((0, rows - len(chunk)), (0, 0)))
        shuffled = chunk.view(np.uint8).reshape(-1, chunk.itemsize).T.copy()
        data.id.write_direct_chunk((start + at, 0), zlib_ng.compress(shuffled.data, _GZIP_LEVEL))


def _describe(excerpt: Excerpt, config: Config, axis: TimeAxis) -> NWBFile:
    """The whole file, with an empty dataset for the samples."""
    session = config.session.model_dump(exclude_none=True)
    description = session.pop("description", f"A recording from the {excerpt.recording.chip} chip.")
    if excerpt.samples < excerpt.recording.samples:
        span = f"samples {excerpt.start} to {excerpt.stop}"
        description += f" An excerpt: {span} of the recording, timed from the first of them."
    if not excerpt.start_time:
        description = f"{_UNDATED} {description}"
    if excerpt.recording.emulated:
        session["keywords"] = [*session.get("keywords", []), "emulated"]
    nwb = NWBFile(
        session_description=_flagged(excerpt, description),
        identifier=str(uuid.uuid4()),
        session_start_time=axis.start_time,
        data_collection=_provenance(excerpt),
        was_generated_by=[["neurorelay", __version__]],
        subject=_subject(excerpt, config),
        invalid_times=_invalid_times(excerpt, axis.rate_hz),
        events=event_tables(excerpt, axis.rate_hz),
        **{key: value for key, value in session.items() if value},
    )
    _add_electrodes(nwb, excerpt, config)
    nwb.add_acquisition(_series(nwb, excerpt, axis))
    if any(excerpt.recovered) and not excerpt.recording.has_spikes:
        nwb.add_acquisition(nwb_recovery.measurement_series(excerpt, axis.rate_hz))
    axis.add_table(nwb)
    return nwb


def _start_time(excerpt: Excerpt) -> datetime:
    return excerpt.start_time or datetime.fromtimestamp(0, UTC)


def _flagged(excerpt: Excerpt, text: str) -> str:
    return f"{EMULATED} {text}" if excerpt.recording.emulated else text


def _provenance(excerpt: Excerpt) -> str:
    """How the samples came about, as JSON."""
    info = excerpt.recording.info()
    facts = {key: info[key] for key in _PROVENANCE} | {"nominal_rate_hz": excerpt.rate_hz}
    facts |= {"first_sample": excerpt.start, "recording_start_time": info["start_time"]}
    facts |= {key: info[key] for key in ("recovery", "model", "own_chip") if info.get(key)}
    return json.dumps(facts | {"clock_steps": info["clock_steps"]}, ensure_ascii=False)


def _subject(excerpt: Excerpt, config: Config) -> Subject | None:
    if config.subject is None:
        return None
    details = config.subject.model_dump(exclude_none=True)
    if day := config.subject.date_of_birth:
        details["date_of_birth"] = datetime.combine(day, time(), _start_time(excerpt).tzinfo)
    return Subject(**details)


def _add_electrodes(nwb: NWBFile, excerpt: Excerpt, config: Config) -> None:
    electrodes = [config.electrodes.of(channel) for channel in excerpt.channel_ids]
    groups, labels = _add_groups(nwb, excerpt, electrodes), excerpt.labels(config)
    optional = dict(_optional_columns(electrodes))
    if any(excerpt.recovered):
        nwb.add_electrode_column("recovered", "Whether its waveform is estimated, not sampled.")
        optional["recovered"] = excerpt.recovered
    nwb.add_electrode_column("chip_channel", "The chip's number for the channel.")
    nwb.add_electrode_column("channel_name", "The electrode's label, or else its chip channel.")
    for row, (channel, electrode) in enumerate(zip(excerpt.channel_ids, electrodes, strict=True)):
        nwb.add_electrode(
            id=channel,
            chip_channel=channel,
            channel_name=labels[row],
            group=groups[row],
            location=electrode.location or "unknown",
            filtering=excerpt.recording._chip.filtering,
            **{name: column[row] for name, column in optional.items()},
        )


def _add_groups(nwb: NWBFile, excerpt: Excerpt, electrodes: list[Electrode]) -> list[Any]:
    """Add the device and its electrode groups, and return each electrode's group."""
    device = nwb.create_device(
        name=excerpt.recording.chip, description=_device_description(excerpt)
    )
    names = [electrode.group or "all" for electrode in electrodes]
    places: dict[str, set[str]] = {}
    for name, electrode in zip(names, electrodes, strict=True):
        places.setdefault(name, set()).add(electrode.location or "unknown")
    for name, locations in places.items():
        nwb.create_electrode_group(
            name=name,
            description=f"{names.count(name)} of the electrodes on the {device.name} chip.",
            location=", ".join(sorted(locations)),
            device=device,
        )
    return [nwb.electrode_groups[name] for name in names]


def _device_description(excerpt: Excerpt) -> str:
    facts = excerpt.recording._description.board.items()
    board = ", ".join(f"{key} {value}" for key, value in facts if not key.startswith("reset_"))
    settings = json.dumps(excerpt.recording.settings)
    device = "a logic analyser" if "capture" in dict(facts) else "a neurorelay board"
    text = f"The {excerpt.recording.chip} chip, set to {settings}, on {device} ({board})."
    return _flagged(excerpt, text)


def _optional_columns(electrodes: list[Electrode]) -> Mapping[str, list[Any]]:
    """The columns that at least one electrode has a value for; the others' cells say unknown."""
    rows: list[dict[str, Any]] = [
        {"imp": electrode.impedance_ohm, "reference": electrode.reference}
        | dict(zip(("rel_x", "rel_y", "rel_z"), electrode.position_um or (), strict=False))
        for electrode in electrodes
    ]
    names = sorted({name for row in rows for name, value in row.items() if value is not None})
    return {
        name: [
            ("unknown" if name == "reference" else np.nan) if row.get(name) is None else row[name]
            for row in rows
        ]
        for name in names
    }


def _series(nwb: NWBFile, excerpt: Excerpt, axis: TimeAxis) -> ElectricalSeries:
    volts_per_count = np.asarray(excerpt.uv_per_count, np.float64) * 1e-6
    finest = float(volts_per_count.min())
    description = f"The {excerpt.recording.chip} chip's counts, as it sent them."
    conversion = finest
    ratios: np.ndarray | None = volts_per_count / finest
    if any(excerpt.recovered):  # estimates fall between the counts, so they are kept in microvolts
        describe = (
            _nwb_spikes.description if excerpt.recording.has_spikes else nwb_recovery.description
        )
        description, conversion, ratios = describe(excerpt), 1e-6, None
    data = H5DataIO(
        shape=(excerpt.samples, excerpt.channels),
        dtype=np.dtype(np.float32 if any(excerpt.recovered) else np.int16),
        chunks=(min(excerpt.samples, _CHUNK_COUNTS // excerpt.channels), excerpt.channels),
        compression="gzip",
        compression_opts=_GZIP_LEVEL,
        shuffle=True,
        fillvalue=np.nan if any(excerpt.recovered) else 0,
    )
    return ElectricalSeries(
        name=_SERIES,
        description=_flagged(excerpt, description),
        comments=_comments(excerpt) + axis.comment,
        data=data,
        electrodes=nwb.create_electrode_table_region(
            list(range(excerpt.channels)), "The electrode of each column."
        ),
        starting_time=0.0,
        rate=axis.rate_hz,
        # Some readers ignore channel_conversion, so it holds only the ratios between channels.
        conversion=conversion,
        channel_conversion=ratios,
        resolution=finest,
        filtering=excerpt.recording._chip.filtering,
    )


def _comments(excerpt: Excerpt) -> str:
    if not excerpt.gaps:
        return "No sample was lost."
    lost = sum(gap.stop - gap.start for gap in excerpt.gaps)
    return (
        f"{lost} samples of each channel were lost. They keep their place in "
        f"time as {_filling(excerpt)}, which are not measurements; invalid_times lists them."
    )


def _filling(excerpt: Excerpt) -> str:
    return "NaNs" if any(excerpt.recovered) else "counts of 0"


def _invalid_times(excerpt: Excerpt, rate_hz: float) -> TimeIntervals | None:
    gaps = excerpt.gaps
    if not gaps:
        return None
    bounds = [-1 if gap.bound is None else gap.bound for gap in gaps]
    columns = [
        ("start_time", "The first lost sample, in s.", [gap.start / rate_hz for gap in gaps]),
        ("stop_time", "The first sample after the gap, in s.", [g.stop / rate_hz for g in gaps]),
        ("start_sample", "The first lost row of the data.", [gap.start for gap in gaps]),
        ("stop_sample", "The first row after the gap.", [gap.stop for gap in gaps]),
        ("cause", "Why the samples were lost.", [gap.cause for gap in gaps]),
        ("estimated", "Whether the length could not be counted.", [g.estimated for g in gaps]),
        ("bound", "How far the length may be off, in samples; -1 if it is unknown.", bounds),
    ]
    return TimeIntervals(
        name="invalid_times",
        description=f"Gaps, where {_SERIES} holds {_filling(excerpt)} in place of lost samples.",
        columns=[VectorData(name=n, description=text, data=data) for n, text, data in columns],
    )


def _notes(excerpt: Excerpt, config: Config) -> list[str]:
    notes = []
    if not excerpt.start_time:
        notes.append("the start time is unknown; the NWB file says so, and has 1970 in its place")
    if config.subject is None:
        notes.append(
            "the NWB file names no subject, which nwbinspector and DANDI require; to add one, "
            "export with --config and a file whose [subject] has subject_id, species, sex and age"
        )
    if excerpt.samples < excerpt.channels:
        notes.append(
            f"the recording has fewer samples ({excerpt.samples}) than channels, so nwbinspector "
            "will take the data for transposed; its rows are time, as they should be"
        )
    return notes
