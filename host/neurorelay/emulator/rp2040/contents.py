"""What an emulated RP2040's flash holds at power-on.

The firmware is installed as on a real board, by `neurorelay flash`'s code and mpremote, on a blank
emulated board. The result is cached, since that takes a while.
"""

import contextlib
import hashlib
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..._cache import cache_folder
from ..._firmware import firmware_folder
from ...flash.pins import PINS_FILE, encode_pins
from ...flash.uf2 import read_uf2
from ..options import Options
from ..world import World
from .board import Rp2040Board
from .tools import Tools, scratch_folder

_KEPT = 24
_INSTALLER = Path(__file__).parents[2] / "flash"


def flash_contents(options: Options, tools: Tools) -> bytes:
    blank = read_uf2(tools.image).flash
    if options.blank:
        return blank
    files = {name: text.encode() for name, text in options.rig.files.items()}
    if options.pins != options.rig.pins:
        files.setdefault(PINS_FILE, encode_pins(options.pins))
    return _installed(options, tools, blank, files)


def _installed(options: Options, tools: Tools, blank: bytes, files: dict[str, bytes]) -> bytes:
    path = cache_folder() / "rp2040-flash" / _key(blank, files)
    with contextlib.suppress(OSError, zlib.error):
        flash = zlib.decompress(path.read_bytes())  # which checks it, too
        with contextlib.suppress(OSError):
            path.touch()
        return flash
    # Extra files go on top of the plain installation, which spares most of the work.
    flash = _install(
        options, tools, _installed(options, tools, blank, {}) if files else blank, files
    )
    _keep(path, zlib.compress(flash, 1))
    return flash


def _key(blank: bytes, files: dict[str, bytes]) -> str:
    firmware = firmware_folder()
    sources = [firmware / "main.py", *firmware.glob("relay/**/*.py"), *_INSTALLER.glob("*.py")]
    named = [(path.name, path.read_bytes()) for path in sorted(sources)]
    return hashlib.sha256(blank + repr(named + sorted(files.items())).encode()).hexdigest()


def _install(options: Options, tools: Tools, flash: bytes, files: dict[str, bytes]) -> bytes:
    from ...flash.install import install_firmware

    bare = Options(options.chip, board=options.board, speed="max")
    done = threading.Event()
    with (
        contextlib.closing(World(bare)) as world,
        contextlib.closing(Rp2040Board(world, bare, tools, flash)) as board,
        ThreadPoolExecutor(1) as pool,
    ):
        running = pool.submit(board.run, done.is_set)
        try:
            install_firmware(f"socket://127.0.0.1:{world.port.number}", _extra_files=files)
        finally:
            done.set()
            running.result()
        return board.read_flash()


def _keep(path: Path, data: bytes) -> None:
    with scratch_folder() as folder, contextlib.suppress(OSError):
        whole = Path(folder, path.name)
        whole.write_bytes(data)
        path.parent.mkdir(exist_ok=True)
        whole.replace(path)
        for unused in sorted(path.parent.iterdir(), key=lambda kept: kept.stat().st_mtime)[:-_KEPT]:
            unused.unlink()
