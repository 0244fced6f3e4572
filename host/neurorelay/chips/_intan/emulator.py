"""An RHD2000 as its four SPI pins show it, but stricter than the silicon.

What the datasheet forbids is rejected: the chip answers zeros up to and including the next read,
which spoils a read-back or a preamble, and says why.
"""

from collections import deque
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .._polled import PolledPort, Timing
from ..base import Capture
from ..model import ChipModel, Conditions
from . import registers as reg
from .amplifiers import Amplifiers, is_testing

if TYPE_CHECKING:
    from .driver import Rhd2000

_LEAST = Timing(20.8, 20.8, 20.8, 20.8, 10.4, 154)
_LEAST_CYCLE_S = 950e-9
_REFERENCE_SETTLING_S = 100e-6
_DAC = 6
_SHAPE_THE_CONVERTER = {0, 1, 2, 3}
_SAMPLES_AT_ONCE = 128


class Rhd2000Model(ChipModel):
    def __init__(self, kind: "type[Rhd2000]", conditions: Conditions) -> None:
        super().__init__({})
        self.polled = self._port = _Port(kind, conditions)

    def set_power(self, on: bool) -> None:
        self._port.set_power(on)

    def reply(self, sent: bytes) -> int:
        return self._port.coming()[0].to_bytes(2)[len(sent)] if len(sent) < 2 else 0

    def deselect(self, sent: bytes) -> None:
        self._port.receive(int.from_bytes(sent[:2]), 8 * len(sent))

    @property
    def output(self) -> Capture | None:
        return self._port.output

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        return np.unpackbits(self._port.rounds(first, count).astype(">u2").view(np.uint8), axis=1)


class _Port(PolledPort):
    def __init__(self, kind: "type[Rhd2000]", conditions: Conditions) -> None:
        super().__init__()
        self._count = kind.amplifiers
        self._conditions = replace(conditions, source=lru_cache(maxsize=1)(conditions.source))
        self._rom = dict(zip(reg.ADDRESSES["id"], kind.identity.to_bytes(6), strict=True))
        self._rom |= {61: int(kind.unipolar), 62: kind.amplifiers}
        self._random = np.random.default_rng([conditions.seed, 3])
        self._powered = True
        self._capture: Capture | None = None
        self._last_s: float | None = None
        self._last_rejection = ""
        self._power_on()
        self.restart()

    def _power_on(self) -> None:
        """RAM holds anything."""
        self._ram = bytearray(self._random.bytes(reg.RAM_BYTES))
        self._unwritten = set(range(reg.RAM_BYTES))
        self._answers = deque([0] * reg.PIPELINE, maxlen=reg.PIPELINE)
        self._calibrated = self._spoiled = False
        self._calibrating = 0
        self._references_on_s: float | None = None
        self._amplifiers: Amplifiers | None = None
        self._block = 0, np.zeros((0, self._count), np.uint16)

    def set_power(self, on: bool) -> None:
        if self._powered and not on:
            self._power_on()
        self._powered = on

    def restart(self) -> None:
        self.first_frame_s = None
        self._first_s: dict[int, float] = {}  # each channel's first conversion
        self._rate_hz = 0.0
        self._amplifiers = None

    def coming(self) -> list[int]:
        return list(self._answers)

    def receive(self, command: int, bits: int, timing: Timing | None = None) -> None:
        if not self._powered:
            return
        is_command = command >> 14 != 1 or command in (reg.CALIBRATE, reg.CLEAR)
        if bits != 16 and is_command:  # so the board's question for a stimulator does no harm
            self._reject(f"a transfer had {bits} clock cycles, not 16")
        elif not self._is_in_time(timing):
            pass
        elif self._calibrating:
            self._calibrating -= 1
            if command >> 14 != 3:
                self._reject("only dummy reads may follow CALIBRATE, nine of them")
            else:
                self._answer(self._empty_answer)
        else:
            act = (self._convert, self._calibrate, self._write, self._read)[command >> 14]
            act(command)

    def _is_in_time(self, timing: Timing | None) -> bool:
        last_s, self._last_s = self._last_s, self.now_s
        if timing is None:
            return True
        for name, found_ns, least_ns in zip(Timing._fields, timing, _LEAST, strict=True):
            if found_ns < least_ns:
                self._reject(f"{name} was {found_ns:g}, under {least_ns:g}")
                return False
        if last_s is not None and self.now_s is not None and self.now_s - last_s < _LEAST_CYCLE_S:
            self._reject("commands came under 950 ns apart")
            return False
        return True

    def _reject(self, reason: str) -> None:
        self._spoiled = True
        self._answers.append(0)
        if reason != self._last_rejection:
            self._last_rejection = reason
            self.on_rejection(reason)

    def _answer(self, word: int) -> None:
        self._answers.append(0 if self._spoiled else word)

    @property
    def _empty_answer(self) -> int:
        return 0 if self._ram[4] & reg.TWOS_COMPLEMENT else reg.MID_CODE

    def _read(self, command: int) -> None:
        address = command >> 8 & 63
        self._answer(self._ram[address] if address < reg.RAM_BYTES else self._rom.get(address, 0))
        self._spoiled = False

    def _write(self, command: int) -> None:
        address, byte = command >> 8 & 63, command & 255
        if address < reg.RAM_BYTES:
            if not address and (0 in self._unwritten or byte & ~self._ram[0] & reg.REFERENCES_ON):
                self._references_on_s = self.now_s
            if address != _DAC and byte != self._ram[address]:
                self._amplifiers = None
            self._ram[address] = byte
            self._unwritten.discard(address)
        self._answer(0xFF00 | byte)

    def _calibrate(self, command: int) -> None:
        if command == reg.CALIBRATE:
            now_s, since_s = self.now_s, self._references_on_s
            if self._unwritten & _SHAPE_THE_CONVERTER or not self._ram[0] & reg.REFERENCES_ON:
                return self._reject("CALIBRATE came before the converter was set up")
            if (
                now_s is not None
                and since_s is not None
                and now_s - since_s < _REFERENCE_SETTLING_S
            ):
                return self._reject("CALIBRATE came under 100 µs after the references were on")
            self._calibrated, self._calibrating = True, reg.CALIBRATION_COMMANDS
            self._last_rejection = ""
        elif command == reg.CLEAR:
            self._calibrated = False
        return self._answer(self._empty_answer)

    def _convert(self, command: int) -> None:
        channel = command >> 8
        if self._unwritten or not self._calibrated:
            self._reject("CONVERT came before all registers were written and CALIBRATE was sent")
        elif channel >= self._count:
            self._reject(f"CONVERT asked for channel {channel}, which is no amplifier")
        elif self._capture or self.now_s is None:
            self._answer(reg.MID_CODE)  # which `rounds` replaces
        else:
            self._answer(self._timed_code(channel, self.now_s))

    # One transfer at a time: the chip learns its rate from the first round.

    def _timed_code(self, channel: int, now_s: float) -> int:
        since_s = now_s - self._first_s.setdefault(channel, now_s)
        if not since_s:
            return reg.MID_CODE
        if not self._rate_hz:
            usual_hz = min(reg.RATES_HZ, key=lambda hz: abs(hz * since_s - 1))
            self._rate_hz = usual_hz if abs(usual_hz * since_s - 1) < 1e-3 else round(1 / since_s)
            self.first_frame_s = now_s
        sample = max(0, round(since_s * self._rate_hz) - 1)
        first, codes = self._block
        if not (self._amplifiers and first <= sample < first + len(codes)):
            count = 1 if is_testing(self._ram) else _SAMPLES_AT_ONCE
            first, codes = self._block = sample, self._codes(sample, count, [self._ram[_DAC]])
        return int(codes[sample - first, channel])

    def _codes(self, first: int, count: int, dac: list[int]) -> NDArray[np.uint16]:
        if not self._amplifiers:
            ram = bytes(self._ram)
            self._amplifiers = Amplifiers(ram, self._rate_hz, self._count, self._conditions)
        return self._amplifiers.codes(first, count, dac)

    # Many rounds at a time.

    def poll(self, capture: Capture | None) -> None:
        self._capture = capture
        if capture and self.output and not self._amplifiers:
            self.rounds(0, 1)  # slow the first time, which must not count as the chip's time
        elif capture:
            self._round(capture)

    @property
    def output(self) -> Capture | None:
        return self._capture if self._calibrated and not self._unwritten else None

    def _round(self, capture: Capture) -> tuple[list[int], list[int]]:
        """The answers that come meanwhile, and the test DAC's level at each command."""
        answers, dac = [], []
        for command in capture.commands:
            answers.append(self._answers[0])
            dac.append(self._ram[_DAC])
            self.receive(command, 16)
        return answers, dac

    def rounds(self, first: int, count: int) -> NDArray[np.uint16]:
        """The first two are carried out, and the others differ only in their samples."""
        capture = self._capture
        assert capture
        opening, dac = self._round(capture)
        words = np.empty((count, len(opening)), np.uint16)
        words[:] = self._round(capture)[0] if count > 1 else 0
        words[0] = opening
        commands = np.array(capture.commands[: -reg.PIPELINE])
        converted = np.flatnonzero((commands >> 14 == 0) & (words[0, reg.PIPELINE :] != 0))
        if not len(converted):
            return words
        channels = commands[converted] >> 8
        # A channel that the list converts again is sampled again.
        turns = np.array([np.sum(channels[:at] == each) for at, each in enumerate(channels)])
        each = int(turns.max()) + 1
        if first == 0:
            self._amplifiers = None
        self._rate_hz = each * capture.frame_rate_hz
        levels = [dac[at] for at in converted[channels == channels[turns.argmax()]]]
        codes = self._codes(first * each, count * each, levels).reshape(count, each, -1)
        words[:, converted + reg.PIPELINE] = codes[:, turns, channels]
        return words
