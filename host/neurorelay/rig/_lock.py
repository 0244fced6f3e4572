"""Keeps a second run away from a real board, whoever starts it on this computer."""

import hashlib
import os
import tempfile
import time
from pathlib import Path

from .._errors import BoardError
from ..links import lasting_address
from ..links.clock import CLOCK_MARK
from ..recording.lock import BusyError, FolderLock

_RETRY_S = 0.2


def lock_board(address: str, wait_s: float) -> FolderLock:
    """The port alone would not do: it is closed between tests, and while the board restarts."""
    name = lasting_address(address).partition(CLOCK_MARK)[0].partition("#")[0]
    name = os.path.realpath(name) if os.path.exists(name) else name.lower()
    # Not TMPDIR, which CI jobs set for themselves.
    shared = Path("/tmp" if os.name == "posix" else tempfile.gettempdir())
    folder = shared / f"neurorelay-bench-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    deadline_s = time.monotonic() + wait_s
    while True:
        try:
            if not folder.is_dir():
                folder.mkdir(exist_ok=True)
                folder.chmod(0o755)  # other users lock it too
            return FolderLock(folder)
        except BusyError:
            if time.monotonic() >= deadline_s:
                raise BoardError(
                    f"another test run has the board at {address}; wait for it to end, or set "
                    "lock_wait in the bench's file"
                ) from None
            time.sleep(_RETRY_S)
        except OSError as error:
            raise BoardError(f"cannot lock {folder} ({error.strerror}); remove it") from None
