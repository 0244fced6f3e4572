"""What the board keeps in its own flash so that it can start a run with no host.

A plan is a file of records: a kind, a length, and that command's body. The first holds the plan's
version instead, and those of kind BLOCK the payloads of the `setup` document. After `start` come a
CHECK, the SPI script that fails once the chip has forgotten its settings, and any MODEL's payloads.
"""

import os
from struct import pack, unpack

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from ..hardware import Board

DRAFT = "card.draft"
RUN = "card.plan"
# The core looks for these two at boot.
AUTO = "card.auto"
UNFINISHED = "card.run"
CHECK, MODEL = 0xFD, 0xFE
_VERSION_1 = b"\xfc\x01\x00\x01"
# Recording, boot, run, frame limit, bytes a file, and whether its plan is AUTO.
_UNFINISHED = "<QIHQIB"


def add_record(board: "Board", first: bool, kind: int, content: bytes) -> None:
    with open(board.storage + DRAFT, "wb" if first else "ab") as file:
        if first:
            file.write(_VERSION_1)
        file.write(pack("<BH", kind, len(content)))
        file.write(content)


def records(board: "Board", name: str) -> "Iterator[tuple[int, bytes]]":
    """All but the model. Raises OSError for a plan of another version."""
    with open(board.storage + name, "rb") as file:
        if file.read(len(_VERSION_1)) != _VERSION_1:
            raise OSError
        while (head := file.read(3)) and head[0] != MODEL:
            yield head[0], file.read(head[1] | head[2] << 8)


def model_part(board: "Board", name: str, offset: int) -> "tuple[int, bytes]":
    """The first from that offset on, and where the next may be. Empty where there is none."""
    with open(board.storage + name, "rb") as file:
        file.seek(offset)
        while head := file.read(3):
            length = head[1] | head[2] << 8
            offset += 3 + length
            if head[0] == MODEL:
                return offset, file.read(length)
            file.seek(offset)
    return -1, b""


def adopt(board: "Board", name: str) -> None:
    """A rename happens whole or not at all."""
    os.rename(board.storage + DRAFT, board.storage + name)


def exists(board: "Board", name: str) -> bool:
    return name in os.listdir(board.storage)


def remove(board: "Board", name: str) -> None:
    if exists(board, name):
        os.remove(board.storage + name)


def note_unfinished(board: "Board", *fields: int) -> None:
    with open(board.storage + DRAFT, "wb") as file:
        file.write(pack(_UNFINISHED, *fields))
    adopt(board, UNFINISHED)


def unfinished(board: "Board") -> "tuple[int, ...]":
    with open(board.storage + UNFINISHED, "rb") as file:
        return unpack(_UNFINISHED, file.read())
