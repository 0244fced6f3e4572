"""Wild numbers, bytes, documents and messages, each made from a sound one."""

import json
from functools import cache
from pathlib import Path
from random import Random
from typing import Any

from construct import Struct

from neurorelay_protocol import packets
from neurorelay_protocol.fields import describe
from neurorelay_protocol.messages import MAGIC
from neurorelay_protocol.packets import Block

FIXTURES = Path(__file__).parents[1] / "fixtures"
_BLOCK_BITS = (64, 32, 16, 3, 2, 64, 64, 64, 64)
_NESTED = "<nested>"  # stands for more brackets than `json` itself can write
_ODD_VALUES: tuple[Any, ...] = (
    None, True, -1, 0, 0.5, 1e308, float("nan"), float("inf"), 1 << 63, 10**400, "", "x", "\ud800",
    "two\nlines", "9999-12-31T23:59:59-23:00", "0-99999999999", [], [[]], [-1, 1 << 70], {},
    {"": None}, _NESTED,
)  # fmt: skip


def number(dice: Random, old: int, bits: int) -> int:
    edge = (1 << dice.randrange(bits + 1)) - dice.randrange(2)
    near = old + dice.randint(-3, 3)
    return dice.choice((0, 1, -1, edge, edge, near, old * 2, dice.getrandbits(bits))) % (1 << bits)


def data(dice: Random, old: bytes) -> bytes:
    at, size = dice.randint(0, len(old)), dice.choice((1, 1, 2, 4, 8, 60, 900))
    new = dice.choice((dice.randbytes(size), bytes(size), b"\xff" * size, MAGIC, old[:size]))
    replaced = old[:at] + new + old[at + len(new) :]
    moved = (old[:at], old[:at] + old[at + size :], old[:at] + new + old[at:])
    return dice.choice((replaced, replaced, new, *moved))


def fields(dice: Random, body: Struct, old: dict[str, Any]) -> dict[str, Any]:
    """One field of a message changes, and it still fits its definition."""
    choices = [field for field in describe(body) if field.name != "request"]
    if not choices:
        return old
    field = dice.choice(choices)
    value = old[field.name]
    if field.shape == "number":
        value = number(dice, value, 8 * field.size)
    elif field.shape == "text":
        value = dice.choice(("", "µ" * 127, "\0\n\x1b", "x" * 26))
    elif field.shape != "array":
        value = data(dice, value)
    elif value and dice.randrange(4):
        at = dice.randrange(len(value))
        value = [*value[:at], fields(dice, field.item, value[at]), *value[at + 1 :]]
    else:
        value = (value * dice.choice((0, 2, 8, 70)))[:255]
    return old | {field.name: value}


def block(dice: Random, old: Block) -> Block:
    values: list[Any] = list(old)
    for _ in range(dice.randint(1, 2)):
        at = dice.randrange(len(values) + 2)
        if at < len(_BLOCK_BITS):
            values[at] = number(dice, values[at], _BLOCK_BITS[at])
        else:
            values[-1] = data(dice, values[-1])[: packets.MAX_PAYLOAD_BYTES]
    return Block._make(values)


def value(dice: Random, old: Any) -> Any:
    """Something changes, somewhere inside a JSON value."""
    if old and isinstance(old, dict | list) and dice.randrange(12):
        new = old.copy()
        key: Any = dice.choice(list(old) if isinstance(old, dict) else range(len(old)))
        new[key] = value(dice, old[key])
        if not dice.randrange(12):
            del new[key]
        return new
    if type(old) is int and dice.randrange(3):
        return number(dice, old, 64)
    if isinstance(old, str) and old.startswith('{"format"') and dice.randrange(4):
        return as_json(value(dice, json.loads(old))) if "[[[[" not in old else old
    return dice.choice(_ODD_VALUES)


def as_json(document: Any) -> str:
    text = json.dumps(document, separators=(",", ":"))
    return text.replace(f'"{_NESTED}"', "[" * 3000 + "]" * 3000)


@cache
def examples() -> dict[str, list[dict[str, Any]]]:
    """Sound fields for each message, from the protocol's vectors."""
    found: dict[str, list[dict[str, Any]]] = {}
    for path in sorted(FIXTURES.glob("protocol-v1*.json")):
        for vector in json.loads(path.read_text(encoding="utf-8"))["vectors"]:
            raw = bytes.fromhex(vector["packet"])
            name, parsed = packets.decode(packets.Packet(raw[3], raw))
            found.setdefault(name, []).append(_plain(parsed))
    return found


def _plain(parsed: Any) -> Any:
    if isinstance(parsed, dict):
        return {key: _plain(item) for key, item in parsed.items() if key != "_io"}
    return [_plain(item) for item in parsed] if isinstance(parsed, list) else parsed
