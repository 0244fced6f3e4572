"""Sends again what a host missed: first what RAM still holds, then the rest from the card."""

from struct import unpack_from

from . import codec
from .ledger import DATA
from .tap import make_block

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from .core import Relay
    from .hardware import Buffer
    from .run import Run


class Backfill:
    def __init__(self, relay: "Relay", wanted: codec.Backfill) -> None:
        self.request = wanted.request
        self._relay = relay
        self._wanted = wanted
        self._missing_until = wanted.stop_frame  # frames before this were not found in RAM

    def packets(self, buffer: "Buffer") -> "Iterator[Buffer | None]":
        """Yields None where it has found nothing yet, so that the loop can turn."""
        wanted, run = self._wanted, self._relay.run
        identity = (wanted.recording, wanted.run_boot, wanted.run)
        if run and identity == (run.ledger.recording, run.ledger.boot, run.ledger.run):
            self._missing_until = 0
            yield from self._moments(run)
            yield from self._entries(run, buffer)
        wanted.stop_frame = min(wanted.stop_frame, self._missing_until)
        if wanted.first_frame < wanted.stop_frame:
            yield from self._relay.stored_blocks(wanted, buffer)

    def _moments(self, run: "Run") -> "Iterator[Buffer]":
        ledger, wanted = run.ledger, self._wanted
        kept = [ledger.moment(number) for number in range(ledger.oldest_moment(), ledger.moments)]
        for index, packet in enumerate(kept):
            frame = unpack_from(codec.BLOCK_FORMAT, packet, codec.HEADER_BYTES)[6]
            if not index and ledger.moments > len(kept):
                self._missing_until = frame + 1
            if wanted.first_frame <= frame < wanted.stop_frame:
                yield packet

    def _entries(self, run: "Run", buffer: "Buffer") -> "Iterator[Buffer | None]":
        ledger, wanted = run.ledger, self._wanted
        number = 0
        while number < ledger.entries:
            forgotten = number < ledger.oldest_entry()
            number = max(number, ledger.oldest_entry())
            entry = ledger.entry(number)
            kind, _, first, frames = entry[:4]
            number += 1
            if forgotten:
                self._missing_until = max(self._missing_until, first)
            if first >= wanted.stop_frame:
                return
            if first + max(1, frames) > wanted.first_frame and not (
                wanted.events_only and kind == DATA
            ):
                packet = make_block(run, entry, buffer, spare=1 - run.ended)
                if not packet:
                    self._missing_until = max(self._missing_until, first + frames)
                yield packet
