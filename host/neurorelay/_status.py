"""`status.json`: how link and card stand, for whoever watches a recording from another process.

It lies in the recording's folder while the recorder runs, and is no part of the recording.
"""

import contextlib
import json
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._connection import Connection
    from .recording import LogWriter

FORMAT = 1
NAME = "status.json"
_EVERY_S = 1.0
_MAX_BYTES = 1 << 16


@dataclass(frozen=True)
class Status:
    utc_s: float
    link: str
    """USB or BLE."""
    trouble: str
    """Why no data is arriving; empty while it is."""
    bytes_per_s: float
    card: str
    """As `CardStatus.state`; empty where the recording uses none."""
    card_free_bytes: int
    disk_free_bytes: int


def read_status(folder: Path) -> Status | None:
    """None where there is none that this version can read."""
    try:
        with (folder / NAME).open("rb") as file:
            values = json.loads(file.read(_MAX_BYTES))
        if values["format"] != FORMAT:
            return None
        return Status(*(each.type(values[each.name]) for each in fields(Status)))  # type: ignore[operator]
    except (OSError, ValueError, KeyError, TypeError, OverflowError):
        return None


@contextlib.contextmanager
def published(
    connection: "Connection", writer: "LogWriter", trouble: Callable[[], str]
) -> Iterator[None]:
    """A thread writes, with no sync and nothing asked of the board, so the recorder never waits."""
    closing = threading.Event()
    path, draft = writer.folder / NAME, writer.folder / f"{NAME}.part"

    def publish() -> None:
        then_s, then_bytes = time.monotonic(), writer.bytes_written
        while not closing.wait(_EVERY_S):
            now_s, written = time.monotonic(), writer.bytes_written
            link = "USB" if connection.session.budget_bytes_per_s is None else "BLE"
            flow = link, trouble(), round((written - then_bytes) / (now_s - then_s))
            then_s, then_bytes = now_s, written
            if written:  # until then the folder may be missing, or has to be empty
                with contextlib.suppress(OSError):
                    status = Status(time.time(), *flow, *connection.card_seen, writer.free_bytes())
                    draft.write_text(json.dumps({"format": FORMAT} | asdict(status)), "utf-8")
                    draft.replace(path)
        for each in (path, draft) if writer.bytes_written else ():
            with contextlib.suppress(OSError):
                each.unlink()

    thread = threading.Thread(target=publish, name="status", daemon=True)
    thread.start()
    try:
        yield
    finally:
        closing.set()
        thread.join(5 * _EVERY_S)
