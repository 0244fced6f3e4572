"""Asks the board, one request at a time, for what the link has lost."""

from collections.abc import Iterable
from dataclasses import dataclass

from ._session import Session
from ._tally import Tally, Want

_FRUITLESS_TRIES = 2  # the answer may itself be damaged
_PATIENCE_S = 5.0


@dataclass
class _Request:
    number: int
    tally: Tally
    want: Want
    quiet_s: float = 0.0
    fruitful: bool = False


class Backfill:
    def __init__(self) -> None:
        self._request: _Request | None = None
        self._last: tuple[Tally, Want] | None = None
        self._fruitless = 0

    def ask(self, session: Session, tallies: Iterable[Tally]) -> None:
        if self._request and self._request.quiet_s < _PATIENCE_S:
            return
        self._request = None
        for tally in tallies:
            if want := tally.want():
                recording, boot, run = tally.identity
                number = session.ask(
                    "backfill", recording=recording, run_boot=boot, run=run, **want._asdict()
                )
                self._request = _Request(number, tally, want)
                return

    def waited(self, seconds: float) -> None:
        """Count time in which the board could have answered, in case the request was lost."""
        if self._request:
            self._request.quiet_s += seconds

    def note_arrival(self) -> None:
        """Something that was wanted has come."""
        if self._request:
            self._request.quiet_s, self._request.fruitful = 0.0, True

    def note_done(self, number: int) -> None:
        request = self._request
        if not request or request.number != number:
            return
        self._request = None
        repeated = self._last == (request.tally, request.want)
        self._last = (request.tally, request.want)
        self._fruitless = 0 if request.fruitful else 1 + self._fruitless * repeated
        if self._fruitless >= _FRUITLESS_TRIES:
            request.tally.give_up(request.want)

    def forget(self) -> None:
        """The link has closed, and the request with it."""
        self._request = None
