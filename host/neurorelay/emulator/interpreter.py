"""Chooses what runs the firmware on this computer: real MicroPython wherever it can be had."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from .._errors import SettingError

PICO_HEAP_BYTES = 241_000


class Interpreter(NamedTuple):
    command: list[str]
    """Followed by a script's path, this runs the script."""
    note: str | None = None


def find_interpreter() -> Interpreter:
    wanted = os.environ.get("NEURORELAY_MICROPYTHON", "")
    heap = ["-X", f"heapsize={PICO_HEAP_BYTES}"]
    if wanted and wanted != "cpython":
        found = shutil.which(wanted)
        if not found:
            raise SettingError(f"NEURORELAY_MICROPYTHON names no program ({wanted}); unset it")
        return Interpreter([found, *heap])
    if not wanted and importlib.util.find_spec("micropython_unix"):
        launch = "import sys, micropython_unix; sys.exit(micropython_unix.main())"
        return Interpreter([sys.executable, "-P", "-c", launch, *heap])
    if not wanted and (found := shutil.which("micropython")):
        return Interpreter([found, *heap])
    why = "NEURORELAY_MICROPYTHON asks for it" if wanted else "no MicroPython was found"
    return Interpreter(
        [sys.executable, "-B", "-P", str(Path(__file__).with_name("cpython_shim.py"))],
        f"the firmware runs under CPython, with no heap limit, because {why}; "
        "with `micropython` on PATH it runs on the real interpreter",
    )
