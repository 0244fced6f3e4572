"""Takes decisions from the rules' threads, and has the recorder's thread write them."""

import math
import time
from collections import deque
from typing import Any, NamedTuple

from neurorelay_protocol.messages import DecisionPart

from .._runs import Run
from ..recording import LogWriter
from ..recording.decisions import MAX_ROWS, Row, document_payload, rows_payload
from ..recording.index import RunKey

_BATCH_S = 1.0


class _Entry(NamedTuple):
    run: Run
    row: Row
    reason: str | None
    acted: bool


class DecisionLog:
    """One rule's. A decision that acted is written at once, and the others within a second."""

    def __init__(self, name: str, settings: dict[str, Any], samples_per_frame: int) -> None:
        self._name = name
        self._settings: dict[str, Any] | None = settings  # until they are written
        self._window = samples_per_frame
        self._entries: deque[_Entry] = deque()
        self._due_s = 0.0

    def add(self, run: Run, row: Row) -> None:
        self._entries.append(_Entry(run, row, None, False))

    def add_action(self, run: Run, row: Row, reason: str | None) -> None:
        self._entries.append(_Entry(run, row, reason, True))
        self._due_s = 0.0

    def write(self, writer: LogWriter, placed: Run | None, everything: bool = False) -> None:
        if not placed or not (everything or time.monotonic() >= self._due_s):
            return
        described = writer.descriptions
        if RunKey(*placed.tally.identity) not in described:
            return
        self._due_s = time.monotonic() + _BATCH_S
        if self._settings:
            payload = document_payload(DecisionPart.RULE, self._name, self._settings)
            writer.append(placed.tally.own_event(payload, placed.tally.frames, 0).raw)
            self._settings = None
        entries = self._entries
        while entries:
            batch = [entries.popleft()]
            while entries and entries[0].run is batch[0].run and len(batch) < MAX_ROWS:
                batch.append(entries.popleft())
            self._write_batch(writer, batch)

    def _write_batch(self, writer: LogWriter, batch: list[_Entry]) -> None:
        run, window = batch[0].run, self._window
        base = run.first_sample * window
        rows = [entry.row._replace(sample=entry.row.sample - base) for entry in batch]
        for entry, row in zip(batch, rows, strict=True):
            if entry.acted:
                value = row.value if math.isfinite(row.value) else None
                action = {"outcome": row.outcome, "value": value, "reason": entry.reason}
                payload = document_payload(DecisionPart.ACTION, self._name, action)
                writer.append(run.tally.own_event(payload, row.sample // window, 0).raw)
        first, last = rows[0].sample // window, rows[-1].sample // window
        payload = rows_payload(self._name, rows)
        writer.append(run.tally.own_event(payload, first, 0, last + 1 - first).raw)
