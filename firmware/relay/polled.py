"""Polled capture: hardware sends a list of 16-bit SPI commands, round and round.

A frame is the answers to one round. It is stamped into the ring only where it opens with the
preamble, so a chip that has gone or lost its settings is a silent one, as in any other line code.
"""

from . import codec, codec_polled, service
from .channel import NOTHING_TO_DO
from .checks import Refusal
from .guard import find_stimulator

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .core import Relay
    from .hardware import Poller


class Service(service.Service):
    decoders = codec_polled.COMMANDS

    def __init__(self, relay: "Relay") -> None:
        super().__init__(relay)
        self.handlers = {codec_polled.SET_POLLING: self._set_polling}
        self._poller: Poller | None = None
        self._setup: codec.SetCapture | None = None  # that which the list is for
        self._in_run = self._sending = False

    def prepare_run(self) -> None:
        self._rest()
        self._in_run = False
        setup = self.relay.setup
        if setup and setup.line_code == codec.LINE_POLLED:
            if setup is not self._setup:
                raise Refusal(codec.ERROR_WRONG_STATE, "not ready: send the list of commands")
            self._require_no_stimulator()

    def begin_run(self) -> None:
        run = self.relay.run
        if run and self._poller and run.setup is self._setup:
            run.ring.lead_us = self._poller.lead_us
            self._in_run = True
            self.turn()

    def turn(self) -> int:
        if self._in_run:
            run = self.relay.run
            if not run or run.ended:
                self._in_run = False
                self._rest()
            elif not (self._sending or self.relay.has_stimulator) and self._poller:
                self._poller.send()
                self._sending = True
        return NOTHING_TO_DO

    def free_bus(self) -> None:
        """Stop sending until the next turn, where that costs no frame; or else refuse."""
        run = self.relay.run
        is_under_way = self._in_run and self._sending and run and not run.ended
        if run and is_under_way and not (run.troubled and run.ring.waiting() <= 0):
            raise Refusal(codec.ERROR_WRONG_STATE, "SPI is busy polling the chip; stop the run")
        self._rest()

    def _rest(self) -> None:
        if self._sending and self._poller:
            self._poller.rest()
            self._sending = False

    def _require_no_stimulator(self) -> None:
        if self.relay.has_stimulator:
            raise Refusal(codec.ERROR_UNSAFE, "a stimulator has answered, and is never polled")

    def _set_polling(self, command: codec_polled.SetPolling, channel: object) -> None:
        relay, setup = self.relay, self.relay.setup
        if relay.state() != codec.STATE_READY or not setup or setup.line_code != codec.LINE_POLLED:
            raise Refusal(codec.ERROR_WRONG_STATE, "not ready: stop, and describe a polled capture")
        if not relay.board.powered:
            raise Refusal(codec.ERROR_WRONG_STATE, "the chip's power is off; switch it on")
        if 8 * len(command.commands) != setup.frame_bits or setup.frame_bits % 16:
            raise Refusal(codec.ERROR_MALFORMED, "a frame has 16 bits for each command")
        if command.mode or setup.preamble_bits != 32 or setup.clock_out_hz:
            reason = "polling takes SPI mode 0, a preamble of 32 bits, and no other clock"
            raise Refusal(codec.ERROR_UNSUPPORTED, reason)
        self.free_bus()
        self._in_run, self._setup = False, None
        find_stimulator(relay)  # the chip may have been changed since it was last asked
        self._require_no_stimulator()
        self._poller = self._poller or relay.board.poller()  # type: ignore[attr-defined]
        try:
            self._poller.prepare(setup, command)
        except ValueError as error:
            raise Refusal(codec.ERROR_UNSUPPORTED, str(error))
        self._setup = setup
