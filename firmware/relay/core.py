"""The loop: read commands, keep the account, send what the link takes. Nothing here waits."""

from micropython import const

from . import codec, wire
from .clock import Clock
from .commands import Commands

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Board

_MAX_REPLIES = const(8)  # more are dropped, and the host asks again
_BLOCKED_REST_US = const(2000)
_MAX_REST_US = const(100000)


class Relay:
    def __init__(self, board: "Board") -> None:
        self._board = board
        self._clock = Clock(board)
        self._parser = wire.CommandParser()
        self._commands = Commands(board, self._clock, self._parser)
        self._inbox = bytearray(256)
        self._replies: list[bytearray] = []
        self._block = bytearray(codec.HEADER_BYTES + codec.MAX_BODY_BYTES + codec.CRC_BYTES)
        self._block_bytes = 0  # of a block that waits behind its events
        # The packet on its way. Another may start only once it is whole.
        self._packet = self._block
        self._sent = self._size = 0

    def serve(self) -> None:
        while True:
            self.turn()

    def turn(self) -> None:
        board = self._board
        commands = self._commands
        self._clock.now_us()
        board.alive(commands.state())
        busy = self._listen()
        busy = commands.moments.watch() or busy
        run = commands.run
        if run and not run.ended:
            run.watch()
        else:
            commands.moments.forget()
        rest_us = self._speak()
        if rest_us and not busy:
            board.idle(min(rest_us, _MAX_REST_US))

    def _speak(self) -> int:
        """Send what the link takes of one packet; return how long there is nothing to send."""
        if self._sent == self._size:
            self._choose_packet()
        if self._sent < self._size:
            count = self._board.link.write(self._packet, self._sent, self._size - self._sent)
            self._sent += count
            if self._sent < self._size:
                return 0 if count else _BLOCKED_REST_US
        run = self._commands.run
        if self._replies or self._block_bytes or (run and run.ledger.has_unsent()):
            return 0
        return run.rest_us() if run and not run.ended else _MAX_REST_US

    def _listen(self) -> bool:
        count = self._board.link.read(self._inbox)
        if not count:
            return False
        for kind, body in self._parser.feed(self._inbox, count):
            reply = self._commands.answer(kind, body)
            if reply and len(self._replies) < _MAX_REPLIES:
                self._replies.append(reply)
        return True

    def _choose_packet(self) -> None:
        """Replies first, then events, so that a loss is told before the block that follows it."""
        run = self._commands.run
        packet = None
        if self._replies:
            packet = self._replies.pop(0)
        elif run:
            packet = run.ledger.next_event()
            if not packet and not self._block_bytes:
                self._block_bytes = run.fill(self._block)
                packet = run.ledger.next_event()
        self._sent = 0
        if packet:
            self._packet, self._size = packet, len(packet)
        else:
            self._packet, self._size = self._block, self._block_bytes
            self._block_bytes = 0
