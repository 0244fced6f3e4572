"""What the board logs besides its inputs: the host's clock pairs and marks."""

from micropython import const

from . import codec, codec_device, service, wire
from .channel import NOTHING_TO_DO
from .checks import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .core import Relay

_REPEAT_US = const(60000000)
_LONG_MOMENTS = const(4)  # how many marks the heap is asked to hold


class Service(service.Service):
    decoders = codec_device.COMMANDS

    def __init__(self, relay: "Relay") -> None:
        super().__init__(relay)
        self.handlers = {
            codec_device.LOG_CLOCK: self._log_clock,
            codec_device.LOG_MARK: self._log_mark,
            codec_device.GET_POWER: self._get_power,
        }
        self._pair: codec_device.LogClock | None = None
        self._pair_due_us = 0

    def begin_run(self) -> None:
        self._pair_due_us = 0

    def turn(self) -> int:
        relay, pair = self.relay, self._pair
        if pair and relay.stored_tap:
            now_us = relay.clock.now_us()
            if now_us >= self._pair_due_us:
                # Again and again, so that a lone file from the card has one too.
                self._pair_due_us = now_us + _REPEAT_US
                event = codec.encode_clock_event(pair.sent_ns, pair.received_ns, pair.utc_ns)
                self._log(pair.time_us, event)
        return NOTHING_TO_DO

    def _log(self, time_us: int, event: bytes, frame: int = -1) -> None:
        """Straight into the ledger: `moments` would drop it if the chip were silent or stopped."""
        run = self.relay.run
        if run and not run.ledger.closed:
            frame = max(0, run.ledger.frames - 1) if frame < 0 else frame
            run.ledger.add_moment(frame, time_us, event)

    def _log_clock(self, pair: codec_device.LogClock, channel: object) -> None:
        self._pair, self._pair_due_us = pair, 0

    def _log_mark(self, mark: codec_device.LogMark, channel: object) -> None:
        tap = self.relay.stored_tap
        if tap and tap.run.ledger.run == mark.run:
            if tap.moments_waiting() >= _LONG_MOMENTS:
                raise Refusal(codec.ERROR_WRONG_STATE, "the card is behind; try again")
            tap.run.ledger.shed_moments(_LONG_MOMENTS)
            self._log(mark.time_us, codec.encode_mark_event(mark.number, mark.text), mark.frame)

    def _get_power(self, query: codec_device.GetPower, channel: object) -> bytearray:
        body = codec_device.encode_power(query.request, 0, 0, 0, 0, 0, 1)
        return wire.packet(codec_device.POWER, body)
