"""Tells a card file's own blocks from the stale ones behind them."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from neurorelay_protocol.messages import Stream

from .._spans import Spans
from ..recording import documents
from ..recording.index import RunKey
from ..recording.series import Cursor, Series
from .holdings import is_end
from .sources import CardFile, Source

SETUP, BOOT = "setup", "boot"
_HEAD_CHUNK_BYTES = 2048
_HEAD_SEARCH_BYTES = 5 << 20  # the documents are repeated every 4 MiB
_SHORTEST_LEAP_CHUNKS = 4


@dataclass
class Head:
    """What a file says of itself."""

    file: CardFile
    key: RunKey
    setup: dict[str, Any] | None = None
    boot: dict[str, Any] | None = None
    is_guessed: bool = False
    """Its start is unreadable, so it may continue the file before, or be all stale."""


def read_heads(source: Source) -> Iterator[Head | CardFile]:
    """A file that holds nothing of its own is given as it is."""
    before: Head | None = None
    for file in source.files:
        head = _read_head(source, file)
        if not head and before and before.file.number + 1 == file.number:
            head = replace(before, file=file, is_guessed=True)
        yield head or file
        before = head


def _read_head(source: Source, file: CardFile) -> Head | None:
    """Stale blocks can lie at offset 0 too, in a file that was allocated and never written."""
    cursor = Cursor(file.read, file.size, _HEAD_CHUNK_BYTES)
    series = cursor.take()
    opening = series and _description_part(series)
    opener = series.key if series and opening and opening.topic == SETUP else None
    if not opener:
        cursor = source.cursor(file)
    heads: dict[RunKey, Head] = {}
    assembler, stop = documents.Assembler(), min(source.search_bytes, _HEAD_SEARCH_BYTES)
    while series := series or cursor.find(opener, stop):
        part = _description_part(series)
        if part and (text := assembler.add(part)) and (values := _json_object(text)):
            head = heads.setdefault(series.key, Head(file, series.key, is_guessed=not opener))
            setattr(head, part.topic, values)
            if head.setup and head.boot and head.key == (opener or head.key):
                # A file that has been renamed has no number to go by.
                default = file.number if opener else None
                is_own = head.boot.get("file", default) == file.number
                return head if is_own or (opener and not file.number) else None
        series = None
    return heads.get(opener, Head(file, opener)) if opener else None


def _description_part(series: Series, *other_topics: str) -> documents.Part | None:
    if series.first.stream != Stream.DOCUMENTS:
        return None
    part = documents.parse_part(series.first.payload)
    return part if part and part.topic in (SETUP, BOOT, *other_topics) else None


def _json_object(text: str) -> dict[str, Any] | None:
    try:
        values = json.loads(text)
    except ValueError:
        return None
    return values if isinstance(values, dict) else None


class RunReader:
    """Reads one run's files in order. Its own blocks only ever go forward; stale ones do not."""

    def __init__(self, source: Source, key: RunKey) -> None:
        self.frame = 0
        """The end of the last data."""
        self.offset = 0
        """How far the present file has been read."""
        self.settled = Spans()
        """Frames that need not be read."""
        self._source = source
        self._key = key

    def blocks(self, head: Head) -> Iterator[Series]:
        """All but the documents that describe the run. Damage is noted in the file's `fault`."""
        cursor = self._source.cursor(head.file)
        self.frame = self.frame if head.is_guessed else 0
        while True:
            self.offset = cursor.offset
            series = None if head.is_guessed and not cursor.offset else cursor.take()
            if not series or not self._is_own(series):
                if head.file.is_open or not (series := self._search(cursor)):
                    return
                head.file.fault = head.file.fault or f"it is damaged at offset {self.offset}"
            if series.is_data:
                self.frame = series.stop_frame
            if not _description_part(series, documents.CARD_MODEL_TOPIC):
                yield series
            if is_end(series.first):
                return
            if series.is_data:
                self._leap(cursor, len(series.first.payload) // series.first.frames)

    def _is_own(self, series: Series) -> bool:
        """A stale event of this run may pass, and is true all the same."""
        goes_back = series.is_data and series.first.first_frame < self.frame
        return series.key == self._key and not goes_back

    def _search(self, cursor: Cursor) -> Series | None:
        """Look behind damage. Only a block from later than all before it cannot be stale."""
        cursor.offset = self.offset
        stop = self.offset + self._source.search_bytes
        while series := cursor.find(self._key, stop):
            is_later = series.first.first_frame >= self.frame > 0 or series.is_data
            if is_later and series.first.stream != Stream.DOCUMENTS and self._is_own(series):
                return series
        return None

    def _leap(self, cursor: Cursor, frame_bytes: int) -> None:
        """Pass over settled frames, by a guess at where they end that is checked on landing."""
        ahead = self.settled.within(self.frame - 1, self.frame + cursor.size)
        if not ahead or ahead[0][0] >= self.frame:
            return
        goal, chunk_bytes = ahead[0][1], self._source.chunk_bytes
        length = min((goal - self.frame) * frame_bytes, cursor.size - cursor.offset)
        length -= 2 * chunk_bytes
        while length >= _SHORTEST_LEAP_CHUNKS * chunk_bytes:
            probe = Cursor(cursor.read, cursor.size, min(chunk_bytes, _HEAD_CHUNK_BYTES))
            probe.offset = cursor.offset + length
            stop = probe.offset + 2 * chunk_bytes
            while (series := probe.find(self._key, stop)) and not series.is_data:
                pass
            if series and self.frame < series.stop_frame <= goal:
                cursor.offset, self.frame = probe.offset, series.stop_frame
                length = min(length, (goal - self.frame) * frame_bytes, cursor.size - cursor.offset)
                length -= 2 * chunk_bytes
            else:
                length //= 2
