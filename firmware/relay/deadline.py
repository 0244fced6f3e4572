"""Stimuli for a closed loop, which are worthless once they are late."""

from . import codec, codec_deadline, codec_safety, service
from .checks import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .channel import Channel
    from .core import Relay


class Service(service.Service):
    decoders = codec_deadline.COMMANDS

    def __init__(self, relay: "Relay") -> None:
        super().__init__(relay)
        self.handlers = {codec_deadline.ACT_BY: self._act_by}

    def _act_by(self, command: codec_deadline.ActBy, channel: "Channel") -> "bytearray | None":
        if self.relay.clock.now_us() > command.deadline_us:
            raise Refusal(codec.ERROR_LATE, "it came too late")
        if command.kind not in (codec_safety.TRIGGER, codec_safety.STIMULATE):
            raise Refusal(codec.ERROR_UNSUPPORTED, "only a stimulus can have a deadline")
        handler, stimulus = self.relay.decode(command.kind, bytes(8) + command.arguments)
        return handler(stimulus, channel)
