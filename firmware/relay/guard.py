"""What holds for a stimulator even while the safety service is not loaded."""

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from . import codec
    from .core import Relay

CLOCK_HZ = const(1000000)
STOP_SCRIPT = b"\xc1\x00\x00\x00\x0f"
_MAX_CLOCK_HZ = const(4000000)


def find_stimulator(relay: "Relay") -> bool:
    """Ask for its signature, and stop one that answers. A chip that has answered stays guarded."""
    board = relay.board
    found = board.transfer(CLOCK_HZ, 0, b"\x40\x00\x00\x00\x00", 0)[1:] == b"\x57\x14\xb4\x01"
    if found:
        board.transfer(CLOCK_HZ, 0, STOP_SCRIPT, 0)
    if board.powered or found:
        relay.has_stimulator = relay.has_stimulator or found
    return found


def check_raw(relay: "Relay", command: "codec.Spi") -> None:
    """Beside a stimulator, pass only what it cannot take for a write to 0x40-0x7F."""
    for step in command.steps:
        send = step.send
        writes = len(send) >= 5 and send[0] >= 0xC0
        if writes or len(send) != 5 or command.mode or command.clock_hz > _MAX_CLOCK_HZ:
            # Other chips are not asked again for what could do no harm: it may upset them.
            if relay.has_stimulator is None or (writes and not relay.has_stimulator):
                find_stimulator(relay)
            if relay.has_stimulator:
                reason = "that SPI transfer could reach the stimulators; use `stimulate`"
                raise relay.service("safety").refusal(reason)  # type: ignore[attr-defined]
