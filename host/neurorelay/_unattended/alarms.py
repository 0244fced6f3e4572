"""Which alarms stand. Each change goes to the log, the recordings and the user's command."""

import threading
from collections import deque
from collections.abc import Iterable

from .command import Command, Notice
from .journal import Journal

_KEPT_EVENTS = 256


class Standing:
    """For any thread. Nothing here waits for a disk or a command."""

    def __init__(self, journal: Journal, command: Command | None, left: Iterable[Notice]) -> None:
        """`left` stood when an earlier recorder ended, and are to be raised anew or cleared."""
        self._journal, self._command = journal, command
        self._lock = threading.Lock()
        self._left = {notice[:2]: notice for notice in left}
        self._raised: dict[tuple[str, str], Notice] = {}
        self._events: dict[str, deque[Notice]] = {}
        for notice in self._left.values():
            if command:
                command.recall(notice)

    def notices(self) -> list[Notice]:
        with self._lock:
            return sorted((self._left | self._raised).values())

    def events(self, board: str) -> deque[Notice]:
        """What a board's recording is to keep from now on, after the alarms that stand already."""
        with self._lock:
            standing = (each for each in self._raised.values() if each.board in ("", board))
            self._events[board] = deque(standing, _KEPT_EVENTS)
            return self._events[board]

    def raise_(self, board: str, alarm: str, text: str, is_worse: bool = False) -> None:
        """One that stands is raised again only where it `is_worse`."""
        with self._lock:
            if is_worse or (board, alarm) not in self._raised:
                self._left.pop((board, alarm), None)
                self._raised[board, alarm] = notice = Notice(board, alarm, True, text)
                self._announce(notice)

    def clear(self, board: str, alarm: str, text: str) -> None:
        with self._lock:
            if self._raised.pop((board, alarm), None) or self._left.pop((board, alarm), None):
                self._announce(Notice(board, alarm, False, text))

    def _announce(self, notice: Notice) -> None:
        self._journal.say(notice.board, notice.line)
        for board, events in self._events.items():
            if notice.board in ("", board):
                events.append(notice)
        if self._command:
            self._command.tell(notice)
