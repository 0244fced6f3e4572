"""An electrode map as a spreadsheet saves it: a row a channel."""

from pathlib import Path
from typing import Any

from .._errors import SettingError
from ..signals._records import Column, Record, read_records
from ..signals._trace import listed, note

_UM = {"um": 1.0, "micron": 1.0, "microns": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_OHM = {"ohm": 1.0, "ohms": 1.0, "kohm": 1e3, "kohms": 1e3, "mohm": 1e6, "mohms": 1e6}
_COLUMNS = {
    "channel": Column(("chipchannel", "channel", "channelnumber", "channelid", "chan", "ch"), {}),
    "label": Column(("label", "channelname", "name", "electrode")),
    "group": Column(("group", "groupname", "shank", "tetrode")),
    "location": Column(("location", "brainarea", "area", "region")),
    "reference": Column(("reference", "ref")),
    "impedance_ohm": Column(("impedance", "imp"), _OHM),
    **{axis: Column((axis, f"rel{axis}", f"position{axis}"), _UM) for axis in "xyz"},
}


def read_electrode_map(path: Path) -> dict[str, dict[str, Any]]:
    """What `[electrodes.channels]` would hold."""
    table = read_records(
        path, _COLUMNS, lambda keys: "channel" in keys and len(keys) > 1, "channel,label,x,y"
    )
    channels: dict[str, dict[str, Any]] = {}
    for record in table.records:
        channel = record.numbers.get("channel", -1.0)
        if channel < 0 or not channel.is_integer():
            raise SettingError(
                f"{path}: line {record.line} has no channel; give the chip's number, from 0"
            )
        if str(int(channel)) in channels:
            raise SettingError(f"{path}: line {record.line} repeats channel {channel:g}; remove it")
        channels[str(int(channel))] = _electrode(path, record)
    if not channels:
        raise SettingError(f"{path} lists no electrode; add a row for each")
    if table.other_names:
        note(f"{path}: left out, as no known column: {listed(table.other_names)}")
    if min(map(int, channels)) == 1:
        note(f"{path} starts at channel 1; check that it counts from 0, as the chip does")
    return channels


def _electrode(path: Path, record: Record) -> dict[str, Any]:
    electrode: dict[str, Any] = dict(record.texts)
    if "impedance_ohm" in record.numbers:
        electrode["impedance_ohm"] = record.numbers["impedance_ohm"]
    axes = "".join(axis for axis in "xyz" if axis in record.numbers)
    if axes not in ("", "xy", "xyz"):
        raise SettingError(f"{path}: line {record.line} has only part of a position; give x and y")
    if axes:
        electrode["position_um"] = [round(record.numbers[axis], 6) for axis in axes]
    return electrode
