"""Starts the radio of a board that has a key. Whatever goes wrong here, USB goes on working."""

import gc
import json
from binascii import unhexlify

from micropython import const

from . import codec, service
from .channel import NOTHING_TO_DO
from .radio_gatt import Gatt
from .radio_link import RadioLink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .core import Relay

_MAX_PAYLOAD_BYTES = const(2048)
_KEY_BYTES = const(32)


class Service(service.Service):
    def __init__(self, relay: "Relay") -> None:
        super().__init__(relay)
        self.name = self.problem = ""
        self.link: RadioLink | None = None
        self._session, self._is_short = 0, False
        try:
            self._start()
        except Exception as error:
            self.problem = str(error) or type(error).__name__
        gc.collect()

    def turn(self) -> int:
        link = self.link
        if not link or self._gatt.central is None:
            return NOTHING_TO_DO
        if self._least_free_bytes and link.session != self._session:
            self._session = link.session
            gc.collect()
            self._is_short = gc.mem_free() < self._least_free_bytes  # type: ignore[attr-defined]
        # A slow link can be filled in from the card. With none, the restart costs fewer samples.
        link.is_sparing = self._is_short and bool(self.relay.stored_tap)
        return self._rest_us

    def _start(self) -> None:
        relay, radio = self.relay, self.relay.board.radio()
        assert radio
        self.name, key = _load(relay.board.storage + "pairing.json")
        buffer = bytearray(codec.PAYLOAD_OFFSET + _MAX_PAYLOAD_BYTES + codec.CRC_BYTES)
        self._gatt = Gatt(radio.bluetooth(), self.name)
        link = RadioLink(self._gatt, key, relay.board.ticks_us)
        relay.add_link(link, buffer)
        relay.channels[-1].blocked_rest_us = self._rest_us = radio.rest_us
        # Only a stack that never frees what was queued when a connection ended has this.
        self._least_free_bytes: int = getattr(radio, "least_free_bytes", 0)
        self.link = link


def _load(path: str) -> "tuple[str, bytes]":
    try:
        with open(path) as file:
            pairing = json.load(file)
        key = unhexlify(pairing["key"])
        if pairing["version"] == 1 and len(key) == _KEY_BYTES:
            return pairing["name"], key
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError("its stored key is unreadable")
