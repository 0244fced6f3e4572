"""How long disk, card and battery will last, and whether that is long enough."""

import math

import numpy as np

from neurorelay_protocol.packets import MAX_PAYLOAD_BYTES

from .._link_fit import stream_bytes_per_s
from ..chips.base import Chip
from ..recording._tables import Battery

_CLOCK_BYTES_PER_S = 130  # a pair a second, and its copy in the index
_DESCRIPTIONS = 1.01
_CARD_PADDING_BYTES_PER_S = 512 / 0.4  # at most
# A lithium-polymer cell under a light load, roughly. No cell was measured for this.
_CELL_VOLTS = (3.3, 3.6, 3.7, 3.75, 3.8, 3.85, 3.95, 4.1, 4.2)
_CELL_CHARGE = (0.0, 0.05, 0.13, 0.25, 0.4, 0.55, 0.7, 0.88, 1.0)


def disk_bytes_per_s(chip: Chip) -> float:
    """Of the whole stream, which a preview becomes once its card is offloaded."""
    return stream_bytes_per_s(chip, MAX_PAYLOAD_BYTES) * _DESCRIPTIONS + _CLOCK_BYTES_PER_S


def card_bytes_per_s(chip: Chip) -> float:
    return disk_bytes_per_s(chip) + _CARD_PADDING_BYTES_PER_S


def span(seconds: float) -> str:
    for unit, unit_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.1f} {unit}"
    return f"{seconds:.0f} s"


def size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def storage(what: str, free_bytes: float, bytes_per_s: float, needed_s: float) -> str:
    lasts_s = free_bytes / bytes_per_s
    return (
        f"forecast: the {what} has {size(free_bytes)} free, for {span(lasts_s)} of recording at "
        f"{size(bytes_per_s * 3600)} an hour{_verdict(lasts_s, needed_s)}"
    )


def battery(volts: float | None, closing_volts: float, cell: Battery | None, left_s: float) -> str:
    """`left_s` includes pauses, since the board never sleeps."""
    if volts is None and not cell:
        return "forecast: the board measures no battery"
    if not cell:
        remedy = "for its life, give capacity_mah and current_ma under [battery]"
        return f"forecast: the battery is at {volts:.2f} V; {remedy}"
    now, end = np.interp([volts or math.inf, closing_volts], _CELL_VOLTS, _CELL_CHARGE)
    lasts_s = max(0.0, now - end) * cell.capacity_mah / cell.current_ma * 3600
    state = f"at {volts:.2f} V, good" if volts else "not measured; if full, it is good"
    return f"forecast: the battery is {state} for about {span(lasts_s)}{_verdict(lasts_s, left_s)}"


def _verdict(lasts_s: float, needed_s: float) -> str:
    if needed_s == math.inf:
        return ""
    return f"; {'enough' if lasts_s >= needed_s else 'NOT ENOUGH'} for the {span(needed_s)} to come"
