"""Text files as editors and spreadsheets save them."""

import codecs
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from neurorelay._errors import NeurorelayWarning, SettingError

# UTF-32 goes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PIECE_CHARACTERS = 1 << 19
_LONGEST_WORD = 100  # an endless line is cut between words


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, with no byte-order mark and with every line ending in "\\n".

    Text that is not Unicode is taken as Windows-1252, with a NeurorelayWarning, since a file
    does not say which code page it is in.
    """
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise SettingError(f"cannot read {path}: {error.strerror}; check the path") from None
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding or b"\0" in raw:
            raise _not_text(path) from None
        text = raw.decode("cp1252", errors="replace")
        message = f"{path} is not UTF-8 and was read as Windows-1252; save it as UTF-8 to be sure"
        warnings.warn(message, NeurorelayWarning, stacklevel=2)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
    if "\0" in text:
        raise _not_text(path)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_pieces(path: str | os.PathLike[str]) -> Iterator[str]:
    """As `read_text`, for a file of any size: pieces that end with a line, where it has lines."""
    try:
        with open(path, "rb") as file:
            start = file.read(_PIECE_CHARACTERS)
        encoding = _marked_encoding(start) or "utf-8"
        if encoding == "utf-8" and "\ufffd" in start.decode(errors="replace")[:-1]:
            encoding = "cp1252"
        with open(path, encoding=encoding, errors="replace") as text:
            while piece := text.read(_PIECE_CHARACTERS):
                piece += text.readline(_PIECE_CHARACTERS)
                for _ in range(_LONGEST_WORD):
                    piece += "" if piece[-1].isspace() else text.read(1)
                if "\0" in piece:
                    raise _not_text(path)
                yield piece.lstrip("\ufeff").rstrip("\x1a")
    except OSError as error:
        raise SettingError(f"cannot read {path}: {error.strerror}; check the path") from None


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in its ASCII characters, whose high bytes are zero.
    even, odd = raw[0:400:2], raw[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _not_text(path: str | os.PathLike[str]) -> SettingError:
    return SettingError(f"{path} is not text, or is damaged; save it as UTF-8 text")
