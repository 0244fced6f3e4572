"""A chip's settings, from the SPI traffic in a capture."""

import math
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._errors import NeurorelayWarning, SettingError
from ..chips.base import Chip
from ..chips.model import Conditions
from ..chips.trained import Trained
from ..signals import synthetic
from .capture import BIT, UNKNOWN, CaptureFile

SPI_WIRES = ("cs", "sck", "mosi")
_LONGEST_BITS = 4096
_TABLE_WRITES = 4096
_IGNORE = "or leave SPI out with `--wire cs=` and give the settings with --set"


class SetUp(NamedTuple):
    """A stretch of the capture, and what had been written to the chip before it."""

    start_s: float
    stop_s: float
    registers: dict[str, int]
    tables: list[tuple[str, int]]


NO_SET_UP = SetUp(-math.inf, math.inf, {}, [])


def longest_set_up(capture: CaptureFile, wires: Mapping[str, int], chip: Chip) -> SetUp:
    """A recording has one set of settings: those that the chip ran on for longest."""
    model = chip.emulator(Conditions(lambda hz, channels: synthetic(hz, channels, 0), ideal=True))
    settings = chip.register_values().keys()
    registers: dict[str, int] = {}
    tables: deque[tuple[str, int]] = deque(maxlen=_TABLE_WRITES)
    best, current, runs = NO_SET_UP, None, 0
    for time_s, sent in _transfers(capture, wires, chip.spi_mode):
        name, value = chip._written(sent) or ("", 0)
        changes = name in settings and registers.get(name) != value
        if current and (changes or not sent):
            runs += 1
            if best is NO_SET_UP or time_s - current.start_s > best.stop_s - best.start_s:
                best = current._replace(stop_s=time_s if sent else math.inf)
            current = None
        if name:
            model.transfer(sent)
            if name in settings:
                registers[name] = value
            else:
                tables.append((name, value))
            if changes and model.output:
                current = SetUp(time_s, math.inf, dict(registers), list(tables))
    if runs > 1:
        warnings.warn(
            f"the chip's settings change within {capture.path}; only its longest stretch, from "
            f"{best.start_s:.6f} s, is decoded",
            NeurorelayWarning,
            stacklevel=2,
        )
    return best


def _transfers(
    capture: CaptureFile, wires: Mapping[str, int], mode: int
) -> Iterator[tuple[float, bytes]]:
    """When each whole transfer ended, and what the chip was sent; last, the capture's end."""
    sampling_level = BIT["sck"] * (mode in (0, 3))
    last, end_s = None, 0.0
    bits: list[bool] | None = None  # None until chip select has been seen to fall
    for times_s, levels in capture.changes({wire: wires[wire] for wire in SPI_WIRES}):
        end_s = times_s[-1]
        for time_s, level in zip(times_s.tolist(), levels.tolist(), strict=True):
            changed, last = level ^ (level if last is None else last), level
            if changed & BIT["cs"] and not level & BIT["cs"]:
                bits = []
            is_edge = changed & BIT["sck"] and level & BIT["sck"] == sampling_level
            if is_edge and bits is not None and len(bits) <= _LONGEST_BITS:
                bits.append(bool(level & BIT["mosi"]))
                if level & UNKNOWN:
                    bits += [False] * _LONGEST_BITS
            if changed & level & BIT["cs"]:
                if bits and (len(bits) % 8 or len(bits) > _LONGEST_BITS):
                    raise SettingError(
                        f"the SPI transfer at {time_s:.6f} s in {capture.path} is not whole bytes, "
                        f"so it is undersampled or damaged; sample faster, {_IGNORE}"
                    )
                if bits:
                    yield time_s, np.packbits(bits).tobytes()
                bits = None
    yield end_s, b""


def chip_as_set_up(
    kind: type[Chip], given: Mapping[str, object], trained: Trained | None, set_up: SetUp
) -> Chip:
    """`given` supplies what the capture does not show, and must not contradict what it does."""
    if not set_up.registers:
        return kind(given, trained)
    seen = kind(None, trained)._settings_shown(set_up.registers)
    chip = kind(seen | dict(given), trained)
    values, explained = chip.register_values(), kind({**given, **seen}, trained).register_values()
    for name, written in set_up.registers.items():
        if values.get(name, written) == written:
            continue
        difference = (
            f"the capture sets {name} to 0x{written:08X}, and the settings give "
            f"0x{values[name]:08X}"
        )
        if values[name] != explained[name]:
            raise SettingError(f"{difference}; leave --set out, {_IGNORE}")
        warnings.warn(f"{difference}; check the samples", NeurorelayWarning, stacklevel=2)
    _check_tables(chip, set_up.tables)
    return chip


def _check_tables(chip: Chip, written: list[tuple[str, int]]) -> None:
    wanted = [(step.register, step.value) for step in chip.table_steps() if not step.read]
    names = {name for name, _ in wanted}
    found = [each for each in written if each[0] in names]
    if any(chip.recovered) and found and found[-len(wanted) :] != wanted:
        raise SettingError(
            "the capture loads other tables into the chip than these settings do, so recovery "
            "would be wrong; give the --model that the chip was set up with"
        )
