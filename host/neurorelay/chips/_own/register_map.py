"""A plain chip's registers, their fields, and the settings that the fields hold."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._errors import SettingError
from ..base import Register
from ..settings import Choice, Setting, Switch, suggest
from .schema import PlainFile, SettingTable, fault
from .spi import Port

QUANTITIES = ("rate_hz", "gain", "uv_per_count", "highpass_hz", "lowpass_hz")
"""The settings whose meaning the host knows."""


class BitField(NamedTuple):
    register: str
    shift: int
    bits: int

    @property
    def mask(self) -> int:
        return (1 << self.bits) - 1 << self.shift

    def code_in(self, value: int) -> int:
        return (value & self.mask) >> self.shift

    def put(self, value: int, code: int) -> int:
        return value & ~self.mask | code << self.shift


class FieldSetting(NamedTuple):
    field: BitField
    values: dict[int, Any]
    """By code."""
    setting: Setting

    def code_of(self, value: object) -> int:
        return next(code for code, each in self.values.items() if each == value)


class RegisterMap:
    def __init__(self, file: PlainFile, port: Port) -> None:
        self._tables, self._data_bits = file.registers, port.data_bits
        self.registers = {name: self._register(name) for name in file.registers}
        port.check_addresses(self.registers, {})
        self._fields = {
            f"{name}.{field}": self._field(name, field)
            for name, table in file.registers.items()
            for field in table.fields
        }
        self._users: dict[str, BitField] = {}
        self.start, self.start_code = self._claim("start", file.start.field), file.start.code
        self._check_code("start.code", self.start, self.start_code)
        if self.is_started({name: each.reset for name, each in self.registers.items()}):
            raise fault(
                "start.code",
                "is what that field holds at power-on, so a loss of power would go unseen; name "
                "a field that must be written before the chip sends",
            )
        self.settings = {name: self._setting(name, table) for name, table in file.settings.items()}

    def is_started(self, values: Mapping[str, int]) -> bool:
        return self.start.code_in(values[self.start.register]) == self.start_code

    def values_for(self, settings: Mapping[str, object]) -> dict[str, int]:
        """In the file's order, but the register that starts the chip is the last."""
        codes = {each.field: each.code_of(settings[name]) for name, each in self.settings.items()}
        codes[self.start] = self.start_code
        values = {
            name: table.reset if table.value is None else table.value
            for name, table in self._tables.items()
            if table.value is not None or any(field.register == name for field in codes)
        }
        for field, code in codes.items():
            values[field.register] = field.put(values[field.register], code)
        return dict(sorted(values.items(), key=lambda item: item[0] == self.start.register))

    def settings_in(self, register: str, value: int) -> dict[str, object]:
        if value >> self._data_bits:
            raise SettingError(f"{value} does not fit {register}; give {self._data_bits} bits")
        found = {}
        for name, (field, values, _) in self.settings.items():
            if field.register == register:
                if (code := field.code_in(value)) not in values:
                    raise SettingError(
                        f"0x{value:X} in {register} gives {name} the code {code}, which the "
                        f"chip's file does not list; use one of {', '.join(map(str, values))}"
                    )
                found[name] = values[code]
        return found

    def _register(self, name: str) -> Register:
        table, key = self._tables[name], f"registers.{name}"
        _check_name(key, name, ("id",))
        for part, value in {"reset": table.reset, "value": table.value or 0}.items():
            if value >> self._data_bits:
                raise fault(f"{key}.{part}", f"does not fit; give up to {self._data_bits} bits")
        if name == "id" and table.reset in (0, (1 << self._data_bits) - 1):
            raise fault(
                f"{key}.reset",
                "must be the chip's id, and neither all 0 nor all 1 as an empty socket reads; "
                "if it has no such id, give this register another name",
            )
        writable = not table.read_only and name != "id"
        if table.value is not None and not writable:
            raise fault(f"{key}.value", "cannot be written there; give what it holds as reset")
        return Register(table.address, writable, table.reset)

    def _field(self, register: str, name: str) -> BitField:
        key, given = f"registers.{register}.fields.{name}", self._tables[register].fields[name]
        _check_name(key, name)
        match = re.fullmatch(r" *([0-9]{1,2})(?: *: *([0-9]{1,2}))? *", str(given))
        high, low = (int(match[1]), int(match[2] or match[1])) if match else (-1, 0)
        if not low <= high < self._data_bits:
            raise fault(
                key,
                f"is not within bits {self._data_bits - 1} to 0; give one bit as 3, or several "
                'from the highest as "5:3"',
            )
        return BitField(register, low, high - low + 1)

    def _claim(self, user: str, name: str) -> BitField:
        key = f"{user}.field"
        if name not in self._fields:
            remedy = suggest(name, self._fields) if self._fields else "give a register its fields"
            raise fault(key, f"names no register.field; {remedy}")
        field = self._fields[name]
        if not self.registers[field.register].writable:
            raise fault(key, f"lies in {field.register}, which is read-only; name another")
        for other, taken in self._users.items():
            if taken.register == field.register and taken.mask & field.mask:
                raise fault(key, f"shares bits with {other}.field; give each its own")
        self._users[user] = field
        return field

    def _check_code(self, key: str, field: BitField, code: int) -> None:
        if code >> field.bits:
            raise fault(key, f"needs the code {code}; its field holds 0 to {(1 << field.bits) - 1}")

    def _setting(self, name: str, table: SettingTable) -> FieldSetting:
        key = f"settings.{name}"
        _check_name(key, name, QUANTITIES)
        if name == "channels":
            raise fault(key, "is a setting that every chip has; give this one another name")
        field, values = self._claim(key, table.field), _values(name, table.values)
        codes = list(range(len(values))) if table.codes is None else table.codes
        if not len(set(codes)) == len(codes) == len(values):
            raise fault(f"{key}.codes", f"must be {len(values)} different codes, one a value")
        self._check_code(f"{key}.{'codes' if table.codes else 'values'}", field, max(codes))
        by_code = dict(zip(codes, values, strict=True))
        default = by_code.get(field.code_in(self.registers[field.register].reset), values[0])
        if table.default is not None:
            default = table.default.lower() if isinstance(table.default, str) else table.default
            if default not in values:
                raise fault(f"{key}.default", f"is not among its values; choose from {values}")
        default = values[values.index(default)]
        is_switch = isinstance(default, bool)
        setting: Setting = Switch(default) if is_switch else Choice(tuple(values), default)
        return FieldSetting(field, by_code, setting)


def _values(name: str, values: list[Any]) -> list[Any]:
    key, kinds = f"settings.{name}.values", {type(each) for each in values}
    are_numbers = kinds <= {int, float} and all(abs(each) < math.inf for each in values)
    if name in QUANTITIES and not (are_numbers and all(1e-6 <= each <= 1e9 for each in values)):
        raise fault(key, "must be numbers above 0, with no unit")
    if kinds == {str}:
        values = [each.strip().lower() for each in values]
    elif not are_numbers and (kinds != {bool} or len(values) != 2):
        raise fault(key, "must be all numbers, all text, or false and true")
    if len(set(values)) < len(values):
        raise fault(key, "has a value twice; list each once, and give their codes")
    return values


def _check_name(key: str, name: str, meaningful: tuple[str, ...] = ()) -> None:
    if name not in meaningful and name.lower() in meaningful:  # as datasheets spell it
        raise fault(key, f"has its meaning only in small letters; write {name.lower()}")
    if not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
        raise fault(key, "is no name; use letters, digits and _, and begin with a letter")
