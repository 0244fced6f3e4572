"""The configuration file: what to record with, and what is being recorded."""

import os
import re
import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictInt,
    ValidationError,
    field_validator,
    model_validator,
)

from .._errors import SettingError
from .._limits import Limits, TriggerLimits
from ..chips import is_chip_file
from ..chips.settings import suggest
from ..signals.text import read_text
from ._electrode_map import read_electrode_map
from ._tables import Alarms, Battery, Schedule
from .logfile import EXPERIMENT_FOLDER

VERSION = 1

_NUMBER = r"\d+(?:\.\d+)?"
_ISO_DURATION = re.compile(
    rf"P(?!$)({_NUMBER}Y)?({_NUMBER}M)?({_NUMBER}W)?({_NUMBER}D)?"
    rf"(T(?=\d)({_NUMBER}H)?({_NUMBER}M)?({_NUMBER}S)?)?"
)
_SPECIES = re.compile(r"[A-Z][a-z]+( [a-z]+){1,2}|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+")
_SEXES = {"male": "M", "female": "F", "other": "O", "unknown": "U"}
_WORM = "Caenorhabditis elegans"  # NWB gives its sexes other names

# Pydantic's kinds of error, in the words of someone who writes TOML.
_REMEDIES = {
    "string_type": "must be text; put it in quotes",
    "bool_type": "must be true or false, with no quotes",
    "int_type": "must be a whole number",
    "float_type": "must be a number, with no quotes and no unit",
    "finite_number": "must be a finite number",
    "greater_than": "must be above zero",
    "list_type": "must be a list, in square brackets",
    "dict_type": "must be a table; give it a [heading] with its keys below",
    "model_type": "must be a table; give it a [heading] with its keys below",
    "missing": "is missing; add it",
}
# What a line that is not TOML may show, and the remedy.
_TOML_SLIPS = (
    (r"=\s*[-+]?\d+,\d", "write a decimal point, as in 1.5"),
    (r"[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes, as in "text"'),
    (r'"[^"]*\\', "put text with a backslash in single quotes"),
    (r"[\u00a0\u202f]", "replace the no-break space with a plain one"),
    (r";\s*$|^\s*;", "remove the semicolon, and begin a comment with #"),
    (r"^\s*[^\s\[=][^=]*$", 'write key = "text", or begin a title or comment with #'),
)


def _text(text: str) -> str:
    if not text.strip():
        raise ValueError("is empty; fill it in or remove the line")
    if "\0" in text:
        raise ValueError("holds a NUL character; remove it")
    return text.strip()


def _name(text: str) -> str:
    """Names become parts of paths, in HDF5 and in archives."""
    if re.search(r"[/\\:]", text) or text == ".":
        raise ValueError("must be a name with no slash or colon; use - or _")
    return text


def _whole_number_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


Text = Annotated[str, AfterValidator(_text)]
Label = Annotated[Text, BeforeValidator(_whole_number_as_text)]
Name = Annotated[Label, AfterValidator(_name)]
Texts = Annotated[list[Text], BeforeValidator(_listed)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Session(_Table):
    description: Text | None = None
    session_id: Name | None = None
    experiment_description: Text | None = None
    experimenter: Texts | None = None
    lab: Text | None = None
    institution: Text | None = None
    keywords: Texts | None = None
    protocol: Text | None = None
    surgery: Text | None = None
    pharmacology: Text | None = None
    notes: Text | None = None


class Subject(_Table):
    """Held in the forms that NWB asks for, so that a fault shows before days of recording."""

    subject_id: Name
    species: Text | None = None
    sex: Text = "U"
    age: str | None = None
    date_of_birth: date | None = None
    weight: str | None = None
    strain: Label | None = None
    genotype: Text | None = None
    description: Text | None = None

    @field_validator("species")
    @classmethod
    def _latin(cls, species: str) -> str:
        if not _SPECIES.fullmatch(species):
            raise ValueError(f'cannot be {species!r}; give the Latin name, such as "Mus musculus"')
        return species

    @field_validator("sex")
    @classmethod
    def _letter(cls, sex: str) -> str:
        return _SEXES.get(sex.lower(), sex.upper())

    @field_validator("age", mode="before")
    @classmethod
    def _iso_age(cls, age: object) -> str:
        text = str(age).strip().upper()
        if match := re.fullmatch(rf"({_NUMBER}) *(D|W|Y|(?:DAY|WEEK|MONTH|YEAR)S?)", text):
            return f"P{match[1]}{match[2][0]}"
        bounds = [bound for bound in text.split("/", 1) if bound]
        if bounds and all(_ISO_DURATION.fullmatch(bound) for bound in bounds):
            return text
        raise ValueError(f'cannot be {age!r}; write it like "12 weeks", "P90D" or "P8W/P10W"')

    @field_validator("date_of_birth", mode="before")
    @classmethod
    def _day(cls, day: object) -> date:
        try:
            return date.fromisoformat(str(day))
        except ValueError:
            raise ValueError(f"cannot be '{day}'; write a date like 2025-03-31") from None

    @field_validator("weight", mode="before")
    @classmethod
    def _weight_with_unit(cls, weight: object) -> str:
        match = re.fullmatch(rf"({_NUMBER}) *(kg|g|mg|ug)", str(weight).strip().lower())
        if not match:
            raise ValueError(f'cannot be {weight!r}; write it like "25.5 g", in kg, g, mg or ug')
        return f"{match[1]} {match[2]}"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.age is None and self.date_of_birth is None:
            raise ValueError('has no age or date_of_birth; add one, such as age = "12 weeks"')
        sexes = ["XO", "XX"] if self.species == _WORM else list(_SEXES.values())
        if self.sex not in sexes:
            raise ValueError(f"cannot have sex {self.sex!r}; use one of {', '.join(sexes)}")
        return self


class _Site(_Table):
    """What electrodes can have in common."""

    location: Text | None = None
    group: Name | None = None
    reference: Text | None = None
    impedance_ohm: Annotated[Number, Field(gt=0)] | None = None


class Electrode(_Site):
    label: Label | None = None
    position_um: list[Number] | None = None

    @field_validator("position_um")
    @classmethod
    def _point(cls, position: list[float]) -> list[float]:
        if len(position) not in (2, 3):
            raise ValueError("must be [x, y] or [x, y, z]")
        return position


class Electrodes(_Site):
    """Defaults for every electrode, and each one's own details by the chip's channel number."""

    channels: dict[int, Electrode] = {}

    @field_validator("channels", mode="before")
    @classmethod
    def _numbered(cls, channels: object) -> object:
        # Else "1" and "01" would be one key, and the second would silently replace the first.
        for key in channels if isinstance(channels, Mapping) else ():
            if not re.fullmatch(r"0|[1-9][0-9]*", str(key)):
                raise ValueError(f"has the key {key!r}; use one channel number, such as 0 or 12")
        return channels

    @field_validator("channels")
    @classmethod
    def _distinct(cls, channels: dict[int, Electrode]) -> dict[int, Electrode]:
        owners: dict[str, int] = {}
        for channel, electrode in channels.items():
            label = electrode.label
            if label and owners.setdefault(label, channel) != channel:
                raise ValueError(f"labels both {owners[label]} and {channel} {label!r}; rename one")
        return channels

    def of(self, channel: int) -> Electrode:
        """The electrode on one of the chip's channels, with the defaults filled in."""
        shared = self.model_dump(exclude={"channels"}, exclude_none=True)
        own = self.channels.get(channel, Electrode()).model_dump(exclude_none=True)
        return Electrode(**(shared | own))


class Stimulation(_Table):
    current_ua: Number
    charge_nc: Number
    area_um2: Number
    density_uc_cm2: Number
    imbalance: Number
    rate_hz: Number
    duty: Number

    def limits(self) -> Limits:
        return Limits(**self.model_dump())

    @model_validator(mode="after")
    def _usable(self) -> Self:
        _check_limits(self)
        return self


class Trigger(_Table):
    width: Text
    rate_hz: Number
    duty: Number

    def limits(self) -> TriggerLimits:
        return TriggerLimits(**self.model_dump())

    @model_validator(mode="after")
    def _usable(self) -> Self:
        _check_limits(self)
        return self


def _check_limits(table: Stimulation | Trigger) -> None:
    try:
        table.limits()
    except SettingError as error:
        raise ValueError(f"cannot be armed with: {error}") from None


class Setup(_Table):
    """What each of several boards may have for itself."""

    board: Text | None = None
    chip: Text | None = None
    model: Text | None = None
    card: StrictBool = False
    low_battery_volts: Number | None = None
    unwatched_channels: list[StrictInt] = []
    preview: dict[str, Any] = {}
    battery: Battery | None = None
    settings: dict[str, Any] = {}
    """The chip's settings, which only the chip can check."""
    session: Session = Session()
    subject: Subject | None = None
    electrodes: Electrodes = Electrodes()
    stimulation: Stimulation | None = None
    trigger: Trigger | None = None
    """Limits. They arm nothing by themselves: `limits()` gives what `Board.arm` takes."""
    rules: list[dict[str, Any]] = []
    """The closed loop's, which are checked as a recording starts."""
    rearm: StrictBool = False
    """Whether an unattended recorder may arm them again by itself, after a fault or a restart."""


class Config(Setup):
    version: StrictInt = VERSION
    duration: Text | None = None
    schedule: Schedule | None = None
    alarms: Alarms | None = None
    boards: dict[str, Setup] = {}

    @field_validator("boards")
    @classmethod
    def _folder_names(cls, boards: dict[str, Setup]) -> dict[str, Setup]:
        taken = {EXPERIMENT_FOLDER}
        for name in boards:
            if not re.fullmatch(r"\w([\w .-]{0,58}\w)?", name) or name.casefold() in taken:
                raise ValueError(
                    f"cannot give a folder the name {name!r}; use letters, digits, - and _, "
                    f"with no two names alike and none '{EXPERIMENT_FOLDER}'"
                )
            taken.add(name.casefold())
        return boards

    @property
    def is_unattended(self) -> bool:
        return bool(self.schedule or self.alarms or self.battery or self.boards)

    def of_board(self, name: str) -> "Config":
        """Its sections replace the shared ones, but settings add up. `boards` keeps its name."""
        own = self.boards[name]
        changes = {key: getattr(own, key) for key in own.model_fields_set}
        changes |= {"settings": self.settings | own.settings, "boards": {name: Setup()}}
        return self.model_copy(update=changes)

    @field_validator("duration", mode="before")
    @classmethod
    def _with_unit(cls, duration: object) -> object:
        if not isinstance(duration, str | None):
            raise ValueError('must be text with a unit, such as "10s"')
        return duration

    def stored(self) -> dict[str, Any]:
        """What was given, as plain JSON values, for a recording to keep."""
        given = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        given.pop("alarms", None)  # a command may hold a password, and recordings are shared
        if self.chip and is_chip_file(self.chip):
            given["chip"] = Path(self.chip).name  # this computer's folders are of no use there
        return {"version": self.version} | given

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any] | None) -> "Config":
        return _checked(stored or {}, "the recording's configuration")

    def overridden_by(self, other: "Config") -> "Config":
        """A copy in which each section that `other` gives replaces this one's, whole."""
        if other.boards:
            if (name := next(iter(self.boards), "")) not in other.boards:
                raise SettingError("the recording is of none of the file's boards; give its own")
            other = other.of_board(name)
        return self.model_copy(update={key: getattr(other, key) for key in other.model_fields_set})


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read and check a configuration file. Any fault in it is a one-line SettingError."""
    if Path(path).suffix.lower() in (".csv", ".tsv"):
        return _checked({"electrodes": {"channels": read_electrode_map(Path(path))}}, str(path))
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        remedy = _toml_remedy(text, str(error))
        raise SettingError(f"{path} is not valid TOML: {error}; {remedy}") from None
    return _checked(_with_map(table, Path(path)), str(path))


def _toml_remedy(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    fitting = (remedy for sign, remedy in _TOML_SLIPS if re.search(sign, line))
    return next(fitting, 'write each key once, as key = "text" or key = 1.5')


def _with_map(table: dict[str, Any], path: Path) -> dict[str, Any]:
    """The map's rows take the place of its name, so that a recording keeps them.

    Like the map, a chip's file is looked for beside this one.
    """
    if isinstance(boards := table.get("boards"), dict):
        own = {key: _with_map(each, path) for key, each in boards.items() if isinstance(each, dict)}
        table = table | {"boards": boards | own}
    if isinstance(chip := table.get("chip"), str) and is_chip_file(chip):
        table = table | {"chip": str(path.parent.absolute() / Path(chip).expanduser())}
    electrodes = table.get("electrodes")
    if not isinstance(electrodes, dict) or not isinstance(name := electrodes.get("channels"), str):
        return table
    file = path.parent / name
    mapped = {"channels": read_electrode_map(file)}
    _checked({"electrodes": mapped}, str(file))
    return table | {"electrodes": electrodes | mapped}


def _checked(table: Mapping[str, Any], source: str) -> Config:
    # The version comes first: a newer file's new keys are no typing mistakes.
    version = table.get("version", VERSION)
    if type(version) is int and version != VERSION:
        remedy = "upgrade neurorelay" if version > VERSION else f"write version = {VERSION}"
        raise SettingError(f"{source} has version {version}, but {VERSION} is read here; {remedy}")
    try:
        return Config.model_validate(table)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, and the spelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise SettingError(" ".join(f"{source}: {_explain(first)}".splitlines())) from None


def _explain(fault: Mapping[str, Any]) -> str:
    place = [str(part) for part in fault["loc"]]
    key = ".".join(place)
    if fault["type"] == "extra_forbidden":
        return f"unknown key '{key}'; {suggest(place[-1], _keys_under(place[:-1]))}"
    if fault["type"] == "value_error":
        return f"'{key}' {fault['ctx']['error']}"
    return f"'{key}' {_REMEDIES.get(fault['type'], 'is not valid: ' + fault['msg'])}"


def _keys_under(place: list[str]) -> list[str]:
    """The keys that the table at this place may hold."""
    table: Any = Config
    for part in place[:1] + place[2:] if place[:1] == ["boards"] else place:  # less its name
        if part in table.model_fields:  # else it is a channel's number
            kind = table.model_fields[part].annotation
            table = next(each for each in (*get_args(kind), kind) if hasattr(each, "model_fields"))
    return list(table.model_fields)
