"""Detects while recording: a thread reads back what the recorder has written.

So the detector sees what a later reader will see, and cannot delay or spoil a sample.
"""

import contextlib
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator

from neurorelay_protocol.messages import EventCode
from neurorelay_protocol.packets import encode_event

from .._errors import NeurorelayWarning, RecordingError
from .._runs import Runs
from ..analysis.seizures import Detection
from ..chips.base import Chip
from ..recording import Event, LogWriter, Recording
from .afterwards import SEIZURE, as_event, pieces
from .model import seizure_detector

_POLL_S = 0.2
_REFRESH_SHARE = 0.1  # of the time, at most: a refresh costs more as a recording grows
_CLOSING_PATIENCE_S = 30.0
_REMEDY = "the recording is unharmed: run neurorelay.detect_seizures on it afterwards"


class LiveDetection:
    """`running` and `keep` are for the recorder's thread, which alone writes."""

    def __init__(self, chip: Chip, tell: Callable[[Event], None] | None) -> None:
        self._detector = seizure_detector(chip)
        self._tell = tell
        self._found: deque[Detection] = deque()
        self._closing = threading.Event()
        self._settled = 0
        self._read = 0
        self._earlier: set[Event] = set()
        self._runs: Runs
        self._writer: LogWriter

    @contextlib.contextmanager
    def running(self, runs: Runs, writer: LogWriter) -> Iterator[None]:
        self._runs, self._writer = runs, writer
        thread = threading.Thread(target=self._guarded, name="seizure detector", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._settled = runs.placed.end if runs.placed and writer.descriptions else 0
            self._closing.set()
            thread.join(_CLOSING_PATIENCE_S)
            with contextlib.suppress(RecordingError):  # the recorder reports a disk's failure
                self._write_found()
        if thread.is_alive():
            _warn(f"the seizure detector did not reach the end; {_REMEDY}")

    def keep(self) -> None:
        """Call this when all that has arrived is written."""
        runs = self._runs
        if runs.placed and self._writer.descriptions:
            # Frames that the board may yet send again are not a gap, so the detector waits there.
            holes = (
                run.first_sample + start
                for run in runs.by_identity.values()
                for start, _ in run.tally.wanted_frames
            )
            self._settled = next(holes, runs.placed.end)
        self._write_found()

    def _write_found(self) -> None:
        while self._found:
            start, stop = self._found.popleft()
            placed = [run for run in self._runs.by_identity.values() if run.frame_clock]
            run = next(run for run in reversed(placed) if run.first_sample <= start)
            length = stop - start if stop else 0
            payload = encode_event(EventCode.DETECTION, length=length, text=SEIZURE.encode())
            self._writer.append(run.tally.own_event(payload, start - run.first_sample, 0).raw)

    def _guarded(self) -> None:
        try:
            self._follow()
        except Exception as error:
            _warn(f"the seizure detector has stopped ({error!r}); {_REMEDY}")

    def _follow(self) -> None:
        recording, rest_s, closing = None, _POLL_S, False
        while not closing:
            closing = self._closing.wait(rest_s)
            if (settled := self._settled) <= self._read:
                continue
            began_s = time.thread_time()
            if recording:
                recording.refresh()
            else:
                recording = Recording(self._writer.folder)
                self._earlier = set(recording.events)  # a resumed recording's are not news
            rest_s = max(_POLL_S, (time.thread_time() - began_s) / _REFRESH_SHARE)
            for sums, present in pieces(recording, self._read, settled):
                self._read += len(sums)
                self._report(self._detector.feed(sums, present))
        self._report(self._detector.finish())

    def _report(self, news: list[Detection]) -> None:
        for detection in news:
            event = as_event(detection)
            if any(
                (old.sample, old.kind) == (event.sample, event.kind)
                and (old.stop or 0) >= (event.stop or 0)
                for old in self._earlier
            ):
                continue
            self._found.append(detection)
            try:
                if self._tell:
                    self._tell(event)
            except Exception as error:
                _warn(f"on_detection raised {error!r}; detection goes on")


def _warn(message: str) -> None:
    with contextlib.suppress(NeurorelayWarning):  # even where warnings are errors
        warnings.warn(message, NeurorelayWarning, stacklevel=2)
