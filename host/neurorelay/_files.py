"""Writing a file whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ._errors import SettingError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def staged(path: PathLike) -> Iterator[Path]:
    """A name beside `path` to write to. That file becomes `path`, or after an error is removed."""
    path = Path(path)
    draft = path.parent / f"{path.stem[:40]}.{os.urandom(4).hex()}.part"
    try:
        yield draft
        draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_new_file(path: PathLike) -> None:
    """Call this before the work too, so that a bad path costs no time."""
    if os.path.lexists(path):
        raise SettingError(f"{path} exists, and is never overwritten; choose another name")
    if not Path(path).parent.is_dir():
        raise SettingError(f"there is no folder {Path(path).parent}; create it first")
