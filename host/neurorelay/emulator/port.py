"""The board's serial port, as a loopback socket that takes one host at a time and can misbehave."""

import contextlib
import math
import random
import select
import socket
import time

from .._errors import LinkError

_BUFFER_BYTES = 32 * 1024
_RETURN_S = 4.0


def listen(port: int = 0) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise LinkError(f"cannot listen on port {port} ({error}); choose another") from None


class Port:
    def __init__(self, number: int, seed: int) -> None:
        self._listener = listen(number)
        self._listener.setblocking(False)
        self.number: int = self._listener.getsockname()[1]
        self.stalled_until_s = self.unplugged_until_s = -math.inf
        self._random = random.Random(seed)
        self._host: socket.socket | None = None
        self._parting: socket.socket | None = None
        self._expected_until_s = -math.inf
        self._inbox = bytearray()
        self._outbox = bytearray()
        self._byte_faults: list[tuple[str, int]] = []

    @property
    def connected(self) -> bool:
        return self._host is not None

    @property
    def expects_host(self) -> bool:
        """Whether a host was cut off moments ago, in real time, and is likely on its way back."""
        return time.monotonic() < self._expected_until_s

    @property
    def backed_up(self) -> bool:
        """Whether the host is behind in reading."""
        return bool(self._outbox)

    @property
    def has_input(self) -> bool:
        return bool(self._inbox)

    def spoil(self, kind: str, count: int) -> None:
        """Drop, flip or repeat `count` of the next bytes on their way to the host."""
        self._byte_faults.append((kind, count))

    def unplug(self, until_s: float) -> None:
        """Like USB going away: the host reads what was sent, and then finds the port closed."""
        self.unplugged_until_s = max(self.unplugged_until_s, until_s)
        if self._host:
            # Closing outright could reset the connection, and discard what the host has not read.
            with contextlib.suppress(OSError):
                self._host.shutdown(socket.SHUT_WR)
            if self._parting:
                self._parting.close()
            self._parting, self._host = self._host, None
            self._expected_until_s = time.monotonic() + _RETURN_S
        self._hang_up()

    def read(self, limit: int) -> bytes:
        data = bytes(self._inbox[:limit])
        del self._inbox[:limit]
        return data

    def write(self, data: bytes, now_s: float) -> int:
        if not self._host or self._outbox or now_s < self.stalled_until_s:
            return 0
        self._outbox += self._spoiled(data)
        self._send()
        return len(data)

    def serve(self, now_s: float, timeout_s: float = 0.0) -> None:
        """Move what can be moved; wait that long at most for something to happen."""
        hosts = [self._host] if self._host else []
        listening = hosts if len(self._inbox) < _BUFFER_BYTES else []
        ready, writable, _ = select.select(
            [self._listener, *listening], hosts if self._outbox else [], [], timeout_s
        )
        if writable:
            self._send()
        if self._host and self._host in ready:
            self._receive(self._host)
        elif self._listener in ready:
            self._accept(now_s)

    def close(self) -> None:
        self._hang_up()
        self._listener.close()
        if self._parting:
            self._parting.close()

    def _accept(self, now_s: float) -> None:
        try:
            host, _ = self._listener.accept()
        except OSError:
            return
        if self._host or now_s < self.unplugged_until_s:
            host.close()
            return
        host.setblocking(False)
        host.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        host.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self._host, self._expected_until_s = host, -math.inf

    def _receive(self, host: socket.socket) -> None:
        try:
            data = host.recv(4096)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self._inbox += data
        if not data:
            self._hang_up()

    def _send(self) -> None:
        try:
            if self._host:
                del self._outbox[: self._host.send(self._outbox)]
        except BlockingIOError:
            pass
        except OSError:
            self._hang_up()

    def _hang_up(self) -> None:
        if self._host:
            self._host.close()
        self._host = None
        self._inbox.clear()
        self._outbox.clear()

    def _spoiled(self, data: bytes) -> bytes:
        if not self._byte_faults or not data:
            return data
        kind, count = self._byte_faults.pop(0)
        if count > len(data):
            self._byte_faults.insert(0, (kind, count - len(data)))
        start = self._random.randrange(max(0, len(data) - count) + 1)
        hit = data[start : start + count]
        if kind == "flip":
            changed = bytes(byte ^ 1 << self._random.randrange(8) for byte in hit)
        else:
            changed = hit * 2 if kind == "repeat" else b""
        return data[:start] + changed + data[start + count :]
