"""A card's sectors in a file, and the making of an empty FAT32 one."""

import os
import struct
import tempfile
from pathlib import Path
from typing import BinaryIO

from ..._errors import SettingError

SECTOR_BYTES = 512
DEFAULT_BYTES = 4 << 30
_MIN_CLUSTERS = 65600  # with fewer than 65,525 a volume counts as FAT16
_RESERVED_SECTORS = 32
_BACKUP_SECTOR = 6


class Image:
    """A missing file is made. With no path it is a temporary one, made when first used."""

    def __init__(self, path: str) -> None:
        self._file: BinaryIO | None = None
        self.sectors = DEFAULT_BYTES // SECTOR_BYTES
        if not path:
            return
        try:
            if not os.path.lexists(path):
                create_image(Path(path))
            self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise SettingError(
                f"cannot use {path} as a card's image ({error.strerror}); name another"
            ) from None
        self.sectors = self._file.seek(0, os.SEEK_END) // SECTOR_BYTES

    def read(self, sector: int) -> bytes:
        return self._at(sector).read(SECTOR_BYTES)

    def write(self, sector: int, data: bytes) -> None:
        self._at(sector).write(data)

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _at(self, sector: int) -> BinaryIO:
        if not self._file:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            _format(self._file, self.sectors)
        self._file.seek(sector * SECTOR_BYTES)
        return self._file


def create_image(path: Path, size_bytes: int = DEFAULT_BYTES) -> None:
    """A sparse file of 34 MB or more, with one FAT32 volume and no partition table."""
    with path.open("xb") as file:
        _format(file, size_bytes // SECTOR_BYTES)


def _format(file: BinaryIO, sectors: int) -> None:
    cluster_sectors = 64
    while cluster_sectors > 1 and sectors // cluster_sectors < _MIN_CLUSTERS * 1.02:
        cluster_sectors //= 2
    table_sectors = (sectors // cluster_sectors + 2) * 4 // SECTOR_BYTES + 1
    clusters = (sectors - _RESERVED_SECTORS - 2 * table_sectors) // cluster_sectors
    if clusters < _MIN_CLUSTERS:
        raise ValueError("too small for FAT32")
    opening = _boot_sector(sectors, cluster_sectors, table_sectors) + _free_count(clusters - 1)
    # The medium's mark, the clean flags, and the root folder's only cluster.
    table = struct.pack("<III", 0x0FFFFFF8, 0x0FFFFFFF, 0x0FFFFFFF)
    file.truncate(sectors * SECTOR_BYTES)
    for sector, data in (
        (0, opening),
        (_BACKUP_SECTOR, opening),
        (_RESERVED_SECTORS, table),
        (_RESERVED_SECTORS + table_sectors, table),
    ):
        file.seek(sector * SECTOR_BYTES)
        file.write(data)


def _boot_sector(sectors: int, cluster_sectors: int, table_sectors: int) -> bytes:
    common = struct.pack(
        "<3s8sHBHBHHBHHHII", b"\xeb\x58\x90", b"NRELAY  ", SECTOR_BYTES, cluster_sectors,
        _RESERVED_SECTORS, 2, 0, 0, 0xF8, 0, 63, 255, 0, sectors,
    )  # fmt: skip
    fat32 = struct.pack(
        "<IHHIHH12xBxBI11s8s", table_sectors, 0, 0, 2, 1, _BACKUP_SECTOR, 0x80, 0x29, 0x4E524C31,
        b"NO NAME    ", b"FAT32   ",
    )  # fmt: skip
    return (common + fat32).ljust(510, b"\0") + b"\x55\xaa"


def _free_count(free_clusters: int) -> bytes:
    return struct.pack("<4s480x4sII12xI", b"RRaA", b"rrAa", free_clusters, 2, 0xAA550000)
