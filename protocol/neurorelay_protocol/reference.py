"""Writes the tables at the end of the protocol's reference page from the definitions.

python -m neurorelay_protocol.reference docs/protocol.md
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from construct import Struct

from . import messages
from .fields import Field, describe

MARK = "<!-- The rest of this page is generated from the definitions: run `make generate`. -->"


def refreshed(page: str) -> str:
    return page[: page.index(MARK)] + "\n".join([MARK, *_sections()]) + "\n"


def _sections() -> Iterator[str]:
    yield from ("", "## Layouts", "", "### Header")
    yield from _table(messages.Header)
    for message in messages.BY_NAME.values():
        way = "host to board" if message.is_command else "board to host"
        yield from ("", f"### `{message.name}`: kind 0x{message.kind:02X}, {way}", "")
        yield message.summary
        yield from _table(message.body)
    for code, body in messages.EVENTS.items():
        yield from ("", f"### The payload of a `{code.name}` event")
        yield from _table(body)
    yield from ("", "### The payload of a `DOCUMENTS` block")
    yield from _table(messages.DocumentPart)
    yield from ("", "## Codes", "", "| type | values |", "|---|---|")
    for enum in (enum for group in messages.ENUMS.values() for enum in group):
        values = ", ".join(f"{member.value} `{member.name}`" for member in enum)
        yield f"| `{enum.__name__}` | {values} |"


def _table(body: Struct) -> Iterator[str]:
    fields = describe(body)
    yield from ("", "| field | type | meaning |", "|---|---|---|")
    yield from (f"| `{field.name}` | {_type(field)} | {field.doc} |" for field in fields)
    for field in fields:
        if field.item:
            yield from ("", f"Each of `{field.name}`:")
            yield from _table(field.item)


def _type(field: Field) -> str:
    return {
        "number": f"u{8 * field.size}",
        "bytes": f"{field.size} bytes",
        "array": f"u{8 * field.size} count, then items",
    }.get(field.shape, field.shape)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
