"""Settings that hold for all channels or differ between them: `mode` and `rows`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ...analysis.walsh import WINDOW_SAMPLES
from ..settings import Channels, Setting
from .registers import CHANNELS, ROWS

# A comma also ends an entry after a word, where it cannot be part of a list of numbers.
_BETWEEN_ENTRIES = re.compile(r"[/;]|(?<=[a-zA-Z])\s*,")


class Rows:
    """Eight different rows, in the order in which the chip is to send them."""

    allowed = f"{ROWS} different rows from 0 to {WINDOW_SAMPLES - 1}, written like 0-5,8,12"

    @property
    def default(self) -> list[int]:
        return list(range(ROWS))

    def parse(self, value: object) -> list[int]:
        items = value if _is_list(value) else str(value).split(",")
        assert isinstance(items, Iterable)
        rows = [row for item in items for row in Channels(WINDOW_SAMPLES).parse(str(item))]
        if not len(rows) == len(set(rows)) == ROWS:
            raise ValueError(value)
        return rows


@dataclass(frozen=True)
class PerChannel:
    """Kept as one value where all 16 channels agree, and otherwise as a list of 16."""

    single: Setting
    example: str

    @property
    def default(self) -> object:
        return self.single.default

    @property
    def allowed(self) -> str:
        return (
            f"{self.single.allowed}; or, per channel, {self.example} "
            "or a list with an entry for each recorded channel"
        )

    def parse(self, value: object) -> Any:
        each = self._each(value)
        return each[0] if all(item == each[0] for item in each) else each

    def of_channel(self, kept: Any, channel: int) -> Any:
        return kept[channel] if isinstance(kept, list) and len(kept) == CHANNELS else kept

    def numbered(self, value: object, channels: list[int]) -> object:
        """A list with an entry for each of these channels, as a table. Anything else as it is."""
        entries = [] if self._is_single(value) else _entries(value)
        if len(entries) == len(channels) and all(self._is_single(entry) for entry in entries):
            return dict(zip(channels, entries, strict=True))
        return value

    def _each(self, value: object) -> list[Any]:
        if isinstance(value, Mapping):
            return self._from_table(value.items())
        if self._is_single(value):
            return [self.single.parse(value)] * CHANNELS
        entries = _entries(value)
        if isinstance(value, str) and ":" in value:
            parts = (str(entry).rpartition(":") for entry in entries)
            return self._from_table((key if colon else "all", item) for key, colon, item in parts)
        if len(entries) != CHANNELS:
            raise ValueError(value)
        return [self.single.parse(entry) for entry in entries]

    def _from_table(self, table: Iterable[tuple[object, object]]) -> list[Any]:
        """`all` covers the channels that no other entry names. None may be named twice."""
        named: dict[int | None, Any] = {}
        for key, item in table:
            is_rest = str(key).strip().lower() == "all"
            for channel in [None] if is_rest else Channels(CHANNELS).parse(key):
                if channel in named:
                    raise ValueError(key)
                named[channel] = self.single.parse(item)
        rest = named.get(None, self.default)
        return [named.get(channel, rest) for channel in range(CHANNELS)]

    def _is_single(self, value: object) -> bool:
        try:
            self.single.parse(value)
        except ValueError:
            return False
        return True


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def _entries(value: Any) -> list[object]:
    if isinstance(value, str):
        return list(_BETWEEN_ENTRIES.split(value))
    return list(value) if _is_list(value) else []
