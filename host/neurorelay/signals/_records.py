"""A small table with named columns, such as annotations or an electrode map."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from itertools import product
from pathlib import Path
from typing import NamedTuple

from neurorelay._errors import SettingError
from neurorelay.signals._cells import MISSING, decided_mark, is_number, plain, to_float
from neurorelay.signals._trace import note
from neurorelay.signals.text import read_text

_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")  # but no spreadsheet's error
_MOST_TITLE_LINES = 100


class Column(NamedTuple):
    names: tuple[str, ...]
    """In lower case with no spaces or underscores, the most telling first."""
    units: Mapping[str, float] | None = None
    """Of numbers: what one of each unit is worth. With no unit they are taken as they are."""


class Record(NamedTuple):
    line: int
    numbers: dict[str, float]
    texts: dict[str, str]
    """Both by the column's key, and without the cells that are empty."""


class Table(NamedTuple):
    keys: Set[str]
    records: list[Record]
    other_names: list[str]


def read_records(
    path: Path, columns: Mapping[str, Column], suffices: Callable[[Set[str]], bool], example: str
) -> Table:
    """The header is the first line whose known columns suffice. `example` is such a line."""
    lines = unicodedata.normalize("NFC", read_text(path)).split("\n")
    # Spaces come last, since they would also split a title into words.
    for delimiters, (at, line) in product((",\t;|", " "), enumerate(lines[:_MOST_TITLE_LINES])):
        delimiter = max(delimiters, key=line.count)
        names = _names(line, delimiter, lines[at + 1 :])
        if suffices({found[0] for name in names if (found := _match(name, columns))}):
            rows = _rows(path, lines, at + 1, delimiter, len(names))
            return _table(path, names, list(rows), columns, delimiter)
    raise SettingError(f"{path} does not name its columns; begin it with the line {example}")


def _names(line: str, delimiter: str, below: list[str]) -> list[str]:
    """A comment can be the header only where a row of numbers comes next."""
    if (comment := _COMMENT.match(line)) and not re.match("#[,;\t]", line):  # "#" names an index
        following = next((each for each in below if each.strip()), "")
        if _COMMENT.match(following) or not re.search(r"\d", following):
            return []
        line = line[comment.end() :]
    if len(line) > csv.field_size_limit():
        return []
    line = " ".join(line.split()) if delimiter == " " else line
    names = [
        name.strip()
        for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    while names and not names[-1]:
        names.pop()
    return names


def _match(name: str, columns: Mapping[str, Column]) -> tuple[str, int, str] | None:
    """A column's key, how telling its name is, and its unit: "Start time (ms)", "start_ms"."""
    name = plain(name).casefold().replace("\u03bc", "u").replace("\u03c9", "ohm")
    splits = [(name, "")]
    if match := re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|(?:[\s_/]|\sin\s)([a-z]+))", name):
        splits.append((match[1], (match[2] or match[3] or "").strip()))
    for stem, unit in splits:
        for key, column in columns.items():
            known = not unit or unit in (column.units or ()) or name[-1] in ")]"
            if known and (word := re.sub(r"[\s_.-]+", "", stem)) in column.names:
                return key, column.names.index(word), unit
    return None


def _rows(
    path: Path, lines: list[str], first: int, delimiter: str, width: int
) -> Iterator[tuple[int, list[str]]]:
    for number, text in enumerate(lines[first:], first + 1):
        if (
            re.match(r"#\w+\b(?![!?/])", text) and text.count(delimiter) == width - 1
        ):  # a label such as #1?
            note(f"{path}: line {number} begins with #, and is skipped as a comment")
    body = ["" if _COMMENT.match(line) else line for line in lines[first:]]
    body = [" ".join(line.split()) for line in body] if delimiter == " " else body
    reader = csv.reader(
        io.StringIO("\n".join(body)), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        for row in reader:
            cells, line = [cell.strip() for cell in row], first + reader.line_num
            if any(cells[width:]) or (delimiter == " " and 0 < len(cells) < width):
                raise SettingError(
                    f"{path}: line {line} has {len(cells)} cells where the header has {width}; "
                    "use decimal points, and put text with a comma or space in quotes"
                )
            if any(cell.strip("-") for cell in cells):  # not a ruled line
                yield line, cells + [""] * (width - len(cells))
    except csv.Error:
        line = first + reader.line_num
        raise SettingError(f"{path}: a quote is out of place by line {line}; mend it") from None


def _table(
    path: Path,
    names: list[str],
    rows: list[tuple[int, list[str]]],
    columns: Mapping[str, Column],
    delimiter: str,
) -> Table:
    places = _places(path, names, columns)
    if rows and (units := _units_in(rows[0][1], places, columns)):
        names = [f"{name} ({units[at]})" if at in units else name for at, name in enumerate(names)]
        places, rows = _places(path, names, columns), rows[1:]
    numeric = [at for key, (at, _) in places.items() if columns[key].units is not None]
    mark = _mark(path, (plain(cells[at]) for _, cells in rows for at in numeric), delimiter)
    records = []
    for line, cells in rows:
        record = Record(line, {}, {})
        for key, (at, worth) in places.items():
            if at not in numeric:
                record.texts.update(
                    {key: cells[at]} if cells[at].lower() not in ("", "n/a") else {}
                )
            elif plain(cells[at]).lower() not in MISSING:
                record.numbers[key] = worth * _number(path, line, names[at], cells[at], mark)
        records.append(record)
    used = {at for at, _ in places.values()}
    others = [name for at, name in enumerate(names) if name and at not in used]
    return Table(places.keys(), records, others)


def _places(
    path: Path, names: list[str], columns: Mapping[str, Column]
) -> dict[str, tuple[int, float]]:
    """Where each column is, and what its unit is worth."""
    found = sorted(
        (*match, at) for at, name in enumerate(names) if (match := _match(name, columns))
    )
    places: dict[str, tuple[int, float]] = {}
    for key, rank, unit, at in found:
        if key in places:
            continue
        if sum(each[:2] == (key, rank) for each in found) > 1:
            raise SettingError(f"{path} has two columns like {names[at]!r}; rename or remove one")
        units = columns[key].units or {}
        if unit and units and unit not in units:
            raise SettingError(
                f"{path}: the unit of {names[at]!r} is not known; use one of {', '.join(units)}"
            )
        places[key] = at, units.get(unit, 1.0)
    return places


def _units_in(
    cells: list[str], places: Mapping[str, tuple[int, float]], columns: Mapping[str, Column]
) -> dict[int, str]:
    """By column, if this is a row of units beneath the names."""
    if any(is_number(plain(cell)) for cell in cells):
        return {}
    units = {at: cells[at].strip("()[]-") for key, (at, _) in places.items() if columns[key].units}
    return {at: unit for at, unit in units.items() if unit.isalpha()}


def _mark(path: Path, cells: Iterable[str], delimiter: str) -> str:
    numbers = list(filter(is_number, cells))
    if mark := decided_mark(numbers):
        return mark
    if doubtful := next((number for number in numbers if "," in number), None):
        raise SettingError(
            f"{path}: the comma in {doubtful!r} may mark decimals or thousands; "
            "save the numbers with decimal points and no grouping"
        )
    if delimiter == ";" and (doubtful := next((n for n in numbers if "." in n), None)):
        note(f"{path}: the point in {doubtful!r} is taken to mark decimals, and not thousands")
    return "."


def _number(path: Path, line: int, name: str, cell: str, mark: str) -> float:
    try:
        if is_number(plain(cell)) and "inf" not in cell.lower():
            return to_float(plain(cell), mark)
    except ValueError:
        pass
    raise SettingError(
        f"{path}: line {line} has {cell[:40]!r} under {name!r}; write a plain number like the "
        "others, with any unit in the column's name"
    )
