"""An emulated chip's pins as a VCD file: its set-up over SPI, and then its stream."""

import json
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._errors import NeurorelayWarning, SettingError
from .._files import staged
from ..chips.base import Capture, Chip
from ..chips.model import ChipModel, Conditions
from ..emulator.faults import Fault, Schedule, parse_fault
from ..emulator.options import Options
from ..emulator.rp2040.waveform import Waveform
from ..emulator.rp2040.wiring import Wiring
from ..emulator.wires import Burst, Wires
from ..signals import Source, load_signal, playback, synthetic
from . import polled
from .capture import BIT, Levels
from .decode import stream_wires
from .vcd import VcdWriter

_FAULTS = ("slip", "noise", "silent")
_BITS_AT_ONCE = 1 << 16


class _Probes(Wiring):
    def __init__(self) -> None:
        self._gpio = {wire: bit.bit_length() - 1 for wire, bit in BIT.items()}


def export(path: Path, chip: Chip, duration_s: float, options: Options) -> int:
    """Returns how many frames it holds: the fewest that last that long."""
    faults = [parse_fault(spec) for spec in options.faults]
    if other := next((fault.kind for fault in faults if fault.kind not in _FAULTS), None):
        raise SettingError(f"'{other}' is no fault of the wires; choose {', '.join(_FAULTS)}")
    if os.path.lexists(path):
        raise SettingError(f"{path} already exists and is never overwritten; choose a new name")
    frames = -(-round(duration_s * chip.rate_hz) // chip.samples_per_frame)
    if not frames:
        raise SettingError(f"a duration of {duration_s:g} s holds no sample; give a longer one")
    model = chip.emulator(_conditions(options))
    try:
        with staged(path) as draft, draft.open("x", encoding="ascii", newline="\n") as file:
            wires = tuple(dict.fromkeys((*stream_wires(chip.capture), *polled.WIRES)))
            writer, now_s = VcdWriter(file, chip.name, wires, json.dumps(chip.settings)), 0.0
            for sent in chip._set_up_transfers():
                rows = _transfer(chip, sent, model.transfer(sent), now_s)
                writer.write(rows)
                now_s = rows.times_s[-1]
            stop_s = now_s + frames / chip.capture.frame_rate_hz
            if model.polled:
                stream = _polling(model, chip.capture, now_s, frames, faults)
            else:
                stream = _stream(model, chip.capture.bit_rate_hz, now_s, stop_s, faults)
            for rows in stream:
                writer.write(rows)
            writer.end(stop_s)
    except OSError as error:
        raise SettingError(f"cannot write {path}: {error.strerror}; choose another name") from None
    return frames


def _conditions(options: Options) -> Conditions:
    signal = None
    if options.signal:
        signal = load_signal(options.signal, options.signal_rate_hz, options.signal_scale_uv)
        for note in signal.notes:
            warnings.warn(note, NeurorelayWarning, stacklevel=3)

    def source(rate_hz: float, channels: int) -> Source:
        if signal:
            return playback(signal, rate_hz, channels)
        return synthetic(rate_hz, channels, options.seed)

    return Conditions(source, options.ideal, options.seed)


def _transfer(chip: Chip, sent: bytes, received: bytes, start_s: float) -> Levels:
    """A row each half cycle, with a rest before and after."""
    mosi, miso = (np.unpackbits(np.frombuffer(each, np.uint8)) for each in (sent, received))
    idle, late = BIT["sck"] * (chip.spi_mode >> 1), chip.spi_mode & 1
    bits = (mosi * BIT["mosi"] | miso * BIT["miso"] | idle).repeat(2)
    bits[1 - late :: 2] ^= BIT["sck"]
    rest = [idle | BIT["cs"]] * 2
    levels = np.concatenate([rest, [idle], bits, [idle], rest]).astype(np.uint8)
    return Levels(start_s + (1 + np.arange(len(levels))) / (2 * chip.spi_clock_hz), levels)


def _stream(
    model: ChipModel, bit_rate_hz: int, now_s: float, stop_s: float, faults: list[Fault]
) -> Iterator[Levels]:
    waveform, resting = Waveform(_Probes()), BIT["cs"] | BIT["sck"] * (model.spi_mode >> 1)
    for bursts, until_s in _bursts(model, bit_rate_hz, now_s, stop_s, faults):
        for burst in bursts:
            waveform.draw(burst)
        times_s, levels = waveform.take(until_s)
        yield Levels(times_s, (levels | resting).astype(np.uint8))


def _polling(
    model: ChipModel, stream: Capture, now_s: float, frames: int, faults: list[Fault]
) -> Iterator[Levels]:
    """A round that fills the pipeline, the frames, and the preamble that vouches for the last."""
    assert model.polled
    size, bit_s = stream.frame_bits, 1 / stream.bit_rate_hz
    origin_s, total = now_s + size * bit_s, frames * size + stream.preamble_bits
    opening = b"".join(model.transfer(command.to_bytes(2)) for command in stream.commands)
    yield polled.draw(stream, origin_s, -size // 16, np.unpackbits(np.frombuffer(opening, "u1")))
    model.polled.poll(stream)
    done, stop_s = 0, origin_s + total * bit_s
    bits: NDArray[np.uint8] = np.zeros(0, np.uint8)
    for bursts, until_s in _bursts(model, stream.bit_rate_hz, origin_s, stop_s, faults):
        reached = min(total, math.ceil((until_s - origin_s) / bit_s - 1e-6))
        bits = np.pad(bits, (0, reached + 1 - done - len(bits)))  # a silent wire reads 0
        for burst in bursts:
            at = round((burst.start_s - origin_s) / bit_s) - done
            bits[at : at + len(burst.data)] = burst.data
        ready = (reached - done) // 16 * 16
        yield polled.draw(stream, origin_s, done // 16, bits[:ready])
        bits, done = bits[ready:], done + ready


def _bursts(
    model: ChipModel, bit_rate_hz: int, now_s: float, stop_s: float, faults: list[Fault]
) -> Iterator[tuple[list[Burst], float]]:
    """What is on the wires, a stretch at a time, and when that stretch ends."""
    wires, schedule = Wires(model, now_s), Schedule(faults, now_s)
    while now_s < stop_s:
        now_s = min(stop_s, now_s + _BITS_AT_ONCE / bit_rate_hz, schedule.next_s)
        yield list(wires.take(now_s)), now_s
        if schedule.next_s <= now_s:
            at_s, fault = schedule.pop()
            if fault.kind == "silent":
                wires.silence(at_s + fault.duration_s)
            else:
                (wires.slip if fault.kind == "slip" else wires.invert)(fault.count)
