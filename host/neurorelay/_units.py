"""Durations and channels as people write them."""

import math
import re
from datetime import timedelta

from ._errors import SettingError

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_PART = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(us|ms|sec|min|s|m|h|d)\s*"
_LONGEST_S = 10 * 365 * 86400

Duration = float | str | timedelta


def seconds(duration: Duration, what: str = "duration") -> float:
    """From a number of seconds, or text such as `500ms`, `10s` or `1h30m`."""
    value = duration.total_seconds() if isinstance(duration, timedelta) else _parse(str(duration))
    if not 0 <= value <= _LONGEST_S:
        raise SettingError(f"'{duration}' is no {what}; write it like 500ms, 10s, 5m, 1h30m or 2d")
    return value


def _parse(text: str) -> float:
    text = text.strip().lower()
    if re.fullmatch(f"(?:{_PART})+", text):
        return sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, text))
    try:
        return float(text)
    except ValueError:
        return math.nan


def written_channels(channels: list[int]) -> str:
    """Like 0-3,8."""
    firsts = [channel for channel in channels if channel - 1 not in channels]
    lasts = [channel for channel in channels if channel + 1 not in channels]
    return ",".join(f"{a}-{b}" if a < b else f"{a}" for a, b in zip(firsts, lasts, strict=True))
