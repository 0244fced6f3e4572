"""Numbers and times as the page writes them."""

import math
from datetime import timedelta

from .._html import Html, cell, tag
from ..recording import Recording


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def length(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else "1 s"
    if seconds < 100:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    days, hours = divmod(minutes // 60, 24) if minutes >= 48 * 60 else (0, minutes // 60)
    parts = (days, "d"), (hours, "h"), (minutes % 60, "min"), (rest, "s")
    return " ".join(f"{number} {unit}" for number, unit in parts if number)


def percent(share: float) -> str:
    """Never 0 or 100 unless it is."""
    if math.isnan(share):
        return "–"
    if 0 < share < 1e-5 or 0.9995 <= share < 1:
        return "< 0.001%" if share < 0.5 else "> 99.9%"
    return f"{100 * share:.3g}%"


def number(value: float | str) -> Html:
    """A table's cell."""
    if isinstance(value, float):
        value = "–" if math.isnan(value) else f"{value:,.0f}" if value >= 999 else f"{value:.3g}"
    return cell(f"{value:,}" if isinstance(value, int) else value, "number")


def moment(recording: Recording, sample: int) -> list[Html]:
    """Cells under `moment_head`."""
    seconds = sample / recording.rate_hz
    minutes, ms = divmod(round(seconds * 1000), 60_000)
    cells = [number(f"{minutes // 60}:{minutes % 60:02}:{ms / 1000:06.3f}"), number(sample)]
    if start := recording.start_time:
        cells.insert(1, number(f"{start + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"))
    return cells


def moment_head(recording: Recording) -> list[str]:
    clock = [f"clock ({zone(recording)})"] if recording.start_time else []
    return ["since the start", *clock, "sample"]


def zone(recording: Recording) -> str:
    offset = f"{recording.start_time:%z}"
    return "UTC" if offset == "+0000" else f"UTC{offset[:3]}:{offset[3:5]}"


def note(text: str) -> Html:
    return tag("p", text, class_="note")
