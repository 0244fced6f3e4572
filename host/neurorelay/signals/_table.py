"""CSV, TSV and TXT: find the header, the samples and the time column among the cells."""

import csv
import re
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from neurorelay.signals._cells import (
    Row,
    decimal_mark,
    is_clock,
    is_number,
    is_text,
    split_rows,
    to_float,
)
from neurorelay.signals._time_column import SECONDS_PER, clock_seconds, take_time_columns
from neurorelay.signals._trace import Trace, UnusableError, listed, note, uv_per
from neurorelay.signals.text import read_text

_MOST_CHANNELS = 1024
# Only in brackets. Anything else there may be part of a label, as in "EEG (left)".
_OTHER_UNITS = re.compile(
    r"(.*?)\s*[(\[]((?i:(?:°|deg)\s?[CF]|bpm|mmHg|k?Hz|k?ohms?|k?Pa)|%|g|m/s\S*)[)\]]"
)


def read_table(path: Path) -> list[Trace]:
    try:
        rows = split_rows(read_text(path))
    except csv.Error as error:
        raise UnusableError(f"not a table ({error}); save it as CSV") from None
    head, body, columns = _find_body(rows)
    names = _names(head, columns)
    if len(columns) > len(body) and (not names or len(columns) > _MOST_CHANNELS):
        note("the table is wider than it is long, so each row is taken as a channel")
        head, body, columns = _find_body(_transposed(body))
        names = _names(head, columns)
    width = max(len(names), _width(body))
    names += [""] * (width - len(names))
    _check_rows(body, columns, width)

    traces, words = [], []
    mark = decimal_mark(body)
    for index, name in enumerate(names):
        cells = [row.cells[index] if index < len(row.cells) else "" for row in body]
        if index in columns or (any(map(is_number, cells)) and not any(map(is_text, cells))):
            traces.append(_trace(name, cells, body, mark))
        elif re.fullmatch(r"\(?[-+]?\d+[.,]\d+ ?[^\d\s]{1,3}", cells[0]):  # as in "1.5 mV"
            raise _not_a_number(body[0], cells[0])
        elif any(map(is_text, cells)):
            words.append(name or f"column {index + 1}")
        elif name or any(cells):  # a dead channel keeps its place
            traces.append(_trace(name, cells, body, mark))
    if words:
        note(f"left out, as not numbers: {listed(words)}")
    traces = take_time_columns(traces, [row.line for row in body])
    return [replace(trace, label=trace.label or f"ch{i}") for i, trace in enumerate(traces)]


def _find_body(rows: list[Row]) -> tuple[list[Row], list[Row], list[int]]:
    """Return the rows above the samples, those of the samples, and the columns of numbers."""
    data = [row for row in rows if not row.is_comment]
    filled = [row for row in data if any(map(is_number, row.cells))]
    sample = filled[len(filled) // 2 :][:200]
    columns = [
        index
        for index, cells in enumerate(zip_longest(*(row.cells for row in sample), fillvalue=""))
        if 2 * sum(is_number(cell) or is_clock(cell) for cell in cells) > len(cells)
    ]
    # Dashes at the top are a row of units with none to give.
    starts = (i for i, r in enumerate(data) if _holds_samples(r, columns) and set(r.cells) != {"-"})
    start = next(starts, None) if columns else None
    if start is None:
        raise UnusableError("found no columns of numbers; give a table with a row a sample")
    if _numbers_the_columns(data[start:], columns):
        note(f"line {data[start].line} counts the columns, so it is taken as their names")
        start += 1
    body = data[start:]
    while not _holds_samples(body[-1], columns):
        note(f"line {body.pop().line} is cut short or is not samples, and was left out")
    return rows[: rows.index(body[0])], body, columns


def _holds_samples(row: Row, columns: list[int]) -> bool:
    return len(row.cells) > columns[-1] and not any(is_text(row.cells[i]) for i in columns)


def _numbers_the_columns(rows: list[Row], columns: list[int]) -> bool:
    """Is the first row 0, 1, 2... above rows of fractions, as pandas writes a bare array?"""
    if len(rows) < 2 or not _holds_samples(rows[1], columns):
        return False
    first, second = ([row.cells[i] for i in columns if rows[0].cells[i]] for row in rows[:2])
    counts = any(first == [str(i + n) for i in range(len(first))] for n in (0, 1))
    fractions = len(first) > 1 and all("." in cell or "," in cell for cell in second)
    return counts and (fractions or (not rows[0].cells[0] and rows[1].cells[0] == "0"))


def _width(rows: list[Row]) -> int:
    return int(np.median([len(row.cells) for row in rows]) + 0.5)


def _names(head: list[Row], columns: list[int]) -> list[str]:
    """Return the header's cells, with the units of a row beneath; none if there is only a title."""
    fitting = [row for row in head if len(row.cells) > columns[-1]]
    fitting = [row for row in fitting if not row.is_comment] or fitting
    if not fitting:
        return []
    for row in fitting:
        _check_not_samples(row, columns)
    names = list(fitting[-1].cells)
    units = [cell.strip("()[]-") for cell in names]
    if _are_units(units, len(fitting) > 1):
        above = fitting[-2].cells if len(fitting) > 1 else []
        pairs = zip_longest(above, units, fillvalue="")
        return [f"{name} ({unit})" if unit else name for name, unit in pairs]
    if len(fitting) > 1 and not fitting[-1].is_comment:
        note(f"line {fitting[-1].line} is taken as the header, and those above it as titles")
    return names


def _check_not_samples(row: Row, columns: list[int]) -> None:
    """A first row with a typing error must not pass for a header."""
    bad = [row.cells[i] for i in columns if is_text(row.cells[i])]
    fractions = any(is_number(cell) and not cell.isdigit() for cell in row.cells)
    wordless = not any(character.isalpha() for cell in bad for character in cell)
    like_samples = is_number(row.cells[0]) or (fractions and (wordless or len(columns) > 2))
    if bad and like_samples and not row.is_comment:
        raise _not_a_number(row, bad[0])


def _are_units(cells: list[str], below_names: bool) -> bool:
    known = [cell for cell in cells if uv_per(cell) or cell.lower() in ("", *SECONDS_PER)]
    if not below_names:
        return len(known) == len(cells) and any(map(uv_per, cells))
    return len(known) == len(cells) or (any(known) and 2 * len(known) >= len(cells))


def _transposed(rows: list[Row]) -> list[Row]:
    if short := [row for row in rows if len(row.cells) < max(len(r.cells) for r in rows)]:
        raise UnusableError(f"line {short[0].line} is shorter than the others; mend or remove it")
    columns = zip(*(row.cells for row in rows), strict=True)
    return [Row(number, list(cells)) for number, cells in enumerate(columns, 1) if any(cells)]


def _check_rows(body: list[Row], columns: list[int], width: int) -> None:
    for row in body:
        if len(row.cells) <= columns[-1] or any(map(is_number, row.cells[width:])):
            raise UnusableError(
                f"line {row.line} has {len(row.cells)} cells where the table has {width}; "
                "mend or remove it"
            )
    if width == 1 and (skipped := body[-1].line - body[0].line + 1 - len(body)):
        note(f"{skipped} lines between samples were skipped; write NaN where a sample is missing")


def _trace(name: str, cells: list[str], body: list[Row], mark: str) -> Trace:
    if is_clock(cells[0]):
        return Trace("time", clock_seconds(cells), unit="s")
    label, unit = _label_and_unit(name)
    return Trace(label, _values(cells, body, mark), unit=unit)


def _label_and_unit(name: str) -> tuple[str, str | None]:
    """Split "Fz (mV)", "Fz [mV]", "Fz_mV", "Fz/mV" or "Fz in mV"."""
    match = re.fullmatch(r"(.*?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]", name) or re.fullmatch(
        r"(?:(.*?)(?: in |[\s_/,.-]+))?([^\W_]+)", name
    )
    if match and (uv_per(match[2]) or match[2].lower() in SECONDS_PER):
        return match[1] or "", match[2]
    if match := _OTHER_UNITS.fullmatch(name):
        return match[1], match[2]
    return name, None


def _values(cells: list[str], body: list[Row], mark: str) -> NDArray[np.float64]:
    if mark == ".":
        with suppress(ValueError):
            return np.array(cells, np.float64)
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            values[index] = to_float(cell, mark)
        except ValueError:
            raise _not_a_number(body[index], cell) from None
    return values


def _not_a_number(row: Row, cell: str) -> UnusableError:
    return UnusableError(
        f"line {row.line}: {cell[:40]!r} is not a plain number like the others; mend or empty it"
    )
