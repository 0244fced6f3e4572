"""A recording's events as NWB tables, one for each kind."""

import json

import numpy as np
from pynwb import H5DataIO
from pynwb.core import VectorData
from pynwb.event import DurationVectorData, EventsTable, TimestampVectorData

from ._excerpt import Excerpt, Onsets
from .events import (
    ALARM,
    BATTERY,
    DECISION,
    DETECTION,
    INPUT,
    MARK,
    MISSED_STIMULATION,
    SAFETY,
    TRIGGER,
    Event,
)

_COMPRESSED_FROM_ROWS = 1000


def event_tables(excerpt: Excerpt, rate_hz: float) -> list[EventsTable]:
    events = excerpt.events()
    tables = []
    if edges := [event for event in events if event.kind == INPUT]:
        about = "Edges on the board's digital inputs."
        tables.append(_table("inputs", about, edges, rate_hz, _edge_columns(edges)))
    if pulses := [event for event in events if event.kind == TRIGGER]:
        about = "Pulses on the board's trigger output."
        widths_s = np.array([pulse.width_us for pulse in pulses]) / 1e6
        width = DurationVectorData(
            name="duration", description="The pulse's width, in s.", data=widths_s, resolution=1e-6
        )
        tables.append(_table("triggers", about, pulses, rate_hz, [width]))
    if len((onsets := excerpt.onsets()).samples):
        about = "The chip's stimulation pulses, at their onsets, from the flags in its frames."
        tables.append(_table("stimulation", about, onsets, rate_hz, _pulse_columns(onsets)))
    if gaps := [event for event in events if event.kind == MISSED_STIMULATION]:
        about = "Gaps in the data that hold, or may hold, pulses that `stimulation` cannot list."
        columns = _missed_columns(gaps, rate_hz)
        tables.append(_table("missed_stimulation", about, gaps, rate_hz, columns))
    if notes := [event for event in events if event.kind == SAFETY]:
        about = "The board's armings with their limits, trains, refusals and disarmings."
        text = VectorData(name="text", description="The board's.", data=[e.text for e in notes])
        tables.append(_table("safety", about, notes, rate_hz, [text]))
    if marks := [event for event in events if event.kind == MARK]:
        texts = [mark.text for mark in marks]
        text = VectorData(name="text", description="As it was given.", data=texts)
        tables.append(_table("marks", "Notes made while recording.", marks, rate_hz, [text]))
    if readings := [event for event in events if event.kind == BATTERY]:
        about = "Readings of the board's battery."
        tables.append(_table("battery", about, readings, rate_hz, _battery_columns(readings)))
    if found := [event for event in events if event.kind == DETECTION]:
        about = "What a trained detector found while recording; no person has checked it."
        columns = _detection_columns(found, rate_hz)
        tables.append(_table("detections", about, found, rate_hz, columns, "Automatic detector"))
    if acted := [event for event in events if event.kind == DECISION]:
        about = "Decisions of a closed loop to stimulate, at their windows' last samples. "
        about += f"The rules: {json.dumps(excerpt.recording.rules)}."
        columns = _decision_columns(acted)
        tables.append(_table("decisions", about, acted, rate_hz, columns, "Closed loop"))
    if alarms := [event for event in events if event.kind == ALARM]:
        about = "Alarms of an unattended recording, as each was raised and as it cleared."
        tables.append(_table("alarms", about, alarms, rate_hz, _alarm_columns(alarms), "Recorder"))
    return tables


def _alarm_columns(alarms: list[Event]) -> list[VectorData]:
    columns = [
        ("alarm", "Which one, such as stall or flat.", [each.alarm for each in alarms]),
        ("raised", "False as it cleared.", [each.raised for each in alarms]),
        ("text", "What the recorder said.", [each.text for each in alarms]),
    ]
    return [VectorData(name=name, description=text, data=data) for name, text, data in columns]


def _decision_columns(acted: list[Event]) -> list[VectorData]:
    columns = [
        ("rule", "Its name.", [each.rule for each in acted]),
        ("outcome", "fired, sham, refused or unconfirmed.", [each.outcome for each in acted]),
        ("value", "The rule's feature.", np.array([each.value for each in acted])),
        ("reason", "Why it was refused or is unconfirmed.", [each.text or "" for each in acted]),
    ]
    return [VectorData(name=name, description=text, data=data) for name, text, data in columns]


def _detection_columns(found: list[Event], rate_hz: float) -> list[VectorData]:
    lengths = np.array([(each.stop or np.nan) - each.sample for each in found])
    about = "How long it lasted, in s. NaN where the recording broke off first."
    return [
        DurationVectorData(
            name="duration", description=about, data=lengths / rate_hz, resolution=1 / rate_hz
        ),
        VectorData(name="text", description="What was detected.", data=[e.text for e in found]),
    ]


def _pulse_columns(onsets: Onsets) -> list[VectorData]:
    _, numbers, limited = onsets
    about = "Whether the voltage met its limit, so that less current flowed."
    return [
        VectorData(name="stimulator", description="Which stimulator, from 0.", data=numbers),
        VectorData(name="out_of_compliance", description=about, data=limited),
    ]


def _missed_columns(gaps: list[Event], rate_hz: float) -> list[VectorData]:
    lengths_s = np.array([(gap.stop or gap.sample) - gap.sample for gap in gaps]) / rate_hz
    counts = np.array([-1 if gap.pulses is None else gap.pulses for gap in gaps], np.int64)
    about = "How many began in it, by the chip's counter; -1 if that is unknown."
    return [
        DurationVectorData(
            name="duration", description="The gap's, in s.", data=lengths_s, resolution=1 / rate_hz
        ),
        VectorData(name="pulses", description=about, data=counts),
    ]


def _battery_columns(readings: list[Event]) -> list[VectorData]:
    volts, low = np.array([each.volts for each in readings]), [each.low for each in readings]
    return [
        VectorData(name="volts", description="The battery's voltage, filtered.", data=volts),
        VectorData(name="low", description="Whether the board then closed down.", data=low),
    ]


def _edge_columns(edges: list[Event]) -> list[VectorData]:
    columns = [
        ("input", "Which input, from 0.", np.uint8),
        ("rising", "Whether the input went high.", np.bool_),
        ("missed", "Changes of any input before this one that the board did not keep.", np.uint32),
    ]
    return [
        VectorData(name=name, description=text, data=np.array([getattr(e, name) for e in edges], t))
        for name, text, t in columns
    ]


def _table(
    name: str,
    about: str,
    events: list[Event] | Onsets,
    rate_hz: float,
    columns: list[VectorData],
    source: str = "Acquisition system",
) -> EventsTable:
    if isinstance(events, Onsets):
        samples = events.samples
    else:
        samples = np.array([event.sample for event in events], np.int64)
    timestamp = TimestampVectorData(
        name="timestamp",
        description="The start of the sample, in s.",
        data=samples / rate_hz,
        resolution=1 / rate_hz,
    )
    sample = VectorData(name="sample", description="The same as a row of the data.", data=samples)
    table = EventsTable(
        name=name,
        description=f"{about} Each is stamped with the sample that the chip was sending then.",
        source_description=source,
        id=np.arange(len(samples)),
        columns=[timestamp, sample, *columns],
    )
    for column in (table.id, *table.columns):
        if isinstance(column.data, np.ndarray) and len(samples) >= _COMPRESSED_FROM_ROWS:
            column.set_data_io(H5DataIO, {"compression": "gzip", "shuffle": True})
    return table
