"""A table's time and index columns: they are no channels, and time gives the rate."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from neurorelay.signals._trace import Trace, note, uv_per

SECONDS_PER = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "\u03bcs", "usec", "micros", "microseconds"), 1e-6),
    "ns": 1e-9,
    "min": 60.0,
}
_TIME = re.compile(r"t|(elapsed|unix)?[ _]?time[ _]?(stamp)?s?|zeit|temps|tiempo|tempo", re.I)
_INDEX = re.compile(r"(sample|frame|row)s?[ _]?(index|number|no\.?|#)?|index|idx|id|n|i|#", re.I)
_FEWEST_TO_INFER = 4  # rows, for a ramp to be no accident
_JITTER = 0.6  # of a step: more than rounded time stamps show, less than a missing row does


def take_time_columns(traces: list[Trace], lines: list[int]) -> list[Trace]:
    """Return the other traces, with the rate if a time column gives one."""
    channels: list[Trace] = []
    rate_hz = None
    for trace in traces:
        # With no telling name, only a ramp in front of the channels is taken for time or index.
        leads = not channels and trace is not traces[-1] and not uv_per(trace.unit)
        unnamed = not trace.label or trace.label.startswith("Unnamed")
        ramp = leads and len(lines) >= _FEWEST_TO_INFER and _first_uneven(trace.values) is None
        counts = bool(np.all(np.diff(trace.values) == 1))
        if _is_time(trace) or (ramp and unnamed and not counts):
            rate_hz = rate_hz or _rate_hz(trace, lines)
        elif (ramp and unnamed) or (leads and _INDEX.fullmatch(trace.label)):
            even = "" if counts else ", though it does not count up by one"
            note(f"left out, as an index{even}: {trace.label or 'the first column'}")
        else:
            if ramp:
                note(f"{trace.label} is played as a channel; if it is none, name it time or index")
            in_seconds = (trace.unit or "").lower() in SECONDS_PER  # as "EEG_s" seemed to be
            channels.append(replace(trace, unit=None) if in_seconds else trace)
    return [replace(trace, rate_hz=rate_hz) for trace in channels]


def rises_evenly(values: NDArray) -> bool:
    return len(values) >= _FEWEST_TO_INFER and _first_uneven(values.astype(np.float64)) is None


def rate_of_times(name: str, times: NDArray, unit: str | None) -> float | None:
    """The rate that a vector of times gives, or None with a note."""
    times = times.astype(np.float64)
    if (row := _first_uneven(times)) is not None:
        note(f"{name} gives no rate, as its step is uneven at sample {row}")
        return None
    return _rate_hz(Trace(name, times, unit=unit), [])


def _is_time(trace: Trace) -> bool:
    if _TIME.fullmatch(trace.label) and trace.label != "T":
        return not uv_per(trace.unit)
    # "T" and "EEG_s" may be channels, so these must also run forward.
    named = trace.label == "T" or (trace.unit or "").lower() in SECONDS_PER
    return named and not np.any(np.diff(trace.values) < 0)


def _first_uneven(times: NDArray) -> int | None:
    """Return the first row that does not follow its predecessor by the usual step."""
    rows = np.flatnonzero(np.isfinite(times))
    if len(rows) < 2:
        return 0
    steps = np.diff(times[rows]) / np.diff(rows)
    usual = np.median(steps)
    uneven = ~(np.abs(steps - usual) < _JITTER * usual)
    return int(rows[1 + uneven.argmax()]) if uneven.any() else None


def _rate_hz(trace: Trace, lines: list[int]) -> float | None:
    if (row := _first_uneven(trace.values)) is not None:
        note(f"the time column gives no rate, as its step is uneven at line {lines[row]}")
        return None
    rows = np.flatnonzero(np.isfinite(trace.values))
    seconds = (trace.values[rows] - trace.values[rows[0]]) * SECONDS_PER.get(
        (trace.unit or "s").lower(), 1.0
    )
    step, origin = np.polyfit(rows, seconds, 1)
    error = 2 * np.abs(seconds - step * rows - origin).max() / seconds[-1]
    rate_hz = _roundest(1 / step, max(error, 1e-8))
    if trace.unit is None:
        name = trace.label or "the first column"
        if rate_hz < 10:  # far more likely milliseconds, or a count
            note(f"{name} is taken as time, but gives no rate without a unit, as in 'time (ms)'")
            return None
        note(f"{name} is taken as seconds, giving {rate_hz:g} S/s")
    return rate_hz


def _roundest(value: float, relative_error: float) -> float:
    """Undo the rounding of time stamps: return the shortest decimal that they allow."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next((c for c in candidates if abs(c - value) <= relative_error * value), value)


def clock_seconds(cells: list[str]) -> NDArray[np.float64]:
    """Return seconds for clock times. Any date is ignored: only the steps matter."""
    seconds = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if match := re.search(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)", cell.replace(",", ".")):
            seconds[index] = int(match[1] or 0) * 3600 + int(match[2]) * 60 + float(match[3])
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=86_400)
    return seconds
