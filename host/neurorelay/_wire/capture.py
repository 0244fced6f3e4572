"""What the readers of every capture format have in common."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError
from ..signals.text import read_pieces

WIRES = ("data", "clock", "sync", "cs", "sck", "mosi", "miso")
BIT = {wire: 1 << number for number, wire in enumerate(WIRES)}
UNKNOWN = 1 << len(WIRES)
"""Set while the analyser does not know the level of one of the wires."""

_ALIASES = {
    "data": ("dout", "dat"),
    "clock": ("clk", "dclk"),
    "sync": ("fsync", "frame"),
    "cs": ("csn", "ncs", "csb", "ss", "ssn", "nss"),
    "sck": ("sclk",),
    "mosi": ("copi", "sdi"),
    "miso": ("cipo", "sdo"),
}
_RATE = re.compile(r"(\d+(?:\.\d+)?)\s*([kMG]?)Hz")


class Levels(NamedTuple):
    """From each time on, the wires show these levels, a `BIT` each."""

    times_s: NDArray[np.float64]
    levels: NDArray[np.uint8]


class CaptureFile(ABC):
    """Its header is read on opening, and the rest a piece at a time, as often as asked."""

    format: str

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: list[str] = []
        self.sample_rate_hz: float | None = None
        self.emulated = False

    @abstractmethod
    def _rows(self, wires: Mapping[str, int]) -> Iterator[Levels]: ...

    def changes(self, wires: Mapping[str, int]) -> Iterator[Levels]:
        """Of the wires on these channels. Each piece's first and last row stay, changed or not."""
        last_s = -np.inf
        for times_s, levels in self._rows(wires):
            if not len(times_s):
                continue
            forward = (np.diff(times_s, prepend=last_s) >= 0) & np.isfinite(times_s)
            if not forward.all():
                raise SettingError(
                    f"time in {self.path} does not run forward at {times_s[~forward][0]:.9g} s; "
                    "export the capture again, and neither sort nor join it"
                )
            last_s = times_s[-1]
            kept = np.append(True, levels[1:] != levels[:-1])
            kept[-1] = True
            yield Levels(times_s[kept], levels[kept])

    def find(self, named: Mapping[str, str]) -> dict[str, int]:
        """The channel of each wire that is named, or else goes by a usual name. "" is none."""
        for wire in named.keys() - set(WIRES):
            raise SettingError(f"there is no wire '{wire}'; choose from {', '.join(WIRES)}")
        found = {wire: self._named(wire, name) for wire, name in named.items() if name}
        if len(set(found.values())) < len(found):
            raise SettingError("two wires are on one channel; give each --wire its own")
        for wire in (each for each in WIRES if each not in named):
            for name in (wire, *_ALIASES[wire]):
                matches = [at for at in self._matches(name) if at not in found.values()]
                if matches:
                    found[wire] = self._only(wire, matches)
                    break
        return found

    def listed(self, channels: Sequence[int] = ()) -> str:
        names = [self.channels[at] for at in channels] or self.channels
        return ", ".join(repr(name[:40]) for name in names[:20]) + ", ..." * (len(names) > 20)

    def _named(self, wire: str, name: str) -> int:
        if not (matches := self._matches(name)):
            raise SettingError(f"{self.path} has no channel '{name}'; choose from {self.listed()}")
        return self._only(wire, matches)

    def _only(self, wire: str, matches: list[int]) -> int:
        if len(matches) > 1:
            raise SettingError(
                f"{self.path} has several channels that could be {wire}: {self.listed(matches)}; "
                f"choose one with --wire {wire}=NAME"
            )
        return matches[0]

    def _matches(self, name: str) -> list[int]:
        """A simulator's names have their scopes before them, which may be left out."""
        for form in (str, _plain, lambda channel: _plain(channel.rpartition(".")[2])):
            wanted = name if form is str else _plain(name)
            if found := [at for at, each in enumerate(self.channels) if form(each) == wanted]:
                return found
        return []


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def stated_rate_hz(text: str) -> float | None:
    """As sigrok writes it, such as `24 MHz`."""
    if not (found := _RATE.search(text)):
        return None
    return float(found[1]) * 1000 ** ["", "k", "M", "G"].index(found[2]) or None


def open_capture(path: Path, sample_rate_hz: float | None) -> CaptureFile:
    from .table import TableFile
    from .vcd import VcdFile

    if path.suffix.lower() in (".sr", ".sal", ".logicdata", ".bin"):
        raise SettingError(f"{path} is the analyser's own format; export it as VCD or CSV")
    if sample_rate_hz is not None and not 0 < sample_rate_hz < np.inf:
        raise SettingError(f"--sample-rate cannot be {sample_rate_hz:g}; give it like 24e6")
    start = next(read_pieces(path), "")
    is_vcd = re.search(r"^\s*\$(var|timescale|date|version|comment|scope)\s", start, re.M)
    capture = VcdFile(path) if is_vcd else TableFile(path, start)
    capture.sample_rate_hz = sample_rate_hz or capture.sample_rate_hz
    return capture
