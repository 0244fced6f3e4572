"""Answers the host's commands, each of which takes effect once however often it is sent."""

import gc
import os
import sys

from . import VERSION, codec, wire
from .moments import Moments
from .ring import frame_words
from .run import Run

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .clock import Clock
    from .hardware import Board

_MIN_RING_BLOCKS = 4
_MAX_SPI_US = 250000  # the loop must come round before the ring does


class Refusal(Exception):
    """Raised with an error code and a reason; for a failed read-back, the step and its bytes."""


class Commands:
    def __init__(self, board: "Board", clock: "Clock", parser: wire.CommandParser) -> None:
        self.run: Run | None = None
        self.moments = Moments(board, clock)
        self._board = board
        self._clock = clock
        self._parser = parser
        self._boot = int.from_bytes(os.urandom(4), "little")
        self._setup: codec.SetCapture | None = None
        self._last_request = 0
        self._last_command = b""
        self._last_reply = bytearray()
        self._queries: dict[int, Callable[[Any], bytearray | None]] = {
            codec.HELLO: self._hello,
            codec.GET_STATUS: self._status,
            codec.RESEND_EVENTS: self._resend_events,
        }
        self._actions: dict[int, Callable[[Any], bytearray | None]] = {
            codec.SPI: self._spi,
            codec.SET_CAPTURE: self._set_capture,
            codec.START: self._start,
            codec.STOP: self._stop,
            codec.TRIGGER: self._trigger,
        }

    def state(self) -> int:
        if self.run and not self.run.ended:
            return codec.STATE_CAPTURING
        return codec.STATE_READY if self._setup else codec.STATE_IDLE

    def answer(self, kind: int, body: bytes) -> "bytearray | None":
        request = int.from_bytes(body[:4], "little")
        if kind not in codec.COMMANDS:
            return _error(request, codec.ERROR_UNKNOWN_COMMAND, "no such command")
        try:
            # A later version's hello may be longer, and must still learn ours.
            command: Any = codec.decode(kind, body[:6] if kind == codec.HELLO else body)
        except ValueError as error:
            return _error(request, codec.ERROR_MALFORMED, str(error))
        if kind in self._queries:
            return self._queries[kind](command)
        if command.boot != self._boot:
            return _error(request, codec.ERROR_WRONG_BOOT, "the board has restarted")
        whole = bytes([kind]) + body
        if whole != self._last_command:
            if not 0 < (request - self._last_request) & 0xFFFFFFFF < 0x80000000:
                return _error(request, codec.ERROR_STALE, "that request number is used")
            self._last_request = request
            self._last_command = whole
            self._last_reply = self._act(kind, command)
        return self._last_reply

    def _act(self, kind: int, command: "Any") -> bytearray:
        try:
            reply = self._actions[kind](command)
        except Refusal as refusal:
            return _error(command.request, *refusal.args)
        return reply or wire.packet(codec.DONE, codec.encode_done(command.request))

    def _hello(self, command: codec.Hello) -> bytearray:
        board = self._board
        version = ".".join(str(part) for part in sys.implementation.version[:3])
        body = codec.encode_hello_reply(
            command.request, codec.VERSION, self._boot, self._last_request, board.reset_cause,
            board.line_codes, board.max_bit_rate_hz, len(board.capture.ring), board.name,
            board.serial, VERSION, sys.implementation.name + " " + version, board.reset_detail,
        )  # fmt: skip
        return wire.packet(codec.HELLO_REPLY, body)

    def _status(self, command: codec.GetStatus) -> bytearray:
        ledger = self.run.ledger if self.run else None
        recording, run, frames, events, lost = (
            (ledger.recording, ledger.run, ledger.frames, ledger.events, ledger.lost)
            if ledger
            else (0, 0, 0, 0, [0, 0, 0])
        )
        body = codec.encode_status(
            command.request, self._boot, self._clock.now_us(), self.state(), recording, run,
            frames, lost[codec.CAUSE_OVERRUN], lost[codec.CAUSE_SLIP], lost[codec.CAUSE_SILENT],
            events, self._parser.dropped, gc.mem_free(),  # type: ignore[attr-defined]
        )  # fmt: skip
        return wire.packet(codec.STATUS, body)

    def _resend_events(self, command: codec.ResendEvents) -> None:
        if self.run:
            self.run.ledger.resend(command.sequence)

    def _spi(self, command: codec.Spi) -> bytearray:
        _check_spi(command)
        received = b""
        for index, step in enumerate(command.steps):
            answer = self._board.transfer(command.clock_hz, command.mode, step.send, step.wait_us)
            for got, expected, mask in zip(answer, step.expect, step.mask):
                if (got ^ expected) & mask:
                    raise Refusal(codec.ERROR_READ_BACK, "read-back differs", index, answer)
            received += answer
        return wire.packet(codec.SPI_REPLY, codec.encode_spi_reply(command.request, received))

    def _set_capture(self, setup: codec.SetCapture) -> None:
        if self.state() == codec.STATE_CAPTURING:
            raise Refusal(codec.ERROR_WRONG_STATE, "stop the run first")
        try:
            _check_capture(self._board, setup)
        except ValueError as error:
            raise Refusal(codec.ERROR_UNSUPPORTED, str(error))
        self._setup = setup

    def _start(self, command: codec.Start) -> None:
        if not self._setup or self.state() != codec.STATE_READY:
            raise Refusal(codec.ERROR_WRONG_STATE, "not ready: stop, or describe the capture")
        self.moments.forget()
        self.run = Run(self._board, self._clock, self._setup, command, self.moments.waiting)

    def _stop(self, command: codec.Stop) -> None:
        if self.run:
            self.run.stop()

    def _trigger(self, command: codec.Trigger) -> None:
        if not 0 < command.width_us <= codec.MAX_TRIGGER_US:
            raise Refusal(codec.ERROR_UNSUPPORTED, "a pulse lasts from 1 us to 1 s")
        if self.moments.is_full():
            raise Refusal(codec.ERROR_WRONG_STATE, "the link is too far behind to record a pulse")
        if not self._board.pulse(command.width_us):
            raise Refusal(codec.ERROR_WRONG_STATE, "the last pulse has not ended; wait for it")
        self.moments.add_trigger(self._clock.past_us(self._board.ticks_us()), command.width_us)


def _error(request: int, code: int, detail: str, step: int = 0, got: bytes = b"") -> bytearray:
    return wire.packet(codec.ERROR, codec.encode_error(request, code, step, got, detail))


def _check_spi(command: codec.Spi) -> None:
    """Refuse a bad script whole, before any of it reaches the chip."""
    if command.mode > 3 or not command.clock_hz:
        raise Refusal(codec.ERROR_MALFORMED, "no such SPI mode or clock")
    total_us = 0
    for step in command.steps:
        if len(step.expect) not in (0, len(step.send)) or len(step.mask) != len(step.expect):
            raise Refusal(codec.ERROR_MALFORMED, "expect and mask must be as long as send")
        total_us += step.wait_us + len(step.send) * 8000000 // command.clock_hz
    if total_us > _MAX_SPI_US:
        raise Refusal(codec.ERROR_UNSUPPORTED, "the steps take over 250 ms: split them")


def _check_capture(board: "Board", setup: codec.SetCapture) -> None:
    if setup.line_code > 7 or not board.line_codes >> setup.line_code & 1:
        raise ValueError("this board cannot capture that line code")
    if not 0 < setup.bit_rate_hz <= board.max_bit_rate_hz:
        raise ValueError(f"this board captures up to {board.max_bit_rate_hz} bits a second")
    if (setup.line_code == codec.LINE_PWM) != (setup.preamble_bits > 0):
        raise ValueError("PWM frames have a preamble, and others have none")
    if setup.preamble_bits > 32 or setup.preamble >> setup.preamble_bits:
        raise ValueError("the preamble does not fit its bits, of which 32 are the most")
    if setup.line_code == codec.LINE_DDR and setup.frame_bits & 1:
        raise ValueError("a DDR frame has an even number of bits")
    period_us = setup.frame_bits * 1000000 // setup.bit_rate_hz
    if setup.frame_bits < setup.preamble_bits + 8 or not 16 <= period_us <= 1000000:
        raise ValueError("a frame has 8 bits or more, and lasts from 16 us to 1 s")
    words = frame_words(setup)
    if not 0 < setup.block_frames * words * 4 <= codec.MAX_PAYLOAD_BYTES:
        raise ValueError(f"a block holds from one frame to {codec.MAX_PAYLOAD_BYTES} bytes")
    if _MIN_RING_BLOCKS * setup.block_frames * (words + 1) * 4 > len(board.capture.ring):
        raise ValueError("blocks are too large for this board's ring")
    if setup.block_frames * period_us > 10000000:
        raise ValueError("a block lasts 10 s at most")
    board.capture.prepare(setup)
