"""The core's commands. A handler returns its reply, None for `done`, or LATER for none yet."""

import gc
import sys

from . import VERSION, codec, wire
from .checks import Refusal, check_capture, check_room, check_spi
from .guard import check_raw

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .channel import Channel
    from .core import Handlers, Relay

LATER = bytearray()


class Commands:
    def __init__(self, relay: "Relay") -> None:
        self._relay = relay
        self.handlers: Handlers = {
            codec.HELLO: self._hello,
            codec.GET_STATUS: self._status,
            codec.BACKFILL: self._backfill,
            codec.SPI: self._spi,
            codec.SET_CAPTURE: self._set_capture,
            codec.START: self._start,
            codec.STOP: self._stop,
            codec.FOLLOW: self._follow,
        }

    def _hello(self, command: codec.Hello, channel: "Channel") -> bytearray:
        board = self._relay.board
        version = ".".join(str(part) for part in sys.implementation.version[:3])
        body = codec.encode_hello_reply(
            command.request, codec.VERSION, self._relay.boot, channel.last_request,
            board.reset_cause, board.line_codes, board.max_bit_rate_hz, len(board.capture.ring),
            board.name, board.serial, VERSION, sys.implementation.name + " " + version,
            board.reset_detail,
        )  # fmt: skip
        return wire.packet(codec.HELLO_REPLY, body)

    def _status(self, command: codec.GetStatus, channel: "Channel") -> bytearray:
        relay = self._relay
        account = [0] * 8
        if relay.run:
            ledger, skipped = relay.run.ledger, channel.tap.skipped if channel.tap else 0
            overrun, slip, silent = ledger.lost
            account = [ledger.recording, ledger.run, ledger.frames, overrun + skipped, slip, silent]
            account += [max(0, relay.run.frame_us), ledger.events]
        free_bytes = gc.mem_free()  # type: ignore[attr-defined]
        fields = [command.request, relay.boot, relay.clock.now_us(), relay.state()] + account
        fields += [channel.parser.dropped, free_bytes]
        return wire.packet(codec.STATUS, codec.encode_status(*fields))

    def _backfill(self, command: codec.Backfill, channel: "Channel") -> bytearray:
        from .backfill import Backfill

        run = self._relay.run
        if run and run.ledger.recording == command.recording and not command.events_only:
            check_room(run.setup, channel.buffer)
        channel.backfill = Backfill(self._relay, command)
        return LATER

    def _spi(self, command: codec.Spi, channel: "Channel | None") -> bytearray:
        check_spi(command)
        if not self._relay.board.powered:
            raise Refusal(codec.ERROR_WRONG_STATE, "the chip's power is off; see `status`")
        self._relay.free_bus()
        check_raw(self._relay, command)
        received = b""
        for index, step in enumerate(command.steps):
            answer = self._relay.board.transfer(
                command.clock_hz, command.mode, step.send, step.wait_us
            )
            for got, expected, mask in zip(answer, step.expect, step.mask):
                if (got ^ expected) & mask:
                    raise Refusal(codec.ERROR_READ_BACK, "read-back differs", index, answer)
            received += answer
        return wire.packet(codec.SPI_REPLY, codec.encode_spi_reply(command.request, received))

    def _set_capture(self, setup: codec.SetCapture, channel: "Channel | None") -> None:
        if self._relay.state() == codec.STATE_CAPTURING:
            raise Refusal(codec.ERROR_WRONG_STATE, "stop the run first")
        try:
            check_capture(self._relay.board, setup)
        except ValueError as error:
            raise Refusal(codec.ERROR_UNSUPPORTED, str(error))
        self._relay.setup = setup

    def _start(self, command: codec.Start, channel: "Channel") -> None:
        setup = self._relay.setup
        if getattr(channel.recode, "setup", None) is not setup:  # or it is lent room at the start
            check_room(setup, channel.own_buffer)
        self._relay.start(command.recording, command.run, command.frame_limit)
        self._follow(command, channel, from_start=True)

    def _follow(self, command: object, channel: "Channel", from_start: bool = False) -> None:
        if self._relay.run and not channel.tap:
            check_room(self._relay.run.setup, channel.buffer)
            channel.tap = self._relay.open_tap(from_start)

    def _stop(self, command: codec.Stop, channel: "Channel") -> None:
        if self._relay.run:
            self._relay.run.stop()
