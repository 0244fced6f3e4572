"""Compiles the firmware into the files that go on a board."""

import re
import subprocess
import tempfile
from pathlib import Path

from .._errors import BoardError
from .._firmware import firmware_folder

_HOST_ONLY = "relay/boards/emulated"  # and emulated_*
_ARMV6M = 4  # MP_NATIVE_ARCH_ARMV6M, py/persistentcode.h


def build_firmware() -> dict[str, bytes]:
    """Contents by path on the board. MicroPython starts main.py only as source."""
    folder = firmware_folder()
    files = {"main.py": (folder / "main.py").read_bytes()}
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "out.mpy")
        for source in sorted((folder / "relay").rglob("*.py")):
            name = source.relative_to(folder).as_posix()
            if not name.startswith(_HOST_ONLY):
                # -O3 drops line numbers, and with them 4.5 kB that the board's heap needs.
                _mpy_cross("-march=armv6m", "-O3", "-s", name, "-o", str(output), str(source))
                files[name.removesuffix(".py") + ".mpy"] = output.read_bytes()
    return files


def can_load(mpy: int) -> bool:
    """Whether a board with this `sys.implementation._mpy` runs what `build_firmware` makes."""
    emitted = re.search(r"mpy v(\d+)\.(\d+)", _mpy_cross("--version"))
    assert emitted
    accepted = mpy & 0xFF, mpy >> 8 & 3, mpy >> 10 & 0xF
    return accepted == (int(emitted[1]), int(emitted[2]), _ARMV6M)


def _mpy_cross(*arguments: str) -> str:
    import mpy_cross

    process = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    output: str = process.communicate()[0]
    if process.returncode:
        raise BoardError(
            f"the firmware does not compile ({' '.join(output.split())}); correct that file, or "
            "install neurorelay again"
        )
    return output
