"""BrainVision: an INI-like header beside a file of samples.

The format is small enough to read here; the libraries that read it are tens of megabytes.
"""

from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from neurorelay.signals._trace import Trace, UnusableError, note
from neurorelay.signals.text import read_text

_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_SECTIONS = ("[common infos]", "[binary infos]", "[ascii infos]", "[channel infos]")


def read_brainvision(path: Path) -> list[Trace]:
    header_path = _find_header(path)
    header = _parse(header_path)
    try:
        _choice(header, "DataType", "TIMEDOMAIN")
        channels = int(header["numberofchannels"])
        entries = [header[f"ch{i + 1}"] for i in range(channels)]
        interval_us = float(header.get("samplinginterval", "").replace(",", ".") or 0)
        rate_hz = 1e6 / interval_us if interval_us else None
        by_channel = _choice(header, "DataOrientation", "MULTIPLEXED", "VECTORIZED") == "VECTORIZED"
        is_text = _choice(header, "DataFormat", "BINARY", "ASCII") == "ASCII"
        read = _read_ascii if is_text else _read_binary
        values = read(_find_data(header_path, header), header)
        rows = _split(values, channels, int(header.get("datapoints") or 0), by_channel)
        return [_trace(entry, row, rate_hz) for entry, row in zip(entries, rows, strict=True)]
    except KeyError as error:
        raise UnusableError(f"the BrainVision header lacks {error}; export it again") from None
    except (ValueError, ZeroDivisionError) as error:
        raise UnusableError(f"damaged BrainVision file ({error}); export it again") from None


def _parse(path: Path) -> dict[str, str]:
    """Return the entries by lower-case key. The other sections hold free text."""
    entries, section = {}, ""
    for line in map(str.strip, read_text(path).split("\n")):
        if line.startswith("["):
            section = line.lower()
        elif section in _SECTIONS and "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            entries[key.strip().lower()] = value.strip()
    return entries


def _choice(header: dict[str, str], key: str, *known: str) -> str:
    value = header.get(key.lower(), known[0]).upper()
    if value not in known:
        raise UnusableError(f"{key}={value} cannot be read; export it as {' or '.join(known)}")
    return value


def _beside(path: Path, name: str) -> Path | None:
    """Find a sibling in any letter case, as the Windows machine that wrote it would."""
    matches = (p for p in sorted(path.parent.iterdir()) if p.name.lower() == name.lower())
    return path.parent / name if name and (path.parent / name).is_file() else next(matches, None)


def _find_header(path: Path) -> Path:
    if found := _beside(path, path.stem + ".vhdr"):
        return found
    for other in sorted(path.parent.glob("[!.]*.[vV][hH][dD][rR]")):
        header = _parse(other)
        if path.name in (header.get("datafile"), header.get("markerfile")):
            return other
    raise UnusableError(f"its BrainVision header is missing; put {path.stem}.vhdr beside it")


def _find_data(path: Path, header: dict[str, str]) -> Path:
    name = PureWindowsPath(header["datafile"].replace("$b", path.stem)).name
    if found := _beside(path, name):
        return found
    # Renaming the three files leaves the old name in the header.
    if found := _beside(path, path.stem + Path(name).suffix):
        note(f"{name}, which the header names, is missing, so {found.name} was read")
        return found
    raise UnusableError(f"its data file is missing; put {name} beside it")


def _read_binary(path: Path, header: dict[str, str]) -> NDArray:
    order = ">" if _choice(header, "UseBigEndianOrder", "NO", "YES") == "YES" else "<"
    return np.fromfile(path, order + _DTYPES[_choice(header, "BinaryFormat", *_DTYPES)])


def _read_ascii(path: Path, header: dict[str, str]) -> NDArray:
    text = read_text(path).replace(header.get("decimalsymbol") or ".", ".")
    lines = text.split("\n")[int(header.get("skiplines") or 0) :]
    skipped = int(header.get("skipcolumns") or 0)
    return np.array([cell for line in lines for cell in line.split()[skipped:]], np.float64)


def _split(values: NDArray, channels: int, stated_samples: int, by_channel: bool) -> NDArray:
    """Return (channels, samples)."""
    samples, spare = divmod(len(values), channels)
    if by_channel:
        if spare or stated_samples not in (0, samples):
            raise UnusableError("the data file's size does not fit its header; copy it again")
        return values.reshape(channels, samples)
    if spare or samples < stated_samples:
        note(f"the data file is cut short; its {samples} whole samples were read")
    return values[: samples * channels].reshape(samples, channels).T


def _trace(entry: str, values: NDArray, rate_hz: float | None) -> Trace:
    name, _reference, resolution, unit = (f.strip() for f in [*entry.split(","), "", "", ""][:4])
    physical = values * np.float64(resolution or 1)
    return Trace(name.replace("\\1", ","), physical, rate_hz, unit or "µV")
