"""A process that answers the window, and the window's end of the line to it."""

import contextlib
import multiprocessing
import os
import queue
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Protocol

from .._errors import NeurorelayError
from .messages import Trouble, Wanted

_IDLE_S = 0.03
_RETRY_S = 1.0
_CLOSING_PATIENCE_S = 3.0
_NICENESS = 5  # a recorder on this computer comes first

Send = Callable[[object], None]


class Job(Protocol):
    """The class of that name in a module of this package, made with a path and a `Send`."""

    def want(self, wanted: Wanted) -> None: ...

    def step(self, interrupted: Callable[[], bool]) -> bool:
        """Do a little. Returns whether there is more to do at once."""

    def close(self) -> None: ...


class Worker:
    """No call waits: threads carry the messages each way."""

    def __init__(self, module: str, path: Path) -> None:
        context = multiprocessing.get_context("spawn")
        self._line, far = context.Pipe()
        self._process = context.Process(target=_serve, args=(module, path, far), daemon=True)
        self._process.start()
        far.close()
        self._heard = threading.Event()
        self._inbox: deque[object] = deque()
        self._outbox: queue.SimpleQueue[Wanted | None] = queue.SimpleQueue()
        for carry in (self._carry_in, self._carry_out):
            threading.Thread(target=carry, daemon=True).start()

    def want(self, wanted: Wanted) -> None:
        self._outbox.put(wanted)

    def first(self) -> object:
        """Only this waits."""
        self._heard.wait()
        return self._inbox.popleft()

    def news(self) -> list[object]:
        return [self._inbox.popleft() for _ in range(len(self._inbox))]

    def close(self, patience_s: float = _CLOSING_PATIENCE_S) -> None:
        self._outbox.put(None)
        self._process.join(patience_s)
        self._process.kill()

    def _carry_in(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                self._inbox.append(self._line.recv())
                self._heard.set()
        self._inbox.append(Trouble("the viewer's reader has stopped; start the viewer again", True))
        self._heard.set()

    def _carry_out(self) -> None:
        with contextlib.suppress(OSError):
            while wanted := self._outbox.get():
                self._line.send(wanted)
            self._line.send(None)


def _serve(module: str, path: Path, line: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the window closes in order
    if hasattr(os, "nice"):
        os.nice(_NICENESS)

    def show(message: object, *_: Any, **__: Any) -> None:
        line.send(Trouble(str(message)))

    warnings.showwarning = show
    with contextlib.suppress(EOFError, ConnectionError):  # the window has gone
        try:
            job: Job = import_module(f".{module}", __package__).Job(path, line.send)
        except NeurorelayError as error:
            return line.send(Trouble(str(error), True))
        with contextlib.closing(job):
            _work(job, line)


def _work(job: Job, line: Connection) -> None:
    busy = True
    while True:
        line.poll(0 if busy else _IDLE_S)
        while line.poll():
            if not (wanted := line.recv()):
                return
            job.want(wanted)
        try:
            busy = job.step(line.poll)
        except NeurorelayError as error:  # as when a share drops out, which may come back
            line.send(Trouble(str(error)))
            time.sleep(_RETRY_S)


def patience_for(
    least_s: float, most_s: float, interrupted: Callable[[], bool]
) -> Callable[[], bool]:
    """True for the least time in any case, so that a window that keeps moving gets answers."""
    began_s = time.monotonic()

    def patience() -> bool:
        spent_s = time.monotonic() - began_s
        return spent_s < least_s or (spent_s < most_s and not interrupted())

    return patience
