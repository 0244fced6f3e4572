"""An export as a job. A file has one writer, so it is one piece, and a receipt lies beside it."""

import json
import secrets
import threading
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import NeurorelayWarning
from .._html import write
from ..recording import Recording
from ..recording.export import export
from .job import Job, Origin, Piece, origin

RECEIPT_VERSION = 1
_HEAD_BYTES = 1 << 16
_catching = threading.Lock()  # warnings are caught for a whole process at once


class ExportJob(Job):
    keeps_pieces = False

    def __init__(
        self, recording: Path, out: Path, config: Path | None = None, **choices: Any
    ) -> None:
        """`choices` are `export`'s keywords."""
        super().__init__(recording, out)
        self._receipt = out.with_name(f".{out.name}.json")
        self.work, self.pieces = _export, [(0, self.recording.samples)]
        self.options = self.drafts.absolute(), out.suffix, config and config.absolute(), choices
        chosen = {name: value for name, value in choices.items() if value is not None}
        self.origin = origin(self.recording, config and config.read_bytes(), chosen)

    def earlier(self) -> Origin | None:
        receipt = json.loads(self._receipt.read_bytes())
        if receipt["version"] != RECEIPT_VERSION:
            return None
        # A file that has changed since may hold someone's own work, such as sorted units.
        is_untouched = receipt["file"] == _glance(self.out)
        return Origin(receipt["recording"], receipt["digest"]) if is_untouched else None

    def finish(self, results: Iterator[bytes]) -> list[str]:
        name, notes = json.loads(next(results))
        draft = self.drafts / name
        receipt = {"version": RECEIPT_VERSION, **self.origin._asdict(), "file": _glance(draft)}
        self._receipt.unlink(missing_ok=True)  # so that it never vouches for the wrong file
        draft.replace(self.out)
        write(self._receipt, json.dumps(receipt) + "\n")
        return [str(self.out), *(f"  note: {note}" for note in notes)]


def _glance(path: Path) -> dict[str, int]:
    """Enough to tell one file from another, without reading gigabytes. Copying keeps it."""
    with path.open("rb") as file:
        return {"bytes": path.stat().st_size, "head_crc32": zlib.crc32(file.read(_HEAD_BYTES))}


def _export(recording: Recording, piece: Piece, options: Any) -> bytes:
    """Under a name of its own, since a worker that was given up for dead may still be writing."""
    folder, suffix, config, choices = options
    draft = folder / (secrets.token_hex(4) + suffix)
    with _catching, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NeurorelayWarning)
        export(recording._log._absolute, draft, config=config, **choices)
    notes = [str(each.message) for each in caught if issubclass(each.category, NeurorelayWarning)]
    return json.dumps([draft.name, notes]).encode()
