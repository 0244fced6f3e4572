"""A high-capacity card in SPI mode (SD Physical Layer Simplified Specification, section 7).

It is strict where a careless driver would get away with it on some cards only: it wants its 74
clocks, a slow clock until it is ready, and right CRCs, and hears no command while it is busy.
"""

import math
import random
from binascii import crc_hqx
from collections.abc import Callable

from ..faults import Fault
from .image import SECTOR_BYTES, Image

_IDLE, _ILLEGAL, _BAD_CRC, _BAD_ADDRESS = 0x01, 0x04, 0x08, 0x40
_ACCEPTED, _DATA_CRC_ERROR, _WRITE_ERROR = b"\xe5", b"\xeb", b"\xed"
_ONE_SECTOR, _NEXT_SECTOR, _STOP = 0xFE, 0xFC, 0xFD
_WAKING_BYTES = 10
_MAX_WAKING_HZ = 400_000
_MAX_HZ = 25_000_000
_STARTING_POLLS = 3
_CLOSING_S = 1e-3
_TEAR_BYTES = 16


def crc7(data: bytes) -> int:
    crc = 0
    for bit in f"{int.from_bytes(data):0{8 * len(data)}b}":
        crc = (crc << 1 & 0x7F) ^ (0x09 if crc >> 6 != int(bit) else 0)
    return crc


class SdCard:
    def __init__(self, path: str, seed: int, cut_power: Callable[[float], None]) -> None:
        self.image = Image(path)
        self.clock_hz = 0.0
        self.writes = 0
        self._cut_power = cut_power
        self._random = random.Random(seed)
        self._selected = False
        self._absent_until_s = self._busy_until_s = self._spell_s = 0.0
        self._rejections = 0
        self._tear: tuple[int, float] | None = None  # at which write, and how long power is off
        self._programming: tuple[int, bytes] | None = None  # a sector, and what it held
        self.lose_power(0.0)

    def lose_power(self, now_s: float) -> None:
        if self._programming and now_s < self._busy_until_s:
            self._tear_sector(*self._programming)
        self._programming = None
        self._busy_until_s = 0.0
        self._woken_bytes = self._polls = self._status = 0
        self._in_spi_mode = self._ready = self._checks_crc = self._application = False
        self._output = bytearray()
        self._command = bytearray()
        self._token = self._sector = 0  # what opens the next sector of a write, and where it goes
        self._incoming: bytearray | None = None

    def strike(self, fault: Fault, now_s: float) -> None:
        if fault.kind == "busy":
            self._spell_s = fault.duration_s
        elif fault.kind == "reject":
            self._rejections += fault.count
        elif fault.kind == "tear":
            self._tear = (self.writes + fault.count, fault.duration_s)
        else:
            self.lose_power(now_s)
            self._absent_until_s = now_s + fault.duration_s

    def select(self, selected: bool) -> None:
        self._selected = selected
        self._command.clear()

    def foreseen(self) -> bytes:
        """The next answers, as far as they cannot depend on what is sent meanwhile."""
        if self._selected and self._incoming is not None:
            return b"\xff" * (SECTOR_BYTES + 2 - len(self._incoming))
        if self._command:
            return b"\xff" * (6 - len(self._command))
        return bytes(self._output) if self._selected else b""

    def exchange(self, sent: bytes, now_s: float) -> bytes:
        answer = bytearray()
        while len(answer) < len(sent):
            answer += self._step(sent[len(answer) :], now_s)
        return bytes(answer)

    def _step(self, sent: bytes, now_s: float) -> bytes:
        """Take one byte or more, and answer as many."""
        too_fast = self.clock_hz > (_MAX_HZ if self._ready else _MAX_WAKING_HZ)
        if now_s < self._absent_until_s or too_fast:
            return b"\xff" * len(sent)
        if not self._selected:
            self._woken_bytes += len(sent)
            return b"\xff" * len(sent)
        if self._output:
            answer = bytes(self._output[: len(sent)])
            del self._output[: len(sent)]
            return answer
        if now_s < self._busy_until_s:
            return bytes(len(sent))
        if self._incoming is not None:
            taken = sent[: SECTOR_BYTES + 2 - len(self._incoming)]
            self._incoming += taken
            if len(self._incoming) == SECTOR_BYTES + 2:
                self._take_sector(bytes(self._incoming), now_s)
            return b"\xff" * len(taken)
        self._take_byte(sent[0], now_s)
        return b"\xff"

    def _take_byte(self, byte: int, now_s: float) -> None:
        if self._command or byte & 0xC0 == 0x40:
            self._command.append(byte)
            if len(self._command) == 6:
                command, self._command = bytes(self._command), bytearray()
                self._output += b"\xff" + self._respond(command)
        elif self._token and byte == self._token:
            self._incoming = bytearray()
        elif self._token == _NEXT_SECTOR and byte == _STOP:
            self._token, self._programming = 0, None
            self._output += b"\xff"
            self._busy_until_s = now_s + _CLOSING_S

    def _respond(self, command: bytes) -> bytes:
        index, argument = command[0] & 0x3F, int.from_bytes(command[1:5])
        intact = command[5] == crc7(command[:5]) << 1 | 1
        application, self._application = self._application, False
        if not self._in_spi_mode and not (
            index == 0 and intact and self._woken_bytes >= _WAKING_BYTES
        ):
            return b""
        if not intact and (self._checks_crc or index in (0, 8)):
            return self._r1(_BAD_CRC)
        if self._token and index != 12:
            return self._r1(_ILLEGAL)
        if application and index == 41:
            self._polls += argument >> 30 & 1  # a host that knows no high capacity waits for ever
            self._ready = self._polls >= _STARTING_POLLS
            return self._r1()
        if index in (0, 8, 55, 58, 59):
            return self._start_up(index, argument)
        return self._transfer(index, argument) if self._ready else self._r1(_ILLEGAL)

    def _start_up(self, index: int, argument: int) -> bytes:
        if index == 8:
            return self._r1() + (argument & 0xFFF).to_bytes(4)
        if index == 58:
            return self._r1() + (0xFF8000 | 0xC0000000 * self._ready).to_bytes(4)
        if index == 0:
            self._in_spi_mode, self._ready, self._checks_crc, self._polls = True, False, False, 0
        elif index == 59:
            self._checks_crc = bool(argument & 1)
        self._application = index == 55
        return self._r1()

    def _transfer(self, index: int, sector: int) -> bytes:
        if index == 13:
            status, self._status = self._status, 0
            return self._r1() + bytes([status])
        if index in (12, 16):
            self._token = 0
            return self._r1()
        if index not in (17, 24, 25):
            return self._r1(_ILLEGAL)
        if sector >= self.image.sectors:
            return self._r1(_BAD_ADDRESS)
        if index == 17:
            data = self.image.read(sector)
            return self._r1() + b"\xff\xfe" + data + crc_hqx(data, 0).to_bytes(2)
        self._token, self._sector = _ONE_SECTOR if index == 24 else _NEXT_SECTOR, sector
        return self._r1()

    def _r1(self, errors: int = 0) -> bytes:
        return bytes([errors | (0 if self._ready else _IDLE)])

    def _take_sector(self, incoming: bytes, now_s: float) -> None:
        self._incoming = None
        if self._token == _ONE_SECTOR:
            self._token = 0
        if self._checks_crc and crc_hqx(incoming, 0):
            self._output += _DATA_CRC_ERROR
        elif self._rejections or self._sector >= self.image.sectors:
            self._rejections = max(0, self._rejections - 1)
            self._status = 0x04
            self._output += _WRITE_ERROR
        else:
            self._program(incoming[:SECTOR_BYTES], now_s)

    def _program(self, data: bytes, now_s: float) -> None:
        self.writes += 1
        tear = self._tear if self._tear and self._tear[0] == self.writes else None
        if self._spell_s or tear:
            self._programming = (self._sector, self.image.read(self._sector))
        self.image.write(self._sector, data)
        self._sector += 1
        self._output += _ACCEPTED + bytes(2)
        self._busy_until_s, self._spell_s = now_s + self._spell_s, 0.0
        if tear:
            self._busy_until_s = math.inf
            self._cut_power(tear[1])

    def _tear_sector(self, sector: int, old: bytes) -> None:
        """Its start is new, and the rest is as it was."""
        at = self._random.randrange(0, SECTOR_BYTES, _TEAR_BYTES)
        self.image.write(sector, self.image.read(sector)[:at] + old[at:])
