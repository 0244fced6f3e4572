"""Reads files out of the image of a FAT32 card, with or without a partition table."""

import struct
from bisect import bisect_right
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

from .._errors import RecordingError

Read = Callable[[int, int], bytes]

_SECTOR_BYTES = 512
_SIGNATURE = b"\x55\xaa"
# From byte 11 of the boot sector: bytes a sector, sectors a cluster, reserved sectors, FATs, the
# sectors of a 16-bit FAT and of a 32-bit one, flags, and the root folder's cluster.
_PARAMETERS = struct.Struct("<11xHBHB5xH12xIH2xI")
_ENTRY = struct.Struct("<11sB8xH4xHI")
_PARTITION = struct.Struct("<4xB3xI4x")
_GPT_KIND = 0xEE
_DELETED, _LABEL, _FOLDER = 0xE5, 0x08, 0x10  # the parts of a long name count as labels
_ONE_ACTIVE_FAT = 0x80
_CLUSTER_BITS, _BAD_CLUSTER = 0x0FFF_FFFF, 0x0FFF_FFF7
_FAT_PAGE_ENTRIES = 4096
_MAX_FOLDER_BYTES = 65536 * _ENTRY.size


class Entry(NamedTuple):
    name: str
    is_folder: bool
    cluster: int
    size: int


class Volume:
    def __init__(self, read: Read, label: str) -> None:
        self._read = read
        start = _find_volume(read, label)
        sector, per_cluster, reserved, fats, _, fat_sectors, flags, root = _PARAMETERS.unpack_from(
            read(start, _SECTOR_BYTES)
        )
        active = flags & 0xF if flags & _ONE_ACTIVE_FAT else 0
        self.root = Entry("", True, root, 0)
        self._cluster_bytes = sector * per_cluster
        self._fat_offset = start + (reserved + active * fat_sectors) * sector
        self._data_offset = start + (reserved + fats * fat_sectors) * sector
        self._clusters = min(fat_sectors * sector // 4, _BAD_CLUSTER)
        self._page: tuple[int, bytes] = (-1, b"")

    def entries(self, folder: Entry) -> Iterator[Entry]:
        read, size = self.open(folder._replace(size=_MAX_FOLDER_BYTES))
        data = read(0, size)
        whole = data[: len(data) - len(data) % _ENTRY.size]
        for name, attributes, high, low, size in _ENTRY.iter_unpack(whole):
            if not name[0]:
                return
            if name[0] != _DELETED and not attributes & _LABEL:
                parts = (part.decode("latin-1").rstrip() for part in (name[:8], name[8:]))
                is_folder = bool(attributes & _FOLDER)
                yield Entry(".".join(filter(None, parts)), is_folder, high << 16 | low, size)

    def open(self, entry: Entry) -> tuple[Read, int]:
        """A function that reads the file, and its size: less than `entry`'s if its chain breaks."""
        extents = self._extents(entry)
        starts = [0, *accumulate(length for _, length in extents)]

        def read(offset: int, count: int) -> bytes:
            parts, stop = [], min(offset + count, starts[-1])
            while offset < stop:
                at = bisect_right(starts, offset) - 1
                length = min(stop, starts[at + 1]) - offset
                parts.append(self._read(extents[at][0] + offset - starts[at], length))
                if len(parts[-1]) < length:
                    break  # the image was cut short
                offset += length
            return b"".join(parts)

        return read, min(entry.size, starts[-1])

    def _extents(self, entry: Entry) -> list[list[int]]:
        """The offset and length of each stretch of adjacent clusters."""
        extents: list[list[int]] = []
        seen: set[int] = set()
        cluster, step = entry.cluster, self._cluster_bytes
        while 2 <= cluster < self._clusters and cluster not in seen:
            if len(seen) * step >= entry.size:
                break
            seen.add(cluster)
            offset = self._data_offset + (cluster - 2) * step
            if extents and sum(extents[-1]) == offset:
                extents[-1][1] += step
            else:
                extents.append([offset, step])
            cluster = self._next(cluster)
        return extents

    def _next(self, cluster: int) -> int:
        page, at = divmod(cluster, _FAT_PAGE_ENTRIES)
        if page != self._page[0]:
            page_bytes = 4 * _FAT_PAGE_ENTRIES
            self._page = page, self._read(self._fat_offset + page * page_bytes, page_bytes)
        return int.from_bytes(self._page[1][4 * at : 4 * at + 4], "little") & _CLUSTER_BITS


def is_disk(first_sector: bytes) -> bool:
    return first_sector[510:512] == _SIGNATURE


def _find_volume(read: Read, label: str) -> int:
    kinds = {start: _kind(read(start, _SECTOR_BYTES)) for start in (0, *_partitions(read))}
    for start, kind in kinds.items():
        if kind == "FAT32":
            return start
    if kind := next(filter(None, kinds.values()), ""):
        raise RecordingError(
            f"{label} is formatted as {kind}, and only FAT32 images can be read; "
            "mount it and give its folder"
        )
    raise RecordingError(f"{label} holds no FAT32 volume; give an image of the whole card")


def _partitions(read: Read) -> Iterator[int]:
    for kind, sector in _PARTITION.iter_unpack(read(446, 64)):
        if kind == _GPT_KIND:
            table = int.from_bytes(read(_SECTOR_BYTES + 72, 8), "little") % 2**32 * _SECTOR_BYTES
            for number in range(4):
                first = int.from_bytes(read(table + 128 * number + 32, 8), "little")
                yield first % 2**40 * _SECTOR_BYTES
        elif kind:
            yield sector * _SECTOR_BYTES


def _kind(sector: bytes) -> str:
    if not is_disk(sector):
        return ""
    if sector[3:11] in (b"EXFAT   ", b"NTFS    "):
        return "exFAT" if sector[3:8] == b"EXFAT" else "NTFS"
    size, per_cluster, reserved, fats, small_fat, large_fat, *_ = _PARAMETERS.unpack_from(sector)
    is_fat = size in (512, 1024, 2048, 4096) and per_cluster.bit_count() == 1
    if not (is_fat and reserved and fats in (1, 2)):
        return ""
    return "FAT32" if large_fat and not small_fat else "FAT12 or FAT16"
