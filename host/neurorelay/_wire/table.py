"""CSV as sigrok and Saleae's Logic 1 and 2 export it, also after a spreadsheet has saved it."""

import csv
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError
from ..signals.text import read_pieces
from .capture import BIT, UNKNOWN, CaptureFile, Levels, stated_rate_hz

_HEADER_LINES = 100
_TIME = re.compile(r"time\b.*|samples?(?: number)?|(?:milli|micro|nano|pico)?seconds", re.I)
_UNITS_S = {
    **{"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "seconds": 1.0},
    **{"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9, "picoseconds": 1e-12},
}
_ISO_TIME = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(\.\d+)?(Z|[-+]\d\d:\d\d)?")
_LEVELS = {"0": 0.0, "1": 1.0, "0.0": 0.0, "1.0": 1.0, "x": np.nan, "X": np.nan}
_DATA_ROW = re.compile(r"""[\s"']*[-+−]?\.?\d[-+\d\s"'.:eETZ]*(?:[,;|\t].*)?""")
_REMARK = re.compile(r"""[\s"]*(;\s*[^\W\d]|#|FRAME-|META )|[\s",;|\x1a]*$""")


def _rough_cells(line: str) -> list[str]:
    """Before the delimiter is known."""
    return [cell.strip(" \"'") for cell in re.split(r"[,;|\t]", line)]


def _labels_time(line: str) -> bool:
    cells = _rough_cells(line)
    return len(cells) > 1 and not _REMARK.match(line) and any(map(_TIME.fullmatch, cells))


def _first_row(lines: list[str]) -> int | None:
    """Under the labels, a line with levels is a row, even where its time cannot be read."""
    first = next((at for at, line in enumerate(lines) if _DATA_ROW.fullmatch(line)), None)
    labelled = [at for at, line in enumerate(lines[:first]) if _labels_time(line)]
    for at, line in list(enumerate(lines[:first]))[labelled[-1] + 1 :] if labelled else ():
        if not _REMARK.match(line) and _LEVELS.keys() & _rough_cells(line):
            return at
    return first


class TableFile(CaptureFile):
    def __init__(self, path: Path, start: str) -> None:
        super().__init__(path)
        lines = start.split("\n", _HEADER_LINES)[:_HEADER_LINES]
        first = _first_row(lines)
        if first is None:
            raise SettingError(
                f"{path} is not a logic capture, or is empty; export the raw digital channels "
                "as VCD or CSV"
            )
        self._header_lines, self._origin = first, datetime.min
        self._delimiter = next((each for each in "\t;|," if each in lines[first].strip()), ",")
        labels = [line for line in lines[:first] if not _REMARK.match(line)]
        labels = list(filter(_labels_time, labels)) or labels  # a row of units may follow them
        names = self._cells(labels[-1]) if labels else []
        timed = [name for name in names if _TIME.fullmatch(name)]
        if len(timed) > 1:
            raise SettingError(f"{path} has a time column a channel; export it with a single one")
        self._time = timed[0].lower() if timed else None
        self._time_column = names.index(timed[0]) if timed else 0
        self._columns = [at for at, name in enumerate(names) if name and name not in timed]
        self.channels = [names[at] for at in self._columns]
        self.format = "Saleae CSV" if re.match(r"time ?\[s\]|sample$", self._time or "") else "CSV"
        self._read_remarks("\n".join(lines[:first]), len(self._cells(lines[first])))

    def _read_remarks(self, header: str, width: int) -> None:
        """sigrok labels every column `logic` unless asked, and names the channels in a remark."""
        if rate := re.search(r"Samplerate:(.*)", header, re.I):
            self.sample_rate_hz = stated_rate_hz(rate[1])
        elif rate := re.search(r"META samplerate: (\d+)", header):
            self.sample_rate_hz = float(rate[1]) or None
        listed = re.search(r"Channels \(\d+/\d+\):(.*)", header, re.I)
        is_unnamed = "logic" in map(str.lower, self.channels)
        if listed or is_unnamed:
            self.format = "sigrok CSV"
        if self.channels and not is_unnamed:
            return
        if listed:
            names = [name.strip(' "') for name in re.split(r"[,;\t]", listed[1])]
            self.channels = [name for name in names if name]
            if not self._columns and width > len(self.channels):
                raise SettingError(f"{self.path} has columns with no label; export it with labels")
        else:
            self.channels = [f"D{at}" for at in range(len(self._columns) or width)]
        self._columns = self._columns or list(range(len(self.channels)))
        self.channels = self.channels[: len(self._columns)]

    def _cells(self, line: str) -> list[str]:
        rows = csv.reader([line[:10_000]], delimiter=self._delimiter, skipinitialspace=True)
        return [cell.strip() for cell in next(rows, [])]

    def _unit_s(self) -> float:
        time, rate_hz = self._time or "", self.sample_rate_hz
        if unit := _UNITS_S.get(re.sub(r"time|[\W_]", "", time)):
            return unit
        if time.startswith("time") and self.format != "sigrok CSV":
            raise SettingError(f"the times in {self.path} have no unit; label them `Time [s]`")
        if "now_" in time:
            raise SettingError(f"{self.path} has the computer's times; export it with time=false")
        if not rate_hz:
            raise SettingError(f"{self.path} does not say its sample rate; add --sample-rate HZ")
        if time.startswith("time"):  # sigrok counts in the first of ms, µs, ns that resolves a row
            return next(1000.0**-power for power in range(200) if 1000**power >= rate_hz)
        return 1 / rate_hz

    def _rows(self, wires: Mapping[str, int]) -> Iterator[Levels]:
        columns = [self._time_column] * bool(self._time)
        columns += [self._columns[channel] for channel in wires.values()]
        bits = np.array([BIT[wire] for wire in wires], np.uint8)
        unit_s, rows, line_number = self._unit_s(), 0, 1
        for piece in read_pieces(self.path):
            lines = piece.split("\n")
            skipped = self._header_lines if line_number == 1 else 0
            table = self._quickly(lines[skipped:], columns)
            if table is None:
                table = self._carefully(lines[skipped:], columns, line_number + skipped)
            cells = table[:, -len(wires) :]
            levels = (cells == 1) @ bits | np.isnan(cells).any(axis=1) * np.uint8(UNKNOWN)
            times = table[:, 0] if self._time else rows + np.arange(len(table))
            yield Levels(np.asarray(times * unit_s, np.float64), levels)
            rows, line_number = rows + len(table), line_number + len(lines) - 1

    def _quickly(self, lines: list[str], columns: list[int]) -> NDArray[np.float64] | None:
        """None unless they are all plain numbers."""
        try:
            with warnings.catch_warnings(action="ignore"):  # of a piece with no rows
                table = np.loadtxt(lines, delimiter=self._delimiter, usecols=columns, ndmin=2)
        except ValueError:
            return None
        levels = table[:, bool(self._time) :]
        return table if np.isfinite(table).all() and ((levels == 0) | (levels == 1)).all() else None

    def _carefully(self, lines: list[str], columns: list[int], first: int) -> NDArray[np.float64]:
        rows, timed = [], bool(self._time)
        for number, line in enumerate(lines, first):
            if _REMARK.match(line):
                continue
            cells, trouble = self._cells(line), "whose time is no plain number; correct that"
            try:
                time = [self._number(cells[columns[0]])] if timed else []
                trouble = "not a row of levels 0 and 1; export only digital channels, a column each"
                rows.append(time + [_LEVELS[cells[at].replace(",", ".")] for at in columns[timed:]])
            except (ValueError, LookupError):
                if number == first + len(lines) - 1:
                    break  # the file was cut short within its last line
                raise SettingError(
                    f"line {number} of {self.path} is {line[:60]!r}, {trouble}"
                ) from None
        return np.array(rows, np.float64).reshape(-1, len(columns))

    def _number(self, cell: str) -> float:
        if not (iso := _ISO_TIME.fullmatch(cell)):
            if not math.isfinite(number := float(cell.replace(",", ".").replace("−", "-"))):
                raise ValueError(cell)
            return number
        # Counted from the first row, since a float cannot hold a date to the nanosecond.
        second = datetime.fromisoformat(iso[1] + (iso[3] or "Z")).astimezone(UTC)
        if self._origin == datetime.min:
            self._origin = second
        return (second - self._origin).total_seconds() + float(iso[2] or 0)
