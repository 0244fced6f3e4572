"""The plain board's card slot. The other end is `firmware/relay/boards/emulated_card.py`."""

import time

from ..world import World

_WRITE, _EXCHANGE, _READ, _SELECT, _CLOCK, _PAUSE = range(6)


def answer(world: World, call: int, number: int, sent: bytes) -> bytes:
    card = world.card
    if call == _PAUSE:
        _pause(world, number * 1e-6)
    elif call == _SELECT and card:
        card.select(not number)
    elif call == _CLOCK and card:
        card.clock_hz = number
    elif call in (_WRITE, _EXCHANGE, _READ):
        if call == _READ:
            sent = bytes([number & 0xFF]) * (number >> 8)
        received = card.exchange(sent, world.clock.now_s) if card else b"\xff" * len(sent)
        return b"" if call == _WRITE else received
    return b""


def _pause(world: World, duration_s: float) -> None:
    """Unlike an idle board's rest, this is not cut short by a command that waits."""
    is_called = world.port.has_input or (world.radio and world.radio.has_interrupt)
    if not is_called and world.probe:
        world.wait(duration_s)
    elif world.clock.can_leap:
        world.clock.leap(duration_s)
    else:
        time.sleep(duration_s)
