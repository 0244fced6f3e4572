"""Value change dumps (IEEE 1364, section 18), as analysers and simulators write them.

pyvcd's tokeniser is not used: an analyser's names have spaces, and its files are large.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import TextIO

import numpy as np

from .._errors import SettingError
from .._version import __version__
from ..signals.text import read_pieces
from .capture import BIT, UNKNOWN, WIRES, CaptureFile, Levels, stated_rate_hz

_EMULATED = "the pins of an emulated"
_UNITS = ("s", "ms", "us", "ns", "ps", "fs")
_ROWS_AT_ONCE = 1 << 16
_LONGEST_SECTION = 10_000  # words
_UNKNOWN_SHIFT = 8  # while reading, each wire has a second bit, for x and z


class VcdFile(CaptureFile):
    format = "VCD"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._codes: list[str] = []
        self._tick_s = 0.0
        scopes: list[str] = []
        for keyword, words in self._header(self._words()):
            text = " ".join(words)
            if keyword == "$scope":
                scopes.append(" ".join(words[1:]))
            elif keyword == "$upscope":
                scopes = scopes[:-1]
            elif keyword == "$var" and len(words) > 3 and words[1] == "1":
                self._codes.append(words[2])
                self.channels.append(".".join([*scopes, " ".join(words[3:])]))
            elif keyword == "$timescale":
                if scale := re.fullmatch(r"(\d+(?:\.\d+)?) ?([munpf]?s)", text):
                    self._tick_s = float(scale[1]) / 1000 ** _UNITS.index(scale[2])
            elif keyword == "$comment":
                self.emulated |= text.startswith(_EMULATED)
                if text.startswith("Acquisition with"):
                    self.sample_rate_hz = stated_rate_hz(text)
        if not self._tick_s or not self.channels:
            missing = "one-bit signal" if self._tick_s else "$timescale that can be read"
            raise SettingError(f"{path} has no {missing}; export the capture again")

    def _matches(self, name: str) -> list[int]:
        """A simulator lists one net in every scope that it passes through."""
        return list({self._codes[at]: at for at in reversed(super()._matches(name))}.values())

    def _words(self) -> Iterator[str]:
        for piece in read_pieces(self.path):
            yield from piece.split()

    def _header(self, words: Iterator[str]) -> Iterator[tuple[str, list[str]]]:
        for word in words:
            if word.startswith("$"):
                section = list(islice(takewhile("$end".__ne__, words), _LONGEST_SECTION))
                if word == "$enddefinitions":
                    return
                yield word, section
        raise SettingError(f"{self.path} ends before $enddefinitions; export the capture again")

    def _rows(self, wires: Mapping[str, int]) -> Iterator[Levels]:
        effects, words = self._effects(wires), self._words()
        for _ in self._header(words):
            pass
        ticks: list[int] = []
        states: list[int] = []
        tick, state = None, sum(BIT[wire] for wire in wires) << _UNKNOWN_SHIFT
        for word in words:
            if word[0] in "bBrRsS":  # a vector, whose code is the next word
                word = word[-1] + next(words, "") if word[0] in "bB" else "0" + next(words, "")
            if effect := effects.get(word):
                state = state & effect[0] | effect[1]
            elif word[0] == "#" and word[1:].isdecimal() and len(word) < 30:
                if tick is not None:
                    ticks.append(tick)
                    states.append(state)
                tick = int(word[1:])
                if len(ticks) == _ROWS_AT_ONCE:
                    yield self._levels(ticks, states)
                    ticks, states = [], []
            elif word == "$comment":
                any(each == "$end" for each in words)
            elif word[0] not in "01xXzZuU-$" and next(words, None) is not None:
                raise SettingError(
                    f"{self.path} has {word[:20]!r} after #{tick or 0}, which is no time or level; "
                    "export the capture again"
                )
        # A file that was cut short may end in half a time.
        if tick is not None and tick >= max(ticks[-1:], default=0):
            ticks.append(tick)
            states.append(state)
        yield self._levels(ticks, states)

    def _effects(self, wires: Mapping[str, int]) -> dict[str, tuple[int, int]]:
        """For each word that changes a wire, the bits that it keeps and those that it sets."""
        effects = {}
        for wire, channel in wires.items():
            high, unknown = BIT[wire], BIT[wire] << _UNKNOWN_SHIFT
            for level, bits in ({"0": 0, "1": high} | dict.fromkeys("xXzZuU-", unknown)).items():
                effects[level + self._codes[channel]] = ~(high | unknown), bits
        return effects

    def _levels(self, ticks: list[int], states: list[int]) -> Levels:
        both = np.array(states, np.uint16)
        levels = both.astype(np.uint8) | (both >> _UNKNOWN_SHIFT != 0) * np.uint8(UNKNOWN)
        return Levels(np.array(ticks, np.float64) * self._tick_s, levels)


class VcdWriter:
    """In nanoseconds. Every wire starts low but chip select."""

    def __init__(self, file: TextIO, chip: str, wires: Sequence[str], remark: str) -> None:
        self._file = file
        self._last, self._tick = BIT["cs"], 0
        codes = {wire: chr(ord("a") + WIRES.index(wire)) for wire in wires}
        # Indexed by the wires that change, and then by the new levels.
        self._lines = [
            "".join(f"{int(bool(new & BIT[w]))}{codes[w]}\n" for w in wires if changed & BIT[w])
            for changed in range(UNKNOWN)
            for new in range(UNKNOWN)
        ]
        file.write(
            f"$version neurorelay {__version__} $end\n$comment {_EMULATED} {chip}: {remark} $end\n"
            f"$timescale 1 ns $end\n$scope module {chip} $end\n"
            + "".join(f"$var wire 1 {code} {wire} $end\n" for wire, code in codes.items())
            + "$upscope $end\n$enddefinitions $end\n"
            f"#0\n$dumpvars\n{self._lines[(UNKNOWN - 1) * UNKNOWN + self._last]}$end\n"
        )

    def write(self, rows: Levels) -> None:
        levels = np.append(self._last, rows.levels)
        changed = levels[1:] ^ levels[:-1]
        ticks = np.rint(rows.times_s[changed != 0] * 1e9).astype(np.int64).tolist()
        lines = (changed * UNKNOWN + levels[1:])[changed != 0].tolist()
        pairs = zip(ticks, lines, strict=True)
        self._file.write("".join([f"#{tick}\n{self._lines[line]}" for tick, line in pairs]))
        self._last, self._tick = int(levels[-1]), max(ticks[-1:], default=self._tick)

    def end(self, time_s: float) -> None:
        self._file.write(f"#{max(round(time_s * 1e9), self._tick + 1)}\n")
