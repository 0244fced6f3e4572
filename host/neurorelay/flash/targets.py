"""Which attached board an address means to `flash`, which also knows boards in the boot loader."""

import contextlib
import json
import os
import warnings
from pathlib import Path
from typing import NamedTuple

from .._cache import cache_folder
from .._errors import LinkError, NeurorelayWarning
from ..links import attached_boards, lasting_address, port_of
from ..links.ports import USB_PREFIX
from .boot_loaders import BOOT_PREFIX, BootLoader, survey
from .drive import NRF_REMEDY, is_boot_drive, is_nrf_drive

Target = str | BootLoader
"""The address of a board that runs MicroPython, or a board in its boot loader."""

_PLUG_IN = "plug one in with a data cable, holding BOOTSEL if it has no MicroPython yet"


class Listed(NamedTuple):
    serial: str | None
    state: str
    address: str
    port: str | None
    drive: str | None


def list_boards() -> list[Listed]:
    """From USB descriptors alone. No port is opened, so no recording is disturbed."""
    found = survey()
    if found.blind_spot:
        warnings.warn(found.blind_spot, NeurorelayWarning, stacklevel=2)
    running = [
        Listed(port.serial, "micropython", lasting_address(port.device), port.device, None)
        for port in attached_boards()
    ]
    return sorted(running, key=lambda board: board.serial or "") + [
        Listed(each.serial, "boot loader", each.address, None, str(each.drive or "") or None)
        for each in found.boot_loaders()
    ]


def find_target(address: str | None) -> Target:
    if not address:
        return _only_target()
    if "://" in address:
        return address
    try:
        return _named_target(address)
    except LinkError:
        if target := _left_unfinished(address):
            return target
        raise


def note_unfinished(asked: str | None, now: str | None) -> None:
    """A board changes its address on the way, and the same command must find it after a cut.

    `now` is the board's address as it runs MicroPython, or None in the boot loader.
    """
    if asked:
        with contextlib.suppress(OSError):
            _note().parent.mkdir(parents=True, exist_ok=True)
            _note().write_text(json.dumps([asked, now]))


def note_finished() -> None:
    with contextlib.suppress(OSError):
        _note().unlink()


def _note() -> Path:
    return cache_folder() / "unfinished-flash.json"


def _left_unfinished(address: str) -> Target | None:
    with contextlib.suppress(OSError, ValueError, TypeError, LinkError):
        asked, now = json.loads(_note().read_text())
        if asked == address and now:
            return _named_target(str(now))
        if asked == address:
            [only] = survey().boot_loaders()
            return only
    return None


def _only_target() -> Target:
    found = survey()
    targets: dict[str, Target] = {each.address: each for each in found.boot_loaders()}
    for port in attached_boards():
        address = lasting_address(port.device)
        targets[address] = address
    if len(targets) > 1:
        raise LinkError(f"several boards are attached; choose --board {' or '.join(targets)}")
    if not targets:
        raise LinkError(f"no board was found; {found.blind_spot or _PLUG_IN}")
    return targets.popitem()[1]


def _named_target(address: str) -> Target:
    if is_boot_drive(Path(address)):
        return BootLoader(address, drive=Path(address))
    if is_nrf_drive(Path(address)):
        raise LinkError(f"{address} is an nRF52840 that awaits MicroPython; {NRF_REMEDY}")
    if address.startswith(BOOT_PREFIX):
        return _boot_loader_at(address)
    if address.startswith(USB_PREFIX):
        try:
            port_of(address)
        except LinkError:
            serial = address.removeprefix(USB_PREFIX).upper()
            matches = [each for each in survey().boot_loaders() if each.serial == serial]
            if len(matches) != 1:
                raise
            return matches[0]
        return address
    names = [port.device.lower() for port in attached_boards()]  # a COM port is no file
    if address.lower() in names or os.path.exists(address):
        return lasting_address(address)
    raise LinkError(f"no board is at {address}; choose an address from `neurorelay list`")


def _boot_loader_at(address: str) -> BootLoader:
    found = survey()
    for each in found.boot_loaders():
        if each.address == address:
            return each
    remedy = found.blind_spot or "choose an address from `neurorelay list`"
    raise LinkError(f"no boot loader is at {address}; {remedy}")
