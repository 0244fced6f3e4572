"""A part of the firmware that is loaded only when it is used, since RAM is short."""

from .channel import NOTHING_TO_DO

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from . import codec
    from .core import Handlers, Relay
    from .hardware import Buffer


class Service:
    """The module `relay.<group>` has a subclass named `Service` for that group's commands."""

    decoders: "dict[int, Any]"  # its codec's COMMANDS

    def __init__(self, relay: "Relay") -> None:
        self.relay = relay
        self.handlers: Handlers = {}

    def prepare_run(self) -> None:
        """A run is about to start. Now is the time for `relay.borrow`, or a Refusal."""

    def begin_run(self) -> None:
        """`relay.run` has started."""

    def turn(self) -> int:
        """Do a little work; return how many microseconds there is nothing to do."""
        return NOTHING_TO_DO

    def holds_run(self) -> bool:
        """Whether it has yet to finish with the last run, so that no other may start."""
        return False

    def stored_blocks(
        self, wanted: "codec.Backfill", buffer: "Buffer"
    ) -> "Iterable[Buffer | None]":
        """Those of these blocks that it has stored, with None between them where it needs time."""
        return ()
