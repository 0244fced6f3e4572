"""Where pieces are worked on: in this process, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from .._extras import require_extra
from .job import Job, Piece, work_on


class Task(NamedTuple):
    job: Job
    piece: Piece


class Workers(Protocol):
    def has_room(self) -> bool: ...

    def submit(self, task: Task) -> None: ...

    def next_result(self) -> tuple[Task, Callable[[], bytes]]:
        """Any submitted task, and a function that gives its result or raises its error."""


class Here:
    def __init__(self) -> None:
        self._tasks: list[Task] = []

    def has_room(self) -> bool:
        return not self._tasks

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def next_result(self) -> tuple[Task, Callable[[], bytes]]:
        job, piece = task = self._tasks.pop()
        return task, lambda: work_on(job.work, job.recording, piece, job.options)


@contextmanager
def workers_at(scheduler: str | None) -> Iterator[Workers]:
    if scheduler is None:
        yield Here()
        return
    require_extra("dask", "--scheduler", "distributed")
    from .cluster import Cluster, connect

    with connect(scheduler) as client:
        yield Cluster(client)
