"""When to record. It is a function of the schedule and its start alone, so a restart keeps it."""

import itertools
import math
from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta
from typing import NamedTuple

from .._errors import SettingError
from .._units import seconds
from ..recording._tables import Schedule, daily_minutes

NAME_FORMAT = "%Y-%m-%dT%H%M%SZ"


class Period(NamedTuple):
    """One recording's, in seconds of UTC."""

    start_s: float
    stop_s: float
    name: str
    """Of its folder. Empty where it is the only one."""


class Timetable:
    def __init__(self, schedule: Schedule, duration: str | None, began_s: float) -> None:
        """`began_s` is when the experiment was first run."""
        if duration is not None and schedule.stop:
            raise SettingError("there is both a duration and a schedule's stop; leave one out")
        if duration is not None and not seconds(duration):
            raise SettingError(f"a duration of {duration} holds no sample; give a longer one")
        self._schedule = schedule
        self.repeats = bool(schedule.daily or schedule.every)
        self.start_s = schedule.utc_s(schedule.start) if schedule.start else began_s
        self.stop_s = self.start_s + seconds(duration) if duration else math.inf
        if schedule.stop:
            self.stop_s = schedule.utc_s(schedule.stop)

    def periods(self, now_s: float) -> Iterator[Period]:
        """Those that are not over by then, in order."""
        for start_s, stop_s in self._unclipped(max(now_s, self.start_s)):
            start_s, stop_s = max(start_s, self.start_s), min(stop_s, self.stop_s)
            if start_s >= self.stop_s:
                return
            if stop_s > max(start_s, now_s):
                name = datetime.fromtimestamp(start_s, UTC).strftime(NAME_FORMAT)
                yield Period(start_s, stop_s, name * self.repeats)

    def recording_s(self, now_s: float, at_most_s: float = math.inf) -> float:
        """How much is still to be recorded."""
        if self.stop_s == math.inf:
            return at_most_s
        total_s = 0.0
        for period in self.periods(now_s):
            total_s += period.stop_s - max(period.start_s, now_s)
            if total_s >= at_most_s:
                return at_most_s
        return total_s

    def written(self, utc_s: float) -> str:
        local = datetime.fromtimestamp(utc_s, UTC).astimezone(self._schedule.zone)
        return local.isoformat(" ", "seconds")

    def _unclipped(self, now_s: float) -> Iterator[tuple[float, float]]:
        schedule = self._schedule
        if schedule.daily:
            yield from self._daily(now_s)
        elif schedule.every:
            every_s, length_s = seconds(schedule.every), seconds(schedule.length or schedule.every)
            for number in itertools.count(int((now_s - self.start_s) // every_s)):
                yield (start_s := self.start_s + number * every_s), start_s + length_s
        else:
            yield self.start_s, self.stop_s

    def _daily(self, now_s: float) -> Iterator[tuple[float, float]]:
        """By the clock on the wall, so a night is an hour longer or shorter twice a year."""
        schedule, end_s = self._schedule, -math.inf
        today = datetime.combine(datetime.fromtimestamp(now_s, schedule.zone), time())
        periods = sorted(map(daily_minutes, schedule.daily))
        for day in itertools.count(-2):
            for minutes in periods:
                start_s, stop_s = (schedule.utc_s(today + timedelta(day, 60 * m)) for m in minutes)
                yield max(start_s, end_s), stop_s  # a skipped hour may make two overlap
                end_s = max(end_s, stop_s)
