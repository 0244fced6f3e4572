"""The user's marks. The host stamps and keeps each, so the link neither delays nor loses one."""

import contextlib
import secrets
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from neurorelay_protocol import packets
from neurorelay_protocol.messages import MAX_MARK_BYTES, EventCode

from ._connection import Connection, Feature
from ._errors import BoardError, LinkError, SettingError
from ._runs import Runs
from ._session import Pong
from ._timing import Interval

_PATIENCE_S = 1.0


def _encoded(text: str) -> bytes:
    if not isinstance(text, str):
        raise SettingError(f"a mark is text, not {type(text).__name__}; give str(...) of it")
    if not text or "\0" in text or any("\ud800" <= letter <= "\udfff" for letter in text):
        raise SettingError("a mark cannot be empty or hold a NUL or a lone surrogate; give text")
    if (size := len(data := text.encode())) > MAX_MARK_BYTES:
        raise SettingError(f"a mark of {size} bytes is too long; give {MAX_MARK_BYTES} at most")
    return data


class Marks(Feature):
    """`add` is for any thread, and all else for the recorder's."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._lock = threading.RLock()
        self._runs: Runs | None = None
        self._write: Callable[[bytes], None]
        self._open = False
        self._new: deque[tuple[int, bytes]] = deque()  # the host's steady clock, and the text
        self._unsent: deque[tuple[int, dict[str, Any]]] = deque()  # the boot, and the command

    @contextlib.contextmanager
    def kept(self, runs: Runs, write: Callable[[bytes], None]) -> Iterator[None]:
        """Accept marks meanwhile. However that ends, all that were accepted are written."""
        self._new.clear()
        self._unsent.clear()
        self._runs, self._write, self._open = runs, write, True
        try:
            yield
        finally:
            with self._lock:
                self._open = False
            self.keep(link_is_up=False)

    def add(self, text: str) -> None:
        data = _encoded(text)
        with self._lock:
            if not self._open:
                raise BoardError("nothing is being recorded; make a mark while `record` runs")
            self._new.append((self._connection.clock.steady_ns(), data))

    @property
    def due(self) -> bool:
        """Whether `keep` has any. They wait until a run has its place, and so its description."""
        runs = self._runs
        placed = runs and runs.placed and runs.placed.tally.identity in runs.by_identity
        return bool(self._new and placed)

    def keep(self, link_is_up: bool) -> None:
        """Write the new marks, as the host's own blocks."""
        while self.due:
            assert self._runs
            run, (steady_ns, text) = self._runs.placed, self._new.popleft()
            assert run
            during_ns = steady_ns - round(
                0.5e9 / self._connection.chip.capture.frame_rate_hz
            )  # rounds down
            frame = max(0, run.frames_until(Interval(during_ns, during_ns))[0])
            time_us = max(0, run.boot_clock.board_us(steady_ns))
            event: dict[str, Any] = {"number": secrets.randbits(32), "text": text}
            _, boot, number = run.tally.identity
            self._unsent.append((boot, {"run": number, "frame": frame, "time_us": time_us} | event))
            payload = packets.encode_event(EventCode.MARK, **event)
            self._write(run.tally.own_event(payload, frame, time_us).raw)
        if link_is_up:
            self._send()

    def note_status(self, pong: Pong) -> None:
        self._send()

    def _send(self) -> None:
        """Give the board copies for its card. What does not get through is tried again later."""
        if not self._unsent:
            return
        session = self._connection.session
        with contextlib.suppress(BoardError, LinkError):
            while self._unsent:
                boot, fields = self._unsent[0]
                if boot == session.hello.boot:
                    session.act("log_mark", patience_s=_PATIENCE_S, **fields)
                self._unsent.popleft()
