"""Recordings on disk: the log's writer, its reader and its check. See `docs/recordings.md`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .description import RunDescription
    from .events import Event
    from .reader import Recording
    from .timeline import Gap
    from .times import Times
    from .verification import Report, verify
    from .writer import DiskFullError, LogWriter, check_new

__all__ = [
    "DiskFullError",
    "Event",
    "Gap",
    "LogWriter",
    "Recording",
    "Report",
    "RunDescription",
    "Times",
    "check_new",
    "verify",
]

_MODULES = {
    "DiskFullError": "writer",
    "Event": "events",
    "Gap": "timeline",
    "LogWriter": "writer",
    "Recording": "reader",
    "Report": "verification",
    "RunDescription": "description",
    "Times": "times",
    "check_new": "writer",
    "verify": "verification",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
