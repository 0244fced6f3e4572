"""A polled chip's stream, which lies on its SPI wires: to levels, and from them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import Cause

from .._errors import NeurorelayWarning, SettingError
from ..chips.base import Capture, Chip, SpiStep
from ..chips.trained import Trained
from .capture import BIT, UNKNOWN, CaptureFile, Levels
from .frames import Frame, Loss

WIRES = ("cs", "sck", "mosi", "miso")
_WORD_BITS = 16
_HALF_BIT_S = 96e-9  # as on a Pico
_SLIP_FRAMES = 2
_RATE_TOLERANCE = 0.02
_CHECK = "check --chip, --set and --wire, and sample SPI's clock 4 times a cycle or more"


class Words(NamedTuple):
    """An item a transfer. One that had not 16 known bits is -1, both ways."""

    times_s: NDArray[np.float64]
    sent: NDArray[np.int64]
    received: NDArray[np.int64]


def draw(stream: Capture, origin_s: float, first: int, answers: NDArray[np.uint8]) -> Levels:
    """From command number `first` on, where command 0 is at `origin_s`. `answers` are bits."""
    miso = answers.reshape(-1, _WORD_BITS)
    numbers = first + np.arange(len(miso))
    commands = np.array(stream.commands, ">u2")[numbers % len(stream.commands)]
    mosi = np.unpackbits(commands.view(np.uint8)).reshape(miso.shape)
    rows = np.zeros((len(miso), 2 * _WORD_BITS + 2), np.uint8)
    rows[:, :-2] = (mosi * BIT["mosi"] | miso * BIT["miso"]).repeat(2, axis=1)
    rows[:, 1:-2:2] |= BIT["sck"]
    rows[:, -1] = BIT["cs"]
    starts_s = origin_s + numbers * _WORD_BITS / stream.bit_rate_hz
    return Levels(
        np.add.outer(starts_s, _HALF_BIT_S * np.arange(rows.shape[1])).ravel(), rows.ravel()
    )


def read_words(capture: CaptureFile, wires: Mapping[str, int]) -> Words:
    parts = [Words(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))]
    times_s, levels = np.zeros(0), np.zeros(0, np.uint8)
    for piece in capture.changes(wires):
        times_s, levels = np.append(times_s, piece.times_s), np.append(levels, piece.levels)
        idle = np.flatnonzero(levels & BIT["cs"])
        end = idle[-1] if len(idle) else len(levels) - 1
        parts.append(_words(times_s[: end + 1], levels[: end + 1]))
        times_s, levels = times_s[end:], levels[end:]
    return Words._make(map(np.concatenate, zip(*parts, strict=True)))


def _words(times_s: NDArray[np.float64], levels: NDArray[np.uint8]) -> Words:
    """The rows end with chip select high, or else hold no start of a transfer."""
    selected, clock = levels & BIT["cs"] == 0, levels & BIT["sck"] != 0
    starts = 1 + np.flatnonzero(selected[1:] > selected[:-1])
    edges = 1 + np.flatnonzero((clock[1:] > clock[:-1]) & selected[1:])
    firsts = np.searchsorted(edges, starts)
    whole = np.diff(firsts, append=len(edges)) == _WORD_BITS
    seen = levels[edges[firsts[whole, None] + np.arange(_WORD_BITS)]]
    values = np.full((2, len(starts)), -1, np.int64)
    for row, wire in zip(values, ("mosi", "miso"), strict=True):
        word = (seen & BIT[wire] != 0) @ (1 << np.arange(_WORD_BITS)[::-1])
        row[whole] = np.where((seen & UNKNOWN).any(axis=1), -1, word)
    return Words(times_s[starts], *values)


def chip_as_polled(
    kind: type[Chip], given: Mapping[str, object], trained: Trained | None, words: Words
) -> tuple[Chip, Words, bool]:
    """Its first run's settings, that run's words, and whether the capture shows the set-up."""
    default = kind(None, trained)
    # Every round ends with the same two commands, whatever the settings.
    tail = default.capture.commands[-2:]
    ends = np.flatnonzero((words.sent[:-1] == tail[0]) & (words.sent[1:] == tail[1]))
    sizes = np.diff(ends)
    if not len(steady := np.flatnonzero(sizes[1:] == sizes[:-1])):
        raise SettingError(f"the capture holds no steady polling of {default.name}; {_CHECK}")
    size = int(np.median(sizes[steady]))
    steady = steady[sizes[steady] == size]
    start = max(0, ends[steady[0]] + 2 - size)
    rounds_per_s = 1 / np.median(np.diff(words.times_s[ends])[steady])
    set_up = [word for word in words.sent[:start].tolist() if word >= 0]
    seen = default.settings_seen(set_up, float(rounds_per_s))
    chip = kind(seen | dict(given), trained)
    if chip.register_values() != kind({**given, **seen}, trained).register_values():
        raise SettingError("the capture shows other settings than those given; leave --set out")
    if abs(rounds_per_s / chip.capture.frame_rate_hz - 1) > _RATE_TOLERANCE:
        raise SettingError(f"the capture has {rounds_per_s:.0f} rounds a second; {_CHECK}")
    # A set-up begins with this, and may change what the samples mean.
    first_name, first_value = next(iter(chip.register_values().items()))
    opening = int.from_bytes(chip.spi_transfers(SpiStep(first_name, first_value))[0].send)
    again = start + np.flatnonzero(words.sent[start:] == opening)
    if len(again):
        message = (
            f"the chip is set up again at {words.times_s[again[0]]:.6f} s; decoding ends there"
        )
        warnings.warn(message, NeurorelayWarning, stacklevel=3)
    stop = again[0] if len(again) else None
    return chip, Words._make(each[start:stop] for each in words), opening in set_up


def frames(words: Words, stream: Capture) -> Iterator[Frame | Loss]:
    """As on a board, a round is whole where a preamble opens it and another follows it."""
    size, frame_s = len(stream.commands), 1 / stream.frame_rate_hz
    high, low = divmod(stream.preamble, 1 << _WORD_BITS)
    opens = (words.received[:-1] == high) & (words.received[1:] == low)
    starts = np.flatnonzero(opens[: max(0, len(opens) - size)] & opens[size:])
    for offset, command in enumerate(stream.commands):
        starts = starts[words.sent[starts + offset] == command]
    if not len(starts):
        raise SettingError(f"the capture holds no whole frame with these settings; {_CHECK}")
    times_s = words.times_s[starts].tolist()
    if len(adjacent := np.flatnonzero(np.diff(starts) == size)):
        frame_s = float(np.diff(times_s)[adjacent].mean())
    number = -1
    for index, start in enumerate(starts.tolist()):
        periods = (times_s[index] - times_s[index - 1]) / frame_s if index else 1
        if (missing := round(periods) - 1) > 0:
            # Where every command is in the capture, the rounds are counted rather than timed.
            counted = start - starts[index - 1] == (missing + 1) * size
            cause = Cause.SLIP if missing <= _SLIP_FRAMES else Cause.SILENT
            bound = 0 if counted else 1 + missing // 5000
            yield Loss(number + 1, times_s[index - 1] + frame_s, missing, cause, bound)
        number += 1 + max(0, missing)
        body = words.received[start + 2 : start + size].astype(">u2").tobytes()
        yield Frame(number, times_s[index], body.ljust(stream.frame_bytes, b"\0"))
