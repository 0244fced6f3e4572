"""The job that the traces wait for: envelopes, and how far the recording has got."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._status import Status, read_status
from .envelopes import Envelopes, power_of_two
from .messages import FOLLOWING_LAG, Envelope, Health, Opened, Overview, Wanted
from .source import Chore, Source
from .worker import Send, patience_for

_FIRST_S, _LATER_S = 0.04, 0.2
_OVERVIEW_BINS = 2048
_GROWING_S, _FINISHED_S = 0.05, 2.0


class Job:
    def __init__(self, path: Path, send: Send) -> None:
        self._source, self._send = Source(path), send
        send(Opened(self._source.about(), self._source.extent))
        self._envelopes = Envelopes(self._source)
        self._wanted: Wanted | None = None
        self._told = self._source.version
        self._drawn: Envelope | None = None
        self._drawn_version = 0
        self._overviewed: object = None
        self._status: tuple[Status | None, float] = (None, 0.0)  # and since when
        self._refresh, self._look = Chore(_GROWING_S, 0.25), Chore(0.5, 0.1)
        self._overview = Chore(1.0, 0.1)
        self._catch_up, self._save = Chore(0, 1.0), Chore(30.0, 0.1)

    def want(self, wanted: Wanted) -> None:
        self._wanted = wanted

    def step(self, interrupted: Callable[[], bool]) -> bool:
        self._watch()
        if not self._wanted:
            return False
        if self._draw(self._wanted, interrupted):
            self._send_overview(interrupted)
            return True
        return self._summarise(interrupted)

    def close(self) -> None:
        self._envelopes.pyramid.close()

    def _watch(self) -> None:
        source, wanted = self._source, self._wanted
        pixel_s = (wanted.stop - wanted.start) / wanted.width / source.rate_hz if wanted else 0
        every_s = min(max(pixel_s, _GROWING_S), _FINISHED_S / 2)  # no sooner than could be seen
        self._refresh.every_s = _FINISHED_S if source.extent.ending else every_s
        if self._refresh.due:
            with self._refresh:
                source.refresh()
        if self._told != source.version:
            self._told = source.version
            self._send(source.extent)
        if self._look.due:
            with self._look:
                self._send(self._health())

    def _health(self) -> Health:
        """A file that changes is fresh, whatever the clock of the recorder's computer says."""
        status, now_s = read_status(self._source.recording.path), time.monotonic()
        before, since_s = self._status
        if status and status != before:
            since_s = now_s if before else now_s - max(0.0, time.time() - status.utc_s)
        self._status = status, since_s
        return Health(status, now_s - since_s)

    def _draw(self, wanted: Wanted, interrupted: Callable[[], bool]) -> bool:
        """With a margin, so that a small move needs nothing new. Returns whether anything did."""
        span, samples = wanted.stop - wanted.start, self._source.samples
        step = power_of_two(span / wanted.width)
        start = max(0, samples - span) if wanted.following else wanted.start
        margin = round(span * FOLLOWING_LAG) + 2 * step
        last, version = self._drawn, self._source.version
        again = bool(
            last
            and (last.step, self._drawn_version) == (step, version)
            and last.start <= max(0, start - margin // 2)
            and last.stop >= min(samples, start + span + margin // 2)
        )
        if last and again and last.exact.all():
            return False
        patience = patience_for(_FIRST_S, _LATER_S if again else _FIRST_S, interrupted)
        self._drawn = self._envelopes.of(start - margin, start + span + margin, step, patience)
        self._drawn_version = version
        self._send(self._drawn)
        return True

    def _summarise(self, interrupted: Callable[[], bool]) -> bool:
        """With nothing else to do, build the pyramid. Beside a recorder, for half of the time."""
        pyramid, growing = self._envelopes.pyramid, not self._source.extent.ending
        self._send_overview(interrupted)
        missing = np.flatnonzero(~pyramid.ready)
        if growing:  # its last page would be out of date at once
            missing = missing[missing < len(pyramid.ready) - 1]
        if not len(missing):
            if self._save.due:
                with self._save:
                    pyramid.save()
            return False
        if growing and not self._catch_up.due:
            return False
        with self._catch_up:
            patience = patience_for(0, _FIRST_S, interrupted)
            for page in missing[::-1] if growing else missing:
                pyramid.make(int(page))
                if not patience():
                    break
        return True

    def _send_overview(self, interrupted: Callable[[], bool]) -> None:
        samples, ready = self._source.samples, self._envelopes.pyramid.ready
        state = self._source.version, int(ready.sum())
        if state != self._overviewed and self._overview.due:
            with self._overview:
                step = power_of_two(samples / _OVERVIEW_BINS)
                patience = patience_for(0, _FIRST_S, interrupted)
                envelope = self._envelopes.of(0, samples, step, patience)
                ready = self._envelopes.pyramid.ready[: None if self._source.extent.ending else -1]
                self._send(Overview(envelope, float(ready.mean()) if len(ready) else 1.0))
                self._overviewed = state
