"""Link, card, disk, battery and losses, each as a few words and a colour."""

import time

import numpy as np

from .axes import duration_text
from .scene import Scene
from .theme import BAD, DIM, GOOD, TEXT, WARNING

_STALE_S = 5.0

Badge = tuple[str, str]


def badges(scene: Scene) -> list[Badge]:
    return [*_recorder(scene), _battery(scene), _losses(scene)]


def _recorder(scene: Scene) -> list[Badge]:
    status, age_s = scene.health
    if ending := scene.extent.ending:
        return [(f"ended: {ending}", DIM if ending in ("duration", "stopped") else WARNING)]
    if not status or age_s > _STALE_S:
        if time.monotonic() - scene.grew_s < _STALE_S:
            return [("growing", GOOD)]
        return [(f"no word from the recorder{f' for {duration_text(age_s)}' * bool(status)}", BAD)]
    link = (f"{status.link} {_size(status.bytes_per_s)}/s", GOOD)
    if status.trouble:
        link = (f"{status.link}: {status.trouble}", BAD)
    card = (f"card {status.card}", BAD) if status.card else ("no card in use", DIM)
    if status.card in ("ready", "logging"):
        card = (f"card {status.card}, {_size(status.card_free_bytes)} free", GOOD)
    if status.card and status.trouble:
        card = (f"{card[0]} when last seen", DIM)
    return [link, card, (f"disk {_size(status.disk_free_bytes)} free", DIM)]


def _battery(scene: Scene) -> Badge:
    """As it stood at the right edge of the view."""
    events = scene.events
    if not len(events.battery_volts):
        return "no battery reading" if scene.has_events else "reading events", DIM
    at = max(0, int(np.searchsorted(events.battery_samples, scene.stop, "right")) - 1)
    at = len(events.battery_volts) - 1 if scene.following else at
    low = events.battery_low and at == len(events.battery_volts) - 1
    return f"battery {events.battery_volts[at]:.2f} V{', low' * low}", BAD if low else TEXT


def _losses(scene: Scene) -> Badge:
    extent = scene.extent
    if not (count := len(extent.gap_starts)):
        return "no gaps", GOOD
    lost_s = int(np.sum(extent.gap_stops - extent.gap_starts)) / scene.about.rate_hz
    return f"{count} gap{'s' * (count > 1)}, {duration_text(lost_s)}", WARNING


def _size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
