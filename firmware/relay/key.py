"""Pairing: the commands that give a board its key and tell how its radio is."""

import json
import os
from binascii import hexlify

from micropython import const

from . import codec, codec_key, service, wire
from .channel import NOTHING_TO_DO
from .checks import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .channel import Channel
    from .core import Relay

_KEY_BYTES = const(32)
_MAX_NAME_BYTES = const(26)  # what an advertisement has room for
_RESTART_DELAY_US = const(200000)  # for the reply to get out


class Service(service.Service):
    decoders = codec_key.COMMANDS

    def __init__(self, relay: "Relay") -> None:
        super().__init__(relay)
        self.handlers = {codec_key.SET_KEY: self._set_key, codec_key.GET_RADIO: self._get_radio}
        self._restart_us: int | None = None

    def prepare_run(self) -> None:
        if self._restart_us is not None:
            raise Refusal(codec.ERROR_WRONG_STATE, "the board is about to restart")

    def turn(self) -> int:
        if self._restart_us is None:
            return NOTHING_TO_DO
        left_us = self._restart_us - self.relay.clock.now_us()
        if left_us <= 0:
            self._radio.restart()  # the ring's size is chosen at boot
        return max(0, left_us)

    def _running(self) -> "Any":
        return self.relay.services.get("radio")

    def _set_key(self, command: codec_key.SetKey, channel: "Channel") -> None:
        relay, radio = self.relay, self.relay.board.radio()
        if channel.link is not relay.board.link:
            raise Refusal(codec.ERROR_UNSUPPORTED, "a key is set only over USB")
        if not radio:
            raise Refusal(codec.ERROR_UNSUPPORTED, "it has no radio; use a Pico W")
        if relay.state() == codec.STATE_CAPTURING:
            raise Refusal(codec.ERROR_WRONG_STATE, "it is capturing; stop the run first")
        try:
            _store(relay.board.storage, _pairing(command) if command.key else "")
        except OSError:
            raise Refusal(codec.ERROR_WRONG_STATE, "its flash cannot be written; flash it again")
        running = self._running()
        if running and running.link:
            running.link.revoke()
        self._radio, self._restart_us = radio, relay.clock.now_us() + _RESTART_DELAY_US

    def _get_radio(self, command: codec_key.GetRadio, channel: "Channel") -> bytearray:
        running = self._running()
        if running:
            refused = running.link.refused if running.link else 0
            body = codec_key.encode_radio(command.request, refused, running.name, running.problem)
        else:
            body = codec_key.encode_radio(command.request, 0, "", "")
        return wire.packet(codec_key.RADIO, body)


def _store(folder: str, text: str) -> None:
    """A power cut leaves the old key or the new."""
    with open(folder + "pairing.part", "w") as file:
        file.write(text)
    os.rename(folder + "pairing.part", folder + "pairing.json")
    if not text:
        os.remove(folder + "pairing.json")


def _pairing(command: codec_key.SetKey) -> str:
    if len(command.key) != _KEY_BYTES or not 0 < len(command.name.encode()) <= _MAX_NAME_BYTES:
        raise Refusal(codec.ERROR_MALFORMED, "a key has 32 bytes, and a name from 1 to 26")
    return json.dumps({"version": 1, "name": command.name, "key": hexlify(command.key).decode()})
