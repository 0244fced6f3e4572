"""Recordings on disk: the log's writer, its reader and its check. See `docs/recordings.md`.

Private: see docs/api.md.
"""

from typing import TYPE_CHECKING

from .._on_demand import loader

if TYPE_CHECKING:
    from .description import RunDescription as RunDescription
    from .events import Event as Event
    from .reader import Recording as Recording
    from .timeline import Gap as Gap
    from .times import Times as Times
    from .verification import Report as Report
    from .verification import verify as verify
    from .writer import DiskFullError as DiskFullError
    from .writer import LogWriter as LogWriter
    from .writer import check_new as check_new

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
__getattr__ = loader(__name__, _MODULES)
