"""A host's Bluetooth adapter: a Bumble controller, which the host reaches over a socket."""

import contextlib
import socket

from bumble.core import InvalidPacketError
from bumble.transport.common import PacketParser

from ...links.ble_bumble import SYNC, Sink
from .air import Air
from .stack import new_controller


class Adapter:
    def __init__(self, host: socket.socket, air: Air) -> None:
        host.setblocking(False)
        host.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = host
        self.is_gone = False
        self.open_syncs = 0
        self._outbox = bytearray()
        self._parser = PacketParser(Sink(self._on_packet))
        self.controller = new_controller("host", air)
        self.controller.host = Sink(self._outbox.extend)

    def sync(self) -> None:
        """Ask the host to say when it has dealt with what it was sent."""
        self._outbox += SYNC
        self.open_syncs += 1

    def receive(self) -> None:
        try:
            data = self.socket.recv(1 << 16)
            self._parser.feed_data(data)
        except BlockingIOError:
            return
        except (OSError, InvalidPacketError):
            data = b""
        self.is_gone = not data

    def flush(self) -> None:
        if self._outbox:
            with contextlib.suppress(OSError):  # a host that has gone shows in `receive`
                del self._outbox[: self.socket.send(self._outbox)]

    def _on_packet(self, packet: bytes) -> None:
        if packet == SYNC:
            self.open_syncs -= 1
        else:
            self.controller.on_packet(packet)
