"""Reads a UF2 file into what it puts in an RP2040's flash, and refuses any that would not boot."""

import os
import struct
from dataclasses import dataclass
from pathlib import Path

from .._errors import SettingError

FLASH_START = 0x1000_0000
PAGE_BYTES = 256
SECTOR_BYTES = 4096

_FLASH_BYTES = 2 << 20  # of a Pico and of a Pico W
_BLOCK = struct.Struct("<8I476sI")
_MAGIC = (0x0A324655, 0x9E5D5157, 0x0AB16F30)
_NOT_MAIN_FLASH = 0x0001
_HAS_FAMILY = 0x2000
_RP2040 = 0xE48BFF56
_NRF52840 = 0xADA52840
_RP2350 = range(0xE48BFF57, 0xE48BFF5C)


@dataclass(frozen=True)
class Uf2:
    path: Path
    flash: bytes
    """Whole pages, from FLASH_START on."""


def read_uf2(path: str | os.PathLike[str]) -> Uf2:
    path = Path(path)
    try:
        with path.open("rb") as file:
            raw = file.read(2 * _FLASH_BYTES + 1)
    except OSError as error:
        raise SettingError(f"cannot read {path} ({error.strerror}); name a .uf2 file") from None
    try:
        flash = _join_pages(raw)
        if boot2_checksum(flash[:252]) != int.from_bytes(flash[252:256], "little"):
            raise ValueError("is damaged: its second-stage boot loader fails its checksum")
    except SettingError:
        raise
    except ValueError as error:
        raise SettingError(
            f"{path} {error}; get the official image with `neurorelay flash --download pico` "
            "(or pico_w)"
        ) from None
    return Uf2(path, flash)


def boot2_checksum(data: bytes) -> int:
    """CRC-32/MPEG-2, which the boot ROM demands of the first page before it runs the flash."""
    crc = 0xFFFF_FFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1 ^ (0x04C1_1DB7 if crc >> 31 else 0)) & 0xFFFF_FFFF
    return crc


def encode_blocks(flash: bytes) -> list[bytes]:
    """A UF2 block for each page."""
    first, second, last = _MAGIC
    total = len(flash) // PAGE_BYTES
    return [
        _BLOCK.pack(
            first, second, _HAS_FAMILY, FLASH_START + offset, PAGE_BYTES,
            number, total, _RP2040, flash[offset : offset + PAGE_BYTES], last,
        )
        for number, offset in enumerate(range(0, len(flash), PAGE_BYTES))
    ]  # fmt: skip


def _join_pages(raw: bytes) -> bytes:
    if raw[:8] != struct.pack("<2I", *_MAGIC[:2]):
        raise ValueError("is not a UF2 file")
    if len(raw) > 2 * _FLASH_BYTES:
        raise ValueError("is too large for a Pico's 2 MB of flash")
    if len(raw) % _BLOCK.size:
        raise ValueError("is cut short in the middle of a block")
    blocks = len(raw) // _BLOCK.size
    pages = {}
    for index, fields in enumerate(_BLOCK.iter_unpack(raw)):
        first, second, flags, address, size, number, total, family, data, last = fields
        if (first, second, last) != _MAGIC:
            raise ValueError(f"is damaged: block {index} has a bad magic number")
        if not flags & _HAS_FAMILY or family != _RP2040:
            if family == _NRF52840:
                raise SettingError(
                    "that image is for an nRF52840; press the board's reset button twice, copy it "
                    "to the drive that appears, and then run `neurorelay flash` with no image"
                )
            other = "an RP2350 (Pico 2)" if family in _RP2350 else "another kind of processor"
            raise ValueError(f"is for {other}, not an RP2040")
        if total != blocks:
            raise ValueError(f"is damaged: it holds {blocks} blocks of {total}")
        if number != index or size != PAGE_BYTES or flags & _NOT_MAIN_FLASH:
            raise ValueError(f"is damaged: block {index} is out of place or not a page of flash")
        pages[address] = data[:size]
    addresses = range(FLASH_START, FLASH_START + blocks * PAGE_BYTES, PAGE_BYTES)
    if pages.keys() != set(addresses):
        raise ValueError("is not one unbroken program at the start of flash")
    return b"".join(pages[address] for address in addresses)
