"""Starts the relay at power-on."""

import sys

if sys.platform == "rp2":
    name = "pico_w" if "Pico W" in sys.implementation._machine else "pico"
    # First, while the heap still has room for it in one piece.
    ring = bytearray((96 if name == "pico_w" else 128) * 1024)

    from relay.boards.pico import serve

    serve(name, ring)
else:
    from relay.boards.emulated import Board

    board = Board()

    from relay.core import Relay

    Relay(board).serve()
