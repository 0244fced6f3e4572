"""An analysis as one of a cohort's jobs. Its summary says what the tables were made from."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._cohort.job import Job, Origin, Piece, digest, origin
from ..recording import Recording
from .merge import SUMMARY, merge, summarise, untouched_tables
from .piece import analyze_piece
from .plan import Options, make_plan
from .rows import COLUMNS, Findings

_DECISIVE = ("version", "host_version", "samples", "lost_samples", "options")


class AnalysisJob(Job):
    def __init__(self, recording: Path, out: Path, options: Options) -> None:
        super().__init__(recording, out)
        self._plan = make_plan(self.recording, options)
        self.work, self.pieces = _analyze, self._plan.pieces(self.recording)
        self.options = replace(options, model=options.model and os.path.abspath(options.model))
        summary = summarise(self.recording, self._plan, {}, Counter())
        self._stated = _stated(summary)
        self.origin = origin(self.recording, summary["options"])

    @property
    def drafts(self) -> Path:
        return self.out / ".analysis.pieces"

    def existing(self) -> Path | None:
        paths = (self.out / name for name in (SUMMARY, *(f"{table}.csv" for table in COLUMNS)))
        return next(filter(os.path.lexists, paths), None)

    def earlier(self) -> Origin:
        summary = json.loads((self.out / SUMMARY).read_bytes())
        is_whole = all((self.out / f"{table}.csv").exists() for table in summary["rows"])
        return Origin(summary["recording"], _stated(summary) if is_whole else "")

    def is_current(self, earlier: Origin) -> bool:
        return earlier.digest == self._stated

    def edited(self) -> Path | None:
        paths = {self.out / f"{table}.csv" for table in self._plan.tables}
        return min(filter(os.path.lexists, paths - untouched_tables(self.out)), default=None)

    def finish(self, results: Iterator[bytes]) -> list[str]:
        summary = merge(self.recording, self._plan, map(_findings, results), self.out)
        return [
            f"{self.out / table}.csv: {rows} row{'s' * (rows != 1)}"
            for table, rows in summary["rows"].items()
        ] + [f"skipped {line}" for line in summary["skipped"]]


def _stated(summary: dict[str, Any]) -> str:
    return digest(*(summary[key] for key in _DECISIVE))


def _analyze(recording: Recording, piece: Piece, options: Options) -> bytes:
    found = analyze_piece(recording, piece, options)
    return json.dumps([found.piece, found.rows, found.left_out]).encode()


def _findings(result: bytes) -> Findings:
    (start, stop), tables, left_out = json.loads(result)
    rows = {table: list(map(tuple, found)) for table, found in tables.items()}
    return Findings((start, stop), rows, Counter(left_out))
