"""Hands the board clock pairs for its card, so that a card alone carries UTC."""

from ._connection import Connection, Feature
from ._session import Pong

_FIRST_PINGS = 4
_HAND_OVER_NS = 10_000_000_000


class Device(Feature):
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._pongs: list[Pong] = []

    def prepare_run(self, recording: int, run: int) -> None:
        self.follow_run()

    def follow_run(self) -> None:
        session = self._connection.session
        self._pongs = [session.status() for _ in range(_FIRST_PINGS)]
        session.act("log_clock", **self._take_best_pair())

    def note_status(self, pong: Pong) -> None:
        self._pongs.append(pong)
        if pong.received_ns - self._pongs[0].received_ns >= _HAND_OVER_NS:
            # No waiting for the answer: if this one is lost, the next does as well.
            session = self._connection.session
            session.ask("log_clock", boot=pong.status.boot, **self._take_best_pair())

    def _take_best_pair(self) -> dict[str, int]:
        best = min(self._pongs, key=lambda pong: pong.received_ns - pong.sent_ns)
        self._pongs = []
        host_ns = {"sent_ns": best.sent_ns, "received_ns": best.received_ns, "utc_ns": best.utc_ns}
        return {"time_us": best.status.time_us, **host_ns}
