"""The keys of a chip file, and a fault in one as a line that names the key."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..._errors import SettingError
from ..settings import suggest

VERSION = 1

BitOrder = Literal["msb-first", "lsb-first"]
Count = Annotated[int, Field(ge=0, le=0xFFFF)]
Unsigned = Annotated[int, Field(ge=0, le=0xFFFF_FFFF)]
Amount = Annotated[float, Field(ge=1e-6, le=1e9)]
Decibels = Annotated[float, Field(ge=0, le=200)]
NegativeDecibels = Annotated[float, Field(ge=-200, le=-20)]

_KINDS = {
    "string_type": "must be text, in quotes",
    "int_type": "must be a whole number",
    "float_type": "must be a number, with no unit",
    "list_type": "must be a list, in square brackets",
    "dict_type": "must be a table, under a [heading]",
    "model_type": "must be a table, under a [heading] or in { }",
    "missing": "is missing; add it",
    "too_short": "is empty; fill it in",
}


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class Spi(Table):
    mode: Annotated[int, Field(ge=0, le=3)] = 0
    clock_hz: Annotated[int, Field(ge=10_000, le=30_000_000)] = 1_000_000
    write: str = "1" + 7 * "a" + 32 * "d"
    read: str = "0" + 7 * "a" + 32 * "d"
    bit_order: BitOrder = "msb-first"


class RegisterTable(Table):
    address: Unsigned
    reset: Unsigned = 0
    value: Unsigned | None = None
    read_only: bool = False
    fields: dict[str, Any] = {}


class SettingTable(Table):
    field: str
    values: list[Any] = Field(min_length=1, max_length=4096)
    codes: list[Unsigned] | None = None
    default: Any = None


class Start(Table):
    field: str
    code: Unsigned = 1


class Stream(Table):
    line_code: Literal["clocked", "ddr", "pwm"]
    rate_hz: Amount | None = None
    clock: Literal["chip", "board"] = "chip"
    preamble: str | None = None


class Frame(Table):
    channels: Annotated[int, Field(ge=1, le=4096)]
    sample_bits: Annotated[int, Field(ge=2, le=16)]
    coding: Literal["twos-complement", "offset-binary"]
    bit_order: BitOrder = "msb-first"
    channel_order: list[Count] | None = None
    interleave: Annotated[int, Field(ge=1, le=64)] = 1
    header_bits: Count = 0
    trailer_bits: Count = 0
    bits_before_sample: Count = 0
    bits_after_sample: Count = 0


class FrontEndTable(Table):
    uv_per_count: Amount | None = None
    highpass_hz: Amount | None = None
    lowpass_hz: Amount | None = None


class Typical(Table):
    noise_uv_rms: Annotated[float, Field(ge=0, le=1e6)] | None = None
    cmrr_db: Decibels | None = None
    psrr_db: Decibels | None = None
    crosstalk_db: NegativeDecibels | None = None
    thd_db: NegativeDecibels | None = None
    input_impedance_mohm: Amount | None = None


class Bounds(Table):
    min: float | None = None
    max: float | None = None


class PlainFile(Table):
    version: int
    name: str
    spi: Spi = Spi()
    registers: dict[str, RegisterTable]
    start: Start
    settings: dict[str, SettingTable] = {}
    stream: Stream
    frame: Frame
    front_end: FrontEndTable = FrontEndTable()
    emulator: Typical = Typical()
    specification: dict[str, Bounds] = {}


class MovedRegister(Table):
    address: Unsigned


class FrameOrder(Table):
    bit_order: BitOrder = "msb-first"


class OverrideFile(Table):
    version: int
    base: str
    spi: Spi = Spi()
    registers: dict[str, MovedRegister] = {}
    frame: FrameOrder = FrameOrder()


T = TypeVar("T", bound=Table)


def fault(key: str, cause: str) -> SettingError:
    return SettingError(" ".join(f"'{key}' {cause}".split()))


def check_version(table: Mapping[str, Any]) -> None:
    """It comes first: a newer file's new keys are no typing mistakes."""
    version = table.get("version")
    if type(version) is int and version > VERSION:
        raise fault("version", f"is {version}, and {VERSION} is read here; upgrade neurorelay")
    if type(version) is not int or version != VERSION:
        raise fault("version", f"is missing or wrong; begin the file with version = {VERSION}")


def checked(kind: type[T], table: object) -> T:
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, and the spelling is the cause.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = [str(part) for part in first["loc"]]
    if first["type"] == "extra_forbidden":
        cause = f"is no key of this file; {suggest(place[-1], _keys_under(kind, place[:-1]))}"
    elif place == ["frame", "sample_bits"] and first["type"] == "less_than_equal":
        cause = (
            "is over the 16 that are read; give 16, count the lowest bits as padding, and double "
            "uv_per_count for each of them"
        )
    else:
        cause = _KINDS.get(first["type"], first["msg"].replace("Input should", "must"))
    raise fault(".".join(place), cause)


def _keys_under(table: Any, place: list[str]) -> list[str]:
    parts = iter(place)
    for part in parts:
        table = table.model_fields[part].annotation
        if inner := get_args(table):  # a table of tables, whose next part is the user's own name
            table = inner[-1]
            next(parts)
    return list(table.model_fields)
