"""Delimited text as rows of cells, and cells as numbers."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

from neurorelay.signals._trace import UnusableError

MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
_NUMBER = re.compile(r"[-+]?((\d+([.,' ]\d+)*\.?|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)", re.I)
_CLOCK = re.compile(r"(\d[\d/.-]+[T ])?\d+:\d\d(:\d\d)?([.,]\d+)?(Z|[-+]\d\d:?\d\d)?")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")
_RULE = re.compile(r"\W*[-=_]{3}[\W_]*")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2019", "--  '", "\u200b\ufeff")
_TYPOGRAPHY |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms
# What can only be a decimal mark, since it cannot separate thousands.
_DECIMAL = {
    mark: re.compile(rf"^[-+]?(0?|\d{{4,}}|.*[^\d{mark}+-]\d+)[{mark}]\d|[{mark}](?!\d{{3}}\b)\d")
    for mark in ".,"
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_clock(cell) or cell.lower() in MISSING)


def plain(text: str) -> str:
    """With ASCII in place of typographic minus signs, spaces and digits."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def split_rows(text: str) -> list[Row]:
    """Return the rows that are neither empty nor a ruled line."""
    lines = {n: line for n, line in enumerate(plain(text).split("\n"), 1) if line.strip()}
    delimiter = _delimiter([line for line in lines.values() if not _COMMENT.match(line)])
    rows = []
    for number, line in lines.items():
        comment = _COMMENT.match(line)
        cells = _split(line[comment.end() :] if comment else line, delimiter)
        if any(cells) and not _RULE.fullmatch(line):
            rows.append(Row(number, cells, comment is not None))
    return rows


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets stays with its label
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'") for cell in cells]


def _delimiter(lines: list[str]) -> str:
    body = [line for line in lines[-200:] if re.match(r"[\W_]*\d", line)] or lines[-200:]

    def mostly(test: Callable[[str], object]) -> bool:
        return sum(bool(test(line)) for line in body) > len(body) / 2

    for delimiter in "\t;|":
        if sum(delimiter in line.strip(" ") for line in body) > len(body) / 2:
            return "," if delimiter == "\t" and mostly(lambda s: ",\t" in s) else delimiter
    if mostly(lambda s: len(s.split()) > 1 and ("," not in s or all(map(is_number, s.split())))):
        return " "
    if all(is_number(line.strip()) and line.count(",") < 2 for line in body):
        return "," if _commas_split_columns(lines) else ";"
    return ","


def _commas_split_columns(lines: list[str]) -> bool:
    """Is "12,5" two numbers, or one with a decimal comma?"""
    numbers = [line.strip() for line in lines if is_number(line.strip())]
    pairs = [line.split(",") for line in numbers if "," in line]
    if not pairs:
        return False
    if any("." in number for number in numbers) or any(",-" in line for line in lines):
        return True
    if len(pairs) < len(numbers) - 1 or any(re.match(r"0\d", right) for _, right in pairs):
        return False
    first = next(i for i, line in enumerate(lines) if is_number(line.strip()))
    if first:
        return "," in lines[first - 1]
    if [left for left, _ in pairs] in ([str(i + n) for i in range(len(pairs))] for n in (0, 1)):
        return True
    raise UnusableError(
        f"{numbers[0]!r} may be two columns or one number with a decimal comma; "
        "add a first line that names each column"
    )


def decided_mark(numbers: list[str]) -> str | None:
    """Return the decimal mark, if any of the numbers can be read in only one way."""
    return next((mark for mark in ",." if any(map(_DECIMAL[mark].search, numbers))), None)


def decimal_mark(rows: list[Row]) -> str:
    """Return the one decimal mark that the rows' numbers use."""
    commas = [(r.line, c) for r in rows for c in r.cells if "," in c and is_number(c)]
    if not commas:
        return "."
    if mark := decided_mark([c for row in rows for c in row.cells if is_number(c)]):
        return mark
    if all("," in c for row in rows for c in row.cells if is_number(c)):
        return ","
    raise UnusableError(
        f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or thousands; "
        "save the numbers with decimal points and no grouping"
    )


def to_float(cell: str, mark: str) -> float:
    """Return a cell's value, NaN if it is marked as missing, or raise ValueError."""
    if cell.lower() in MISSING:
        return float("nan")
    whole, _, fraction = cell.partition(mark)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,' ]\d{3})+", whole):
        whole = re.sub(r"[.,' ]", "", whole)
    if "." in whole:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if fraction else whole)
