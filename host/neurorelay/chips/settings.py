"""Chip settings: read from text or Python values, checked, and explained when wrong."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from .._errors import SettingError

_BOOLEANS = {"true": True, "on": True, "yes": True, "1": True}
_BOOLEANS |= {"false": False, "off": False, "no": False, "0": False}


class Setting(Protocol):
    @property
    def default(self) -> object: ...

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""

    def parse(self, value: object) -> Any:
        """The value in plain JSON form; raises ValueError where it is not allowed."""


@dataclass(frozen=True)
class Choice:
    options: tuple[float, ...] | tuple[str, ...]
    default: float | str

    @property
    def allowed(self) -> str:
        listed = ", ".join(str(option) for option in self.options)
        return f"one of {listed}" if len(self.options) > 1 else listed

    def parse(self, value: object) -> float | str:
        text = str(value).strip().lower()
        wanted = text if isinstance(self.default, str) else float(text)
        return self.options[self.options.index(wanted)]


@dataclass(frozen=True)
class Whole:
    low: int
    high: int
    default: int | None = None
    """None where the chip works it out from its other settings."""

    @property
    def allowed(self) -> str:
        return f"a whole number from {self.low} to {self.high}"

    def parse(self, value: object) -> int:
        number = float(str(value))  # so that 4e6 will do
        if not (self.low <= number <= self.high and number.is_integer()):
            raise ValueError(value)
        return int(number)


@dataclass(frozen=True)
class Positive:
    default: float | None = None
    allowed: str = "a number above 0"

    def parse(self, value: object) -> float:
        number = float(str(value))
        if not 0 < number < math.inf:
            raise ValueError(value)
        return number


@dataclass(frozen=True)
class Switch:
    default: bool
    allowed: str = "on or off"

    def parse(self, value: object) -> bool:
        text = str(value).strip().lower()
        if text not in _BOOLEANS:
            raise ValueError(text)
        return _BOOLEANS[text]


@dataclass(frozen=True)
class Channels:
    count: int

    @property
    def default(self) -> list[int]:
        return list(range(self.count))

    @property
    def allowed(self) -> str:
        return f"channels from 0 to {self.count - 1}, written like 0-3,8"

    def parse(self, value: object) -> list[int]:
        if isinstance(value, numbers.Integral) or not isinstance(value, Iterable):
            value = str(value)
        items = value.split(",") if isinstance(value, str) else [str(item) for item in value]
        chosen: set[int] = set()
        for item in items:
            chosen.update(self._span(item))
        if not chosen:
            raise ValueError("no channels")
        return sorted(chosen)

    def _span(self, item: str) -> range:
        if item.strip().lower() == "all":
            return range(self.count)
        match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", item)
        if not match:
            raise ValueError(item)
        first, last = int(match[1]), int(match[2] or match[1])
        if not first <= last < self.count:
            raise ValueError(item)
        return range(first, last + 1)


def resolve(chip: str, table: Mapping[str, Setting], given: Mapping[str, object]) -> dict[str, Any]:
    """Every setting's value: the given one, checked, or else the default."""
    values: dict[str, Any] = {key: setting.default for key, setting in table.items()}
    for key, value in given.items():
        if key not in table:
            public = (name for name in table if not name.startswith("_"))
            raise SettingError(f"{chip} has no setting '{key}'; {suggest(key, public)}")
        try:
            values[key] = table[key].parse(value)
        except ValueError:
            allowed = table[key].allowed
            raise SettingError(f"{chip} cannot take {key}={value}; use {allowed}") from None
    return values


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not known."""
    names = list(known)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    listed = f"choose from {', '.join(names)}"
    return f"did you mean '{close[0]}'? Or {listed}" if close else listed
