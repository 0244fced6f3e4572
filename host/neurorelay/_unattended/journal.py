"""The experiment's log, in a file and on the console. Neither can hold a recording up."""

import contextlib
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

_KEPT_LINES = 1000
_REPEAT_S = 600.0
_RETRY_S = 5.0
_CLOSING_PATIENCE_S = 2.0


def one_line(text: str) -> str:
    """So that a user's text can neither start a line of its own nor steer a terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


class _Sink:
    """Writes on a thread of its own. Lines that a full disk refuses wait until it has room."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._lines: deque[str] = deque(maxlen=_KEPT_LINES)
        self._news = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="neurorelay log", daemon=True)
        self._thread.start()

    def add(self, line: str) -> None:
        self._lines.append(line)
        self._news.set()

    def close(self) -> None:
        self._closing = True
        self._news.set()
        self._thread.join(_CLOSING_PATIENCE_S)

    def _run(self) -> None:
        closing, text = False, ""
        while not closing:
            self._news.wait(_RETRY_S if text else None)
            self._news.clear()
            closing = self._closing
            with contextlib.suppress(OSError, ValueError):
                while text or self._lines:
                    text = text or self._lines.popleft()
                    self._write(text)
                    text = ""


class Journal:
    """For any thread."""

    def __init__(self, path: Path, written: Callable[[float], str]) -> None:
        self._path, self._written = path, written
        self._sinks = [_Sink(self._append), _Sink(self._show)]
        self._lock = threading.Lock()
        self._noted_s: dict[tuple[str, str], float] = {}

    def say(self, board: str, text: str) -> None:
        line = one_line(f"{self._written(time.time())} {board and board + ': '}{text}")
        for sink in self._sinks:
            sink.add(line + "\n")

    def note(self, board: str, text: str) -> None:
        """For what may recur at every retry: the same words come once in ten minutes."""
        with self._lock:
            now_s = time.monotonic()
            self._noted_s = {key: s for key, s in self._noted_s.items() if now_s - s < _REPEAT_S}
            if (board, text) not in self._noted_s:
                self._noted_s[board, text] = now_s
                self.say(board, text)

    def close(self) -> None:
        for sink in self._sinks:
            sink.close()

    def _append(self, line: str) -> None:
        with self._path.open("a", encoding="utf-8") as file:  # anew, so that it may be rotated
            file.write(line)

    @staticmethod
    def _show(line: str) -> None:
        sys.stderr.write(line)
        sys.stderr.flush()
