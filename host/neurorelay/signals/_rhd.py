"""Intan's RHD files: blocks of samples after the header, or .dat files beside a lone header.

The format is small enough to read here, and the libraries that read it refuse a file cut short.
"""

import struct
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from neurorelay.signals._trace import Trace, UnusableError, listed, note

_MAGIC = 0xC6912702
_NO_TEXT = 0xFFFF_FFFF
_LONGEST_TEXT_BYTES = 1 << 20
_UV_PER_COUNT = np.float32(0.195)
_AMPLIFIER, _AUXILIARY, _SUPPLY, _ANALOG_IN, _DIGITAL_IN, _DIGITAL_OUT = range(6)
_NOTCH_HZ = {1: 50, 2: 60}


class _Channel(NamedTuple):
    native_name: str
    label: str
    kind: int


class _Header(NamedTuple):
    version: tuple[int, int]
    rate_hz: float
    notch_hz: int | None
    thermometers: int
    channels: list[_Channel]

    def of_kind(self, kind: int) -> list[_Channel]:
        return [channel for channel in self.channels if channel.kind == kind]


def read_rhd(path: Path) -> list[Trace]:
    with path.open("rb") as file:
        try:
            header = _header(file)
        except (struct.error, UnicodeDecodeError):
            raise UnusableError("its Intan header is damaged or cut short; copy it again") from None
        body = file.read()
    amplifiers = header.of_kind(_AMPLIFIER)
    if not amplifiers:
        raise UnusableError("it has no amplifier channel; give a file that has")
    counts, stamps = _in_blocks(header, body) if body else _beside(path, amplifiers)
    if others := [channel.label for channel in header.channels if channel.kind != _AMPLIFIER]:
        note(f"left out, as no amplifier's: {listed(others)}")
    if jumps := np.count_nonzero(np.diff(stamps) != 1):
        note(f"its time stamps jump {jumps} times; the parts are played end to end")
    if header.notch_hz and header.version < (3, 0):
        note(f"the {header.notch_hz} Hz notch filter was only on the display, and is not applied")
    return [
        Trace(channel.label, values * _UV_PER_COUNT, header.rate_hz, "µV")
        for channel, values in zip(amplifiers, counts, strict=True)
    ]


def _unpack(file: BinaryIO, layout: str) -> tuple[Any, ...]:
    return struct.unpack(f"<{layout}", file.read(struct.calcsize(f"<{layout}")))


def _text(file: BinaryIO) -> str:
    """A QString: its length in bytes, then UTF-16."""
    (size,) = _unpack(file, "I")
    if _LONGEST_TEXT_BYTES < size < _NO_TEXT:
        raise struct.error
    return "" if size == _NO_TEXT else _unpack(file, f"{size}s")[0].decode("utf-16-le")


def _header(file: BinaryIO) -> _Header:
    magic, major, minor, rate_hz, notch = _unpack(file, "Ihhf26xh8x")
    if magic != _MAGIC:
        raise UnusableError("not an Intan RHD file; check its format and suffix")
    version = major, minor
    for _ in range(3):  # the notes
        _text(file)
    (thermometers,) = _unpack(file, "H") if version >= (1, 1) else (0,)
    if version >= (1, 3):
        _unpack(file, "h")  # the board's mode
    if version >= (2, 0):
        _text(file)  # the reference channel
    channels = [channel for _ in range(*_unpack(file, "h")) for channel in _group(file)]
    return _Header(version, rate_hz, _NOTCH_HZ.get(notch), thermometers, channels)


def _group(file: BinaryIO) -> list[_Channel]:
    """The enabled channels of one port."""
    _text(file), _text(file)  # its name and prefix
    is_enabled, count = _unpack(file, "hh2x")
    channels = []
    for _ in range(count if is_enabled else 0):
        native_name, own_name = _text(file), _text(file)
        kind, is_enabled = _unpack(file, "4xhh20x")
        if is_enabled and not _AMPLIFIER <= kind <= _DIGITAL_OUT:
            raise struct.error
        if is_enabled:
            channels.append(_Channel(native_name, own_name or native_name, kind))
    return channels


def _in_blocks(header: _Header, body: bytes) -> tuple[list[NDArray], NDArray]:
    """Each amplifier's signed counts, and the time stamps."""
    samples = 128 if header.version >= (2, 0) else 60
    count = [len(header.of_kind(kind)) for kind in range(_DIGITAL_OUT + 1)]
    ports = bool(count[_DIGITAL_IN]) + bool(count[_DIGITAL_OUT])  # all lines of one share a word
    words = samples * (count[_ANALOG_IN] + ports) + samples // 4 * count[_AUXILIARY]
    words += count[_SUPPLY] + header.thermometers
    fields = [("stamps", "<i4", (samples,)), ("amplifiers", "<u2", (count[_AMPLIFIER], samples))]
    block = np.dtype([*fields, ("others", "<u2", (words,))])
    whole, spare = divmod(len(body), block.itemsize)
    if spare:
        note(f"the file is cut short; its {whole * samples} samples in whole blocks were read")
    blocks = np.frombuffer(body, block, whole)
    unsigned = blocks["amplifiers"].swapaxes(0, 1)
    return [(each.ravel() ^ 0x8000).view(np.int16) for each in unsigned], blocks["stamps"].ravel()


def _beside(path: Path, amplifiers: list[_Channel]) -> tuple[list[NDArray], NDArray]:
    """From one file for all amplifiers, or one for each. These hold signed counts."""
    joint, clock = path.with_name("amplifier.dat"), path.with_name("time.dat")
    singles = [path.parent / f"amp-{Path(each.native_name).name}.dat" for each in amplifiers]
    if joint.is_file():
        values = np.fromfile(joint, "<i2")
        counts = [values[column :: len(amplifiers)] for column in range(len(amplifiers))]
    elif missing := [single.name for single in singles if not single.is_file()]:
        raise UnusableError(
            f"it is only a header; put amplifier.dat or {listed(missing)} beside it"
        )
    else:
        counts = [np.fromfile(single, "<i2") for single in singles]
    stamps = np.fromfile(clock, "<i4") if clock.is_file() else np.arange(len(counts[0]))
    samples = min(map(len, counts))
    if any(len(each) != samples for each in (*counts, stamps)):
        note(f"the .dat files differ in length; {samples} samples of each channel were read")
    return [each[:samples] for each in counts], stamps
