"""Takes each recording from its pieces to its output. One that fails leaves the others alone."""

from collections import deque
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from .job import Drafts, Job
from .workers import Task, Workers


@dataclass
class Outcome:
    recording: Path
    out: Path
    lines: list[str] = field(default_factory=list)
    was_done: bool = False
    error: Exception | None = None


def run(
    outputs: Mapping[Path, Path],
    make_job: Callable[[Path, Path], Job],
    workers: Workers,
    overwrite: bool = False,
    progress: Callable[[float, int], None] = lambda done, total: None,
) -> Generator[Outcome, None, None]:
    """`outputs` is by recording. Outcomes come as they are known. `progress` counts recordings."""
    cohort, waiting = _Cohort(make_job, overwrite), deque(outputs.items())
    try:
        while waiting or cohort.open:
            # A recording is opened only when the workers have run out of other things to do.
            if (cohort.tasks or waiting) and workers.has_room():
                if cohort.tasks:
                    workers.submit(cohort.tasks.popleft())
                else:
                    cohort.begin(*waiting.popleft())
            else:
                cohort.take(*workers.next_result())
            while cohort.outcomes:
                yield cohort.outcomes.popleft()
            progress(len(outputs) - len(waiting) - cohort.unfinished(), len(outputs))
    finally:
        for drafts in cohort.open.values():
            drafts.tidy()


class _Cohort:
    def __init__(self, make_job: Callable[[Path, Path], Job], overwrite: bool) -> None:
        self._make_job, self._overwrite = make_job, overwrite
        self.open: dict[Job, Drafts] = {}
        self.tasks: deque[Task] = deque()
        self.outcomes: deque[Outcome] = deque()

    def unfinished(self) -> float:
        return sum(len(drafts.missing) / len(job.pieces) for job, drafts in self.open.items())

    def begin(self, recording: Path, out: Path) -> None:
        try:
            job = self._make_job(recording, out)
            if job.is_done(self._overwrite):
                self.outcomes.append(Outcome(recording, out, was_done=True))
                return
            drafts = Drafts(job)
            if drafts.missing:
                self.open[job] = drafts
                self.tasks += (Task(job, piece) for piece in sorted(drafts.missing))
            else:
                self.outcomes.append(Outcome(recording, out, drafts.finish()))
        except Exception as error:
            self.outcomes.append(Outcome(recording, out, error=error))

    def take(self, task: Task, result: Callable[[], bytes]) -> None:
        job = task.job
        if not (drafts := self.open.get(job)):
            return  # another of its pieces has failed
        outcome = Outcome(job.recording.path, job.out)
        try:
            drafts.keep(task.piece, result())
            if drafts.missing:
                return
            job.is_done(self._overwrite)  # refuses what has come there in the meantime
            outcome.lines = drafts.finish()
        except Exception as error:
            outcome.error = error
            self.tasks = deque(each for each in self.tasks if each.job is not job)
            drafts.tidy()
        del self.open[job]
        self.outcomes.append(outcome)
