"""Sets the chip up again, by the plan, when it has lost its power during a logged run."""

from .. import codec
from ..checks import Refusal
from . import plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..core import Relay


def revive(relay: "Relay", name: str) -> None:
    try:
        if _run(relay, name, plan.CHECK):  # it knows its id, and nothing else
            relay.moments.add(codec.encode_loss_event(codec.CAUSE_POWER, 0))
            _run(relay, name, codec.SPI)
    except (OSError, Refusal):
        pass  # the plan is gone or malformed, which is no fault of the card's


def _run(relay: "Relay", name: str, wanted: int) -> bool:
    """Carry out the SPI scripts of one kind of record; True if one failed in its second half."""
    for kind, body in plan.records(relay.board, name):
        if kind == wanted:
            handler, command = relay.decode(codec.SPI, body)
            try:
                handler(command, None)
            except Refusal as refusal:
                differs = refusal.args[0] == codec.ERROR_READ_BACK
                return bool(differs and 2 * refusal.args[2] >= len(command.steps))
            relay.pump()
    return False
