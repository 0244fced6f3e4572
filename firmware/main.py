"""Starts the relay at power-on."""

import gc
import os
import sys

if sys.platform == "rp2":
    name = "pico_w" if "Pico W" in sys.implementation._machine else "pico"
    is_paired = name == "pico_w" and "pairing.json" in os.listdir("/")
    # First, while the heap still has room for it in one piece.
    ring = [bytearray((48 if is_paired else 68 if name == "pico_w" else 112) * 1024)]
    ring.append(bytearray(16 * 1024))  # which it gives back to the heap to arm beside a card
    if name == "pico_w" and not is_paired:
        ring.append(bytearray(12 * 1024))  # which it gives back to the heap if it uses a card
    # Collect often while loading. Otherwise what stays is strewn among garbage all over the heap,
    # and no room is left in one piece for the buffers or the interpreter's table of names.
    gc.threshold(8192)  # type: ignore[attr-defined]

    from relay.boards.pico import serve

    serve(name, ring, is_paired)
else:
    from relay.boards.emulated import Board

    board = Board()

    from relay.core import Relay

    relay = Relay(board)
    if board.is_paired:
        relay.service("radio")
    relay.serve()
