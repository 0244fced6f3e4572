"""What is on a bench: one of the named ones, or what a TOML file says."""

import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .._errors import SettingError
from .._units import seconds
from ..chips import chip_names, chip_type, is_chip_file
from ..chips.settings import suggest
from ..emulator.options import IMAGES, NRF52840, RADIO, Options, emulated_board
from ..links.ble_address import BLE_PREFIX
from ..signals.text import read_text

VERSION = 1
CAPABILITIES = {
    "battery": "a battery that the board measures",
    "board-power": "a switch for the board's power",
    "card": "an SD card",
    "chip-power": "a chip whose power the board switches",
    "exact": "a chip that samples the source with no noise or filters",
    "faults": "faults on demand",
    "fpga": "the FPGA in the chip's place",
    "probe": "the emulator's inner truth",
    "radio": "a link by radio",
    "real-time": "a chip that runs no faster than the clock on the wall",
    "rp2040": "the firmware on an RP2040",
    "signal": "a signal source",
}
OWN_PREFIX = "lab:"
"""Of a lab's own capabilities. Any other unknown name is a mistake, which must not skip a test."""
_DECLARED = ("battery", "card", "chip-power", "exact", "fpga", "rp2040")
_OF_EMULATORS = set(CAPABILITIES) - {"fpga", "radio", "rp2040"}
_NAMED: dict[str, dict[str, Any]] = {
    **{
        name: {"board": name}
        for name in ("emulated", *(f"emulated:{k}" for k in (*IMAGES, NRF52840, RADIO)))
    },
    "fpga": {"capabilities": ["fpga", "rp2040"]},
    "hardware": {"capabilities": ["rp2040"]},
}
_KINDS = {
    "string": "text, in quotes",
    "list": "a list, in square brackets",
    "int": "a whole number",
}


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Source(_Table):
    name: str
    options: dict[str, Any] = {}


class _Power(_Table):
    """Each is a program and its arguments. No shell reads them."""

    off: list[str] = Field(min_length=1)
    on: list[str] = Field(min_length=1)


class BenchFile(_Table):
    version: int
    name: str = ""
    board: str | None = None
    chip: str | None = None
    settings: dict[str, Any] = {}
    capabilities: list[str] = []
    source: _Source | None = None
    power: _Power | None = None
    lock_wait: str = "0s"
    _folder: Path = Path()

    @property
    def emulated(self) -> str | None:
        """The kind of board, where the bench starts an emulator of its own."""
        return emulated_board(self.board)

    @property
    def folder(self) -> Path:
        """Where the file's relative paths start."""
        return self._folder

    @property
    def offered(self) -> frozenset[str]:
        implied = {
            "rp2040": self.emulated in IMAGES,
            "radio": self.emulated == RADIO or (self.board or "").startswith(BLE_PREFIX),
            "signal": self.source is not None,
            "board-power": self.power is not None,
            "real-time": True,
        }
        given = {name for name, is_there in implied.items() if is_there}
        offered = {*given, *self.capabilities, *(_OF_EMULATORS if self.emulated else ())}
        return frozenset(offered - {"battery"} if self.emulated == NRF52840 else offered)

    def chips(self, chosen: list[str]) -> list[str]:
        """The chips to test, given what `--chip` names."""
        has_many = self.emulated or "fpga" in self.capabilities
        chips = chosen or ([self.chip] if self.chip else chip_names() if has_many else [])
        if not has_many and len(chips) != 1:
            raise SettingError(f"the bench '{self.name}' holds one chip; name it with --chip")
        if self.chip and {chip_type(each) for each in chips} != {chip_type(self.chip)}:
            raise SettingError(
                f"the bench '{self.name}' has {self.chip}, not {' and '.join(chosen)}; "
                "leave out --chip, or change its file"
            )
        for each in chosen:
            chip_type(each)(self.settings)
        return chips

    def _settled(self, path: Path) -> Self:
        """With its paths made absolute, and whatever else can be checked before a test."""
        self.name, self._folder = self.name or path.stem, path.parent.absolute()
        if self.chip and is_chip_file(self.chip):
            self.chip = str(self.folder / Path(self.chip).expanduser())
        if self.source and ".py:" in self.source.name:
            self.source.name = str(self.folder / self.source.name)
        if self.chip:
            chip_type(self.chip)(self.settings)
        elif self.settings:
            raise SettingError("[settings] are of one chip; name it with `chip`")
        for name in self.capabilities:
            if name not in _DECLARED and not name.startswith(OWN_PREFIX):
                raise SettingError(
                    f"'{name}' cannot be declared; {suggest(name, _DECLARED)}, "
                    f"or begin a name of your own with {OWN_PREFIX}"
                )
        if self.emulated is not None:
            Options(chip_names()[0], board=self.emulated)
            if self.power:
                raise SettingError("an emulated board has its own switch; remove [power]")
        seconds(self.lock_wait, "lock_wait")
        return self


def load_bench(name: str) -> BenchFile:
    """A bench by its name, or else by the path of its file."""
    if name in _NAMED:
        return BenchFile(version=VERSION, name=name, **_NAMED[name])
    path = Path(name).expanduser()
    if not path.suffix and not path.exists():
        raise SettingError(f"there is no bench '{name}'; {suggest(name, _NAMED)}, or a TOML file")
    text = read_text(path)
    try:
        return _checked(tomllib.loads(text))._settled(path)
    except tomllib.TOMLDecodeError as error:
        raise SettingError(f"{path} is not valid TOML: {error}; correct that") from None
    except SettingError as error:
        raise SettingError(f"{path}: {error}") from None


def check_capability(name: str) -> None:
    if name not in CAPABILITIES and not str(name).startswith(OWN_PREFIX):
        raise SettingError(
            f"there is no capability '{name}'; {suggest(str(name), CAPABILITIES)}, "
            f"or begin a name of your own with {OWN_PREFIX}"
        )


def _checked(table: dict[str, Any]) -> BenchFile:
    # The version comes first: a newer file's new keys are no typing mistakes.
    if (version := table.get("version")) != VERSION:
        newer = isinstance(version, int) and version > VERSION
        remedy = "upgrade neurorelay" if newer else f"begin it with version = {VERSION}"
        raise SettingError(f"its version is {version or 'missing'}; {remedy}")
    try:
        return BenchFile.model_validate(table)
    except ValidationError as error:
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = [str(part) for part in fault["loc"]]
    key = ".".join(place)
    if fault["type"] == "extra_forbidden":
        tables: dict[str, type[_Table]] = {"source": _Source, "power": _Power}
        known = tables.get(place[0], BenchFile).model_fields
        raise SettingError(f"unknown key '{key}'; {suggest(place[-1], known)}")
    if fault["type"] in ("missing", "too_short"):
        raise SettingError(f"'{key}' is missing or empty; fill it in")
    kind = _KINDS.get(fault["type"].partition("_")[0], "a table, under a [heading]")
    raise SettingError(f"'{key}' has the wrong type; write it as {kind}")
