"""Starts the relay."""

from relay.boards.emulated import Board

board = Board()  # first, while the heap still has room for the ring in one piece

from relay.core import Relay  # noqa: E402

Relay(board).serve()
