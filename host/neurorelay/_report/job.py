"""A report as one of a cohort's jobs. The page itself says what it was made from."""

import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from .._cohort.job import Job, Origin, origin
from .._errors import RecordingError
from .._extras import is_installed
from .._html import tag, write
from ..recording._excerpt import Excerpt
from .grid import make_grid
from .measure import joined, measure_piece

_STAMP = re.compile(rb'<div data-report="1" data-recording="(\w+)" data-digest="(\w+)">')
_SEAL = "<!-- crc32 "
_STAMP_WITHIN_BYTES = 1 << 14


class ReportJob(Job):
    def __init__(self, recording: Path, out: Path, channels: str | None = None) -> None:
        super().__init__(recording, out)
        if not self.recording.samples:
            raise RecordingError(f"{recording} holds no samples yet; report on it when it does")
        columns = Excerpt.chosen(self.recording, channels=channels).columns
        self._grid = make_grid(self.recording, columns)
        self.work, self.options, self.pieces = measure_piece, self._grid, self._grid.pieces()
        has_plots = is_installed("matplotlib")
        self.origin = origin(self.recording, columns, has_plots)

    def earlier(self) -> Origin | None:
        with self.out.open("rb") as file:
            found = _STAMP.search(file.read(_STAMP_WITHIN_BYTES))
        return Origin(found[1].decode(), found[2].decode()) if found else None

    def edited(self) -> Path | None:
        text = self.out.read_text(encoding="utf-8", errors="replace")
        return None if text == _sealed(text.rpartition(_SEAL)[0]) else self.out

    def finish(self, results: Iterator[bytes]) -> list[str]:
        from .page import render

        recording, digest = self.origin
        stamp = tag("div", data_report=1, data_recording=recording, data_digest=digest)
        text, verdict = render(self.recording, self._grid, joined(results), stamp)
        write(self.out, _sealed(text))
        return [f"{self.out}: {verdict}"]


def _sealed(text: str) -> str:
    """Line ends are left out of the sum, since Windows and git change them."""
    plain = re.sub("[\r\n]", "", text).encode(errors="replace")
    return f"{text}{_SEAL}{zlib.crc32(plain):08x} -->\n"
