"""Round numbers and times, as a person would write them."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np

from .messages import About, Clock

_STEPS_S = [
    *(factor * 10.0**power for power in range(-6, 1) for factor in (1, 2, 5)),
    *(10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(86400 * days for days in (1, 2, 7, 14, 28, 91, 364)),
]
_EPOCH = datetime(1970, 1, 1)


def round_below(value: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value) + 1e-9)
    return power * max(factor for factor in (1, 2, 5) if factor * power <= value * (1 + 1e-6))


def time_step(at_least_s: float) -> float:
    return next((step for step in _STEPS_S if step >= at_least_s), _STEPS_S[-1])


def duration_text(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= size * (2 if unit == "d" else 0.9995):
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs" if seconds else "0 s"


def volts_text(uv: float) -> str:
    return f"{uv / 1000:.4g} mV" if abs(uv) >= 1000 else f"{uv:.4g} µV"


class Timebase:
    """Seconds since sample 0, or by the wall clock where the recording was made."""

    def __init__(self, about: About) -> None:
        self.rate_hz = about.rate_hz
        self.has_clock = self.shows_clock = about.start_time is not None
        start = about.start_time or datetime.fromtimestamp(0, UTC)
        self.zone = start.strftime("UTC%z")
        self._offset_s = (start.utcoffset() or timedelta()).total_seconds()
        # Counted from a midnight nearby, or a float would not hold the microseconds.
        self._midnight_s = (start.timestamp() + self._offset_s) // 86400 * 86400
        self.take(Clock(np.zeros(1, np.int64), np.array([start.timestamp()])))

    def switch(self) -> None:
        self.shows_clock = self.has_clock and not self.shows_clock

    def take(self, clock: Clock) -> None:
        self._samples = clock.samples
        local_s = clock.utc_s + (self._offset_s - self._midnight_s)
        self._leads_s = local_s - clock.samples / self.rate_hz

    def seconds(self, sample: float) -> float:
        lead_s = float(np.interp(sample, self._samples, self._leads_s)) if self.shows_clock else 0
        return sample / self.rate_hz + lead_s

    def sample(self, seconds: float) -> float:
        sample = 0.0
        for _ in range(3):
            sample += (seconds - self.seconds(sample)) * self.rate_hz
        return sample

    def text(self, seconds: float, step_s: float, dated: bool = False) -> str:
        """With as many decimals as tell one step from the next."""
        decimals = min(6, max(0, -math.floor(math.log10(step_s) + 1e-9)))
        whole, part = divmod(round(seconds * 10**decimals), 10**decimals)
        fraction = f".{part:0{decimals}}" if decimals else ""
        if not self.shows_clock:
            return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}{fraction}"
        moment = _EPOCH + timedelta(seconds=self._midnight_s + whole)
        if dated:
            return f"{moment:%Y-%m-%d %H:%M:%S}{fraction}"
        if step_s >= 60:
            return f"{moment:%H:%M}" if whole % 86400 else f"{moment:%a %d %b}"
        return f"{moment:%H:%M:%S}{fraction}"

    def ticks(self, start: float, span: float, count: float) -> list[tuple[float, str]]:
        """Up to about `count`, each with its place from 0 to 1."""
        step_s = time_step(span / self.rate_hz / max(1, count))
        first_s, last_s = self.seconds(start), self.seconds(start + span)
        numbers = range(math.ceil(first_s / step_s), math.floor(last_s / step_s) + 1)
        return [
            ((self.sample(n * step_s) - start) / span, self.text(n * step_s, step_s))
            for n in numbers[: 4 * math.ceil(count)]
        ]
