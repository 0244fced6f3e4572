"""Gathers the spikes of a span of samples from the frames that carry them."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..chips._spikes import Spikes
from ..chips.base import Chip
from .windows import Fetch

_FETCH_BYTES = 1 << 18


def spike_pieces(chip: Chip, fetch: Fetch, start: int, stop: int) -> Iterator[Spikes]:
    """At least one piece, each of bounded size."""
    step = chip.samples_per_frame * max(1, _FETCH_BYTES // chip.capture.frame_bytes)
    for first in range(start, max(stop, start + 1), step):
        yield spikes_in(chip, fetch, first, min(first + step, stop))


def spikes_in(chip: Chip, fetch: Fetch, start: int, stop: int) -> Spikes:
    """An overflow belongs to the first sample of the frame that tells of it."""
    window = chip.samples_per_frame
    first = start // window - chip.context_frames
    fetched = fetch(first, -(-stop // window) + chip.context_frames)
    frames, numbers = fetched.data[fetched.present], first + np.flatnonzero(fetched.present)
    own = (start <= numbers * window) & (numbers * window < stop)
    overflowed = int(chip.spike_counts(frames[own])[:, 1].sum())
    found = chip.spikes(frames, numbers)
    order = np.lexsort((found.channel_ids, found.times_s))
    samples = found.samples[order]
    return found._take(order[(start <= samples) & (samples < stop)], overflowed)


def spike_totals(pieces: Iterable[Spikes]) -> dict[str, int]:
    totals = {"received": 0, "overflowed": 0}
    for piece in pieces:
        totals["received"] += len(piece)
        totals["overflowed"] += piece.overflowed
    return totals


def spike_line(totals: Mapping[str, int] | None) -> str:
    if totals is None:
        return "`neurorelay verify` counts the spikes of so long a recording"
    return (
        f"{totals['received']} spikes came, and {totals['overflowed']} overflowed the chip's link"
    )
