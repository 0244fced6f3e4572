"""Starts a run at boot: the one that a reset cut short, or a new one if the board is set to."""

import os

from .. import codec
from ..checks import Refusal
from . import plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from . import Service

_PLANNED = (codec.SET_CAPTURE, codec.SPI, codec.START)


def start(service: "Service") -> None:
    board = service.relay.board
    if not board.powered:
        return  # the battery is low, and what is unfinished waits for a better one
    try:
        if plan.exists(board, plan.UNFINISHED):
            _resume(service)
        elif plan.exists(board, plan.AUTO):
            recording = int.from_bytes(os.urandom(8), "little") or 1
            limit = _set_up(service, plan.AUTO)
            service.arm(plan.AUTO, recording, 0, 0)
            service.relay.start(recording, 0, limit)
    except (Refusal, OSError, ValueError, MemoryError):
        pass  # no card or no chip: a host finds the board at rest, and is told which when it asks
    if not service.relay.run:
        service.disarm()
        plan.remove(board, plan.UNFINISHED)


def _resume(service: "Service") -> None:
    recording, boot, run, limit, file_bytes, is_auto = plan.unfinished(service.relay.board)
    if limit:
        from .search import Search

        limit -= Search(service.need_volume(), (recording, boot, run)).frames()
        if limit <= 0:
            return
    if run < 0xFFFF:
        name = plan.AUTO if is_auto else plan.RUN
        _set_up(service, name)
        service.arm(name, recording, run + 1, file_bytes, True)
        service.relay.start(recording, run + 1, limit)


def _set_up(service: "Service", name: str) -> int:
    """Carry out the plan's commands up to its `start`, and return that one's frame limit."""
    relay = service.relay
    for kind, body in plan.records(relay.board, name):
        if kind != codec.BLOCK:
            if kind not in _PLANNED and codec.GROUPS.get(kind) != "polled":
                raise ValueError  # others need a host, and would crash the board at every boot
            handler, command = relay.decode(kind, body)
            if kind == codec.START:
                return int(command.frame_limit)
            handler(command, None)
    return 0
