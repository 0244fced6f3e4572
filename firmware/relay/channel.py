"""One link's conversation: commands that take effect once, then replies, live blocks, backfill."""

from micropython import const

from . import codec, wire
from .checks import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from .backfill import Backfill
    from .core import Relay
    from .hardware import Buffer, Link
    from .tap import Tap

_MAX_REPLIES = const(8)  # more are dropped, and the host asks again
_BLOCKED_REST_US = const(2000)
NOTHING_TO_DO = const(1000000)
_NO_REPLY = bytearray()
NO_MEMORY = "the board's memory ran out"


class Channel:
    def __init__(self, relay: "Relay", link: "Link", buffer: "Buffer", inbox: bytearray) -> None:
        self.link = link
        self.parser = wire.CommandParser()
        self.last_request = 0
        self.blocked_rest_us = _BLOCKED_REST_US
        self._relay = relay
        self.own_buffer = buffer
        self._inbox = inbox
        self._last_command = b""
        self._last_reply = _NO_REPLY
        self._start_session()

    def _start_session(self) -> None:
        self._session = self.link.session
        self._replies: list[bytearray] = []
        self.tap: Tap | None = None
        self.backfill: Backfill | None = None
        # Turns each block into what this link sends in its place, or into None.
        self.recode: Callable[[Buffer], Buffer | None] | None = None
        self.buffer = self.own_buffer  # a link that recodes may be lent a larger one
        self._filling: tuple[Backfill, Iterator[Buffer | None]] | None = None
        # The packet on its way. Another may start only once it is whole.
        self._packet: Buffer | None = None
        self._sent = 0
        self._taken = -1  # by the tap, at the last reply

    def listen(self) -> bool:
        """Act on what has come; return whether anything had."""
        count = self.link.read(self._inbox)
        if self.link.session != self._session:
            self._start_session()
        if not count:
            return False
        try:
            for kind, body in self.parser.feed(self._inbox, count):
                reply = self._answer_or_refuse(kind, body)
                if reply and len(self._replies) < _MAX_REPLIES:
                    self._replies.append(reply)
        except MemoryError:  # the command is dropped, and the host sends it again
            self._relay.fault(NO_MEMORY)
        return True

    def speak(self, may_backfill: bool = True, replies_only: bool = False) -> int:
        """Send what the link takes of one packet; return how long there is nothing to send."""
        if not self._packet and (self._replies or not replies_only):
            try:
                self._packet, self._sent = self._choose_packet(may_backfill, replies_only), 0
            except MemoryError:  # the host finds what is missing by its numbers, and asks again
                self._relay.fault(NO_MEMORY)
        if self._packet:
            count = self.link.write(self._packet, self._sent, len(self._packet) - self._sent)
            self._sent += count
            if self._sent < len(self._packet):
                return 0 if count else self.blocked_rest_us
            self._packet = None
        more = self._replies or self.backfill or (self.tap and self.tap.waiting())
        return 0 if more else NOTHING_TO_DO

    def _choose_packet(self, may_backfill: bool, replies_only: bool) -> "Buffer | None":
        if self._replies and (replies_only or not self._owes_block()):
            return self._replies.pop(0)
        packet = self.tap.take(self.buffer) if self.tap else None
        if not packet and self.backfill and may_backfill:
            packet = self._next_backfill(self.backfill)
        return self.recode(packet) if packet and self.recode else packet

    def _owes_block(self) -> bool:
        """One goes between two replies, or a host that keeps asking would starve its stream."""
        tap = self.tap
        if not tap:
            return False
        before, self._taken = self._taken, tap.taken()
        return before == self._taken and tap.waiting() > 0

    def _next_backfill(self, backfill: "Backfill") -> "Buffer | None":
        if not self._filling or self._filling[0] is not backfill:
            self._filling = (backfill, backfill.packets(self.buffer))
        for packet in self._filling[1]:
            return packet
        self.backfill = self._filling = None
        self._replies.append(_done(backfill.request))
        return None

    def _answer(self, kind: int, body: bytes) -> bytearray:
        request = int.from_bytes(body[:4], "little")
        try:
            handler, command = self._relay.decode(kind, body)
        except Refusal as refusal:
            return _error(request, *refusal.args)
        if not hasattr(command, "boot"):  # a query
            return self._act(handler, command)
        if command.boot != self._relay.boot:
            return _error(request, codec.ERROR_WRONG_BOOT, "the board has restarted")
        whole = bytes([kind]) + body
        if whole != self._last_command:
            if not 0 < (request - self.last_request) & 0xFFFFFFFF < 0x80000000:
                return _error(request, codec.ERROR_STALE, "that request number is used")
            self._last_reply = _NO_REPLY  # never another command's, whatever happens next
            self.last_request = request
            self._last_command = whole
            self._last_reply = self._act(handler, command)
        if self._last_reply is _NO_REPLY:
            raise MemoryError  # as it did the first time
        return self._last_reply

    def _act(self, handler: "Callable[..., bytearray | None]", command: "Any") -> bytearray:
        try:
            reply = handler(command, self)
        except Refusal as refusal:
            return _error(command.request, *refusal.args)
        return _done(command.request) if reply is None else reply

    def _answer_or_refuse(self, kind: int, body: bytes) -> bytearray:
        try:
            return self._answer(kind, body)
        except MemoryError:  # caught only here, where what the command took is free again
            self._relay.fault(NO_MEMORY)
            request = int.from_bytes(body[:4], "little")
            return _error(request, codec.ERROR_UNSUPPORTED, NO_MEMORY + "; restart it")


def _done(request: int) -> bytearray:
    return wire.packet(codec.DONE, codec.encode_done(request))


def _error(request: int, code: int, detail: str, step: int = 0, got: bytes = b"") -> bytearray:
    return wire.packet(codec.ERROR, codec.encode_error(request, code, step, got, detail))
