"""MicroPython images: which board one is for, and the official ones."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from .._cache import cache_folder
from .._errors import SettingError
from .._files import staged
from .uf2 import read_uf2


class Official(NamedTuple):
    name: str
    sha256: str


OFFICIAL = {
    "pico": Official(
        "RPI_PICO-20260406-v1.28.0.uf2",
        "00aedb8431ebea83b470ef909509f16432c5b1b43e8f6eaf015f6f9560bc8152",
    ),
    "pico_w": Official(
        "RPI_PICO_W-20250911-v1.26.1.uf2",
        "710eac1ba5dc10e2cbdf9e070d5b7c662962a57b0ebc4bb0202c87b40413ed85",
    ),
}
BOARD_NAMES = {"pico": "Pico", "pico_w": "Pico W"}

_DOWNLOADS = "https://micropython.org/resources/firmware/"
_MAX_DOWNLOAD_BYTES = 8 << 20
_OLDEST = (1, 23)  # the first to load the machine code in .mpy files of version 6.3
_REMEDY = "get the official image with `neurorelay flash --download pico` (or pico_w)"


@dataclass(frozen=True)
class Image:
    path: Path
    flash: bytes
    board: str
    version: str


def board_named_in(text: bytes) -> str | None:
    """From `sys.implementation._machine`, or from an image, which holds that string."""
    for board, name in BOARD_NAMES.items():
        if f"Raspberry Pi {name} with RP2040".encode() in text:
            return board
    return None


def load_image(path: str | os.PathLike[str]) -> Image:
    """Raises SettingError unless this is a MicroPython that can run the firmware."""
    uf2 = read_uf2(path)
    version = re.search(rb"MicroPython v((\d+)\.(\d+)[\w.-]*)", uf2.flash)
    if not version:
        raise SettingError(f"{path} is not MicroPython; {_REMEDY}")
    board = board_named_in(uf2.flash)
    if not board:
        raise SettingError(f"{path} is for neither a Pico nor a Pico W; {_REMEDY}")
    image = Image(uf2.path, uf2.flash, board, version[1].decode())
    if (int(version[2]), int(version[3])) < _OLDEST:
        raise SettingError(f"{path} is MicroPython {image.version}, which is too old; {_REMEDY}")
    # UF2 has no checksum of its own: only a release that we know can be checked in full.
    official = OFFICIAL[board]
    if uf2.path.name == official.name and not _holds(uf2.path, official):
        raise SettingError(f"{path} is damaged: its SHA-256 is not the release's; {_REMEDY}")
    return image


def find_image(board: str) -> Path | None:
    """NEURORELAY_UF2 if it is for this board, else the cached official image. Never downloads."""
    official = _official(board)
    if (chosen := os.environ.get("NEURORELAY_UF2")) and load_image(chosen).board == board:
        return Path(chosen)
    cached = cache_folder() / official.name
    return cached if _holds(cached, official) else None


def download_image(board: str) -> Path:
    """The official image, fetched into the cache unless it is there and whole."""
    official = _official(board)
    path = cache_folder() / official.name
    if _holds(path, official):
        return path
    url = _DOWNLOADS + official.name
    data = _fetch(url)
    if hashlib.sha256(data).hexdigest() != official.sha256:
        raise SettingError(
            f"what came from {url} does not have the release's SHA-256, and was not kept; "
            "try again, or from another network"
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with staged(path) as draft:
            draft.write_bytes(data)
    except OSError as error:
        raise SettingError(
            f"cannot write to {path.parent} ({error.strerror}); set NEURORELAY_CACHE to a folder "
            "with room"
        ) from None
    return path


def _official(board: str) -> Official:
    if board not in OFFICIAL:
        raise SettingError(f"there is no image for '{board}'; choose {' or '.join(OFFICIAL)}")
    return OFFICIAL[board]


def _holds(path: Path, official: Official) -> bool:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() == official.sha256
    except OSError:
        return False


def _fetch(url: str) -> bytes:
    from http.client import HTTPException
    from urllib.request import urlopen

    try:
        with urlopen(url, timeout=30) as response:
            return bytes(response.read(_MAX_DOWNLOAD_BYTES))
    except (OSError, HTTPException) as error:
        raise SettingError(
            f"cannot download {url} ({getattr(error, 'reason', error)}); check the network, or "
            "fetch it elsewhere and give it with --uf2"
        ) from None
