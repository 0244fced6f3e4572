"""Addresses of the form `ble:NAME`, and an emulator's `ble:NAME#?radio=PORT&clock=PORT`."""

import re
from typing import NamedTuple

from .._errors import SettingError

BLE_PREFIX = "ble:"
_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,25}")
_EMULATOR = re.compile(r"\?radio=([0-9]{1,5})(&clock=[0-9]+)?")


class BleAddress(NamedTuple):
    name: str
    radio_port: int | None
    """Where an emulator's radio listens; None for the computer's own adapter."""


def parse_address(address: str) -> BleAddress:
    name, marked, rest = address.removeprefix(BLE_PREFIX).partition("#")
    emulator = _EMULATOR.fullmatch(rest)
    if marked and not (emulator and 0 < int(emulator[1]) < 1 << 16):
        raise SettingError(f"{address} is no address; give ble:NAME, or what `emulate` printed")
    return BleAddress(checked_name(name), int(emulator[1]) if emulator else None)


def checked_name(name: str) -> str:
    """In lower case, since it also names a file."""
    if not _NAME.fullmatch(name.lower()):
        raise SettingError(
            f"a board cannot be named '{name}'; use up to 26 letters, digits, - and _, as in rat-7"
        )
    return name.lower()
