"""Pin overrides: checked by the firmware's own rules, and kept on the board as /pins.json."""

import json
import runpy
from collections.abc import Iterable, Mapping

from .._errors import SettingError
from .._firmware import firmware_folder

PINS_FILE = "pins.json"
_VERSION = 1


def parse_pins(pairs: Iterable[str]) -> dict[str, int]:
    pins: dict[str, int] = {}
    for pair in pairs:
        name, _, gpio = (part.strip() for part in pair.partition("="))
        if not gpio.isdecimal():
            raise SettingError(f"--pin {pair} names no GPIO number; write it like --pin data=10")
        if pins.setdefault(name, int(gpio)) != int(gpio):
            raise SettingError(f"--pin gives {name} two GPIOs; keep one")
    return pins


def check_pins(boards: Iterable[str], pins: Mapping[str, int]) -> None:
    """Raises SettingError unless the overrides suit one of these kinds of board."""
    rules = runpy.run_path(str(firmware_folder() / "relay" / "boards" / "pins.py"))
    problems = []
    for board in boards:
        try:
            rules["resolve"](board, dict(pins))
            return
        except ValueError as error:
            problems.append(str(error))
    raise SettingError(problems[0])


def encode_pins(pins: Mapping[str, int]) -> bytes:
    return json.dumps({"version": _VERSION, "pins": dict(sorted(pins.items()))}).encode() + b"\n"


def decode_pins(stored: bytes, board: str) -> dict[str, int]:
    try:
        document = json.loads(stored)
        if document["version"] > _VERSION:
            raise SettingError(
                f"it has version {document['version']}: upgrade neurorelay to keep it"
            )
        pins = dict(document["pins"])
        if document["version"] != _VERSION or any(type(n) is not int for n in pins.values()):
            raise ValueError
        check_pins([board], pins)
    except (ValueError, TypeError, KeyError) as error:
        why = str(error).partition(";")[0] if isinstance(error, SettingError) else "unknown format"
        raise SettingError(
            f"the board's {PINS_FILE} cannot be used ({why}); replace it with --pin, or remove it "
            "with --default-pins"
        ) from None
    return pins
