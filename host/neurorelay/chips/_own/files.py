"""From a chip file, or the copy that a recording keeps, to a kind of chip. No code is run."""

import json
import os
import re
import tomllib
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..._errors import NeurorelayWarning, SettingError
from ...signals.text import read_text
from .. import chip_names, named_chip
from ..base import Chip
from .override import overridden_chip
from .plain import plain_chip
from .plugins import NAME
from .schema import OverrideFile, PlainFile, check_version, checked, fault
from .spi import PortedChip

_QUESTION = b"\x40\x00\x00\x00\x00"  # the firmware asks every chip whether it is a stimulator


def load(path: str | os.PathLike[str]) -> type[Chip]:
    text = read_text(Path(path).expanduser())
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingError(f"{path} is not valid TOML: {error}; correct that") from None
    try:
        _model(table)  # while a date is still a date
        if table.get("name") in chip_names():
            name = table["name"]
            raise fault("name", f'is taken; choose another, or override it with base = "{name}"')
        kind = described(json.dumps(table, separators=(",", ":"), default=_refuse_date))
    except SettingError as error:
        raise SettingError(f"{path}: {error}") from None
    _warn_of_question(path, kind)
    return kind


def _warn_of_question(path: str | os.PathLike[str], kind: type[Chip]) -> None:
    assert issubclass(kind, PortedChip)
    address, _ = kind._port.written(_QUESTION[: kind._port.write.size]) or (None, 0)
    for name, register in kind.registers.items():
        if register.address == address and register.writable:
            warnings.warn(
                f"{path}: the board's question for a stimulator, {_QUESTION.hex(' ')}, looks like "
                f"a write of 0 to {name}; check that the chip ignores it, or the recording's "
                "settings may not be the chip's",
                NeurorelayWarning,
                stacklevel=1,
            )


@lru_cache(maxsize=32)
def described(text: str) -> type[Chip]:
    """`text` is the file's table as JSON."""
    try:
        table = dict(json.loads(text))
    except (ValueError, TypeError):
        raise SettingError(f"there is no chip {text[:40]!r}; give a name or a TOML file") from None
    file = _model(table)
    if isinstance(file, OverrideFile):
        try:
            base = named_chip(file.base)
        except SettingError as error:
            raise fault("base", f"cannot be used: {error}") from None
        kind = overridden_chip(file, base)
    elif re.fullmatch(NAME, file.name):
        kind = plain_chip(file)
    else:
        raise fault("name", "must be up to 32 small letters, digits, - and _, a letter first")
    kind._file_json = text
    return kind


def _model(table: dict[str, Any]) -> OverrideFile | PlainFile:
    check_version(table)
    return checked(OverrideFile, table) if "base" in table else checked(PlainFile, table)


def _refuse_date(value: object) -> None:
    raise SettingError(f"{value} is a date or a time, which no key takes; put it in quotes")
