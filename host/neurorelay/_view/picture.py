"""From the envelopes at hand to pixels. Array work is many times faster here than Qt's lines."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .messages import Envelope, Values

NOTHING, PROVISIONAL, EXACT = range(3)
SHADES = 16
"""A pixel's value is INKS × how many sixteenths of it are covered, plus its ink."""
INKS = 8
GUESS_INK, CHOSEN_INK = 0, INKS - 1
REACH_LANES = 4
"""A trace is cut off this far from its own lane."""
_DOT_PIXELS = 12  # samples that are further apart are marked


class Columns(NamedTuple):
    """Microvolts as (pixels, channels), and how far each column of pixels can be trusted."""

    low: Values
    high: Values
    state: NDArray[np.int8]
    dots: NDArray[np.intp]


def columns(
    envelopes: Iterable[Envelope], start: float, span: float, width: int, picked: list[int]
) -> Columns:
    """Give the newest first. One that is too coarse for this zoom counts as provisional."""
    pitch = span / width
    edges = (np.floor(start / pitch) + np.arange(width + 1)) * pitch
    low, high = np.full((2, width, len(picked)), np.nan, np.float32)
    state, blur = np.zeros(width, np.int8), np.full(width, np.inf)
    for envelope in envelopes:
        is_sharp = envelope.step == 1 or envelope.step <= 2 * pitch
        a, b = np.searchsorted(edges[:-1], [envelope.start, envelope.stop])
        if a >= b or (state[a:b] == EXACT).all():
            continue
        new_low, new_high, exact = _resampled(envelope, edges[a : b + 1], picked)
        new_state = np.where(exact & is_sharp, EXACT, PROVISIONAL)
        new_blur = np.where(exact, envelope.step, np.finfo(np.float64).max)
        better = (new_state > state[a:b]) | ((state[a:b] < EXACT) & (new_blur < blur[a:b]))
        at = a + np.flatnonzero(better)
        low[at], high[at] = new_low[better], new_high[better]
        state[at], blur[at] = new_state[better], new_blur[better]
    dots = np.flatnonzero(np.diff(np.ceil(edges)) * (pitch * _DOT_PIXELS < 1))
    return Columns(low, high, state, dots)


def _resampled(
    envelope: Envelope, edges: NDArray[np.float64], picked: list[int]
) -> tuple[Values, Values, NDArray[np.bool_]]:
    places, last = (edges - envelope.start) / envelope.step, len(envelope.exact) - 1
    bins = np.minimum(places.astype(np.intp), last)
    if envelope.step == 1 and edges[1] - edges[0] < 1:  # straight lines between samples
        before, after = envelope.low[bins][:, picked], envelope.low[np.minimum(bins + 1, last)]
        after = np.where(np.isnan(after[:, picked]), before, after[:, picked])
        values = before + (after - before) * (places - bins).astype(np.float32)[:, None]
        ends = values[:-1], values[1:], before[1:]  # a sample within the pixel is its peak
        passed = (bins[1:] > bins[:-1])[:, None]
        inner = np.where(passed, ends[2], ends[0])
        low, high = np.fmin(np.fmin(*ends[:2]), inner), np.fmax(np.fmax(*ends[:2]), inner)
        return low, high, envelope.exact[bins[:-1]]
    firsts = bins[:-1]
    lasts = np.maximum(firsts, np.minimum(places[1:].astype(np.intp) - 1, last))
    low, high, exact = envelope.low[firsts], envelope.high[firsts], envelope.exact[firsts]
    if (most := int((lasts - firsts).max())) > 4:
        stop = lasts[-1] + 1
        low = np.fmin.reduceat(envelope.low[:stop], firsts)
        high = np.fmax.reduceat(envelope.high[:stop], firsts)
        exact = np.logical_and.reduceat(envelope.exact[:stop], firsts)
    for offset in range(1, most + 1) if most <= 4 else ():  # the usual case, and faster so
        at = np.minimum(firsts + offset, lasts)
        low, high = np.fmin(low, envelope.low[at]), np.fmax(high, envelope.high[at])
        exact = exact & envelope.exact[at]
    low, high = low[:, picked], high[:, picked]
    # Each column reaches to its neighbour, so that a steep line has no holes.
    low[1:], high[1:] = (
        np.where(high[:-1] < low[1:], high[:-1], low[1:]),
        np.where(low[:-1] > high[1:], low[:-1], high[1:]),
    )
    return low, high, exact


def raster(
    shown: Columns,
    centres_uv: Values,
    lane_uv: float,
    height: int,
    inks: list[int],
    line: float = 1,
) -> NDArray[np.uint8]:
    """The channels in equal lanes, top down, as smooth lines of that width."""
    width, count = shown.low.shape
    lane = height / count
    middles = ((np.arange(count, dtype=np.float32) + 0.5) * lane)[:, None]
    reach = max(REACH_LANES * lane, 2.0)
    pads = np.full(width, line / 2, np.float32)
    for offset in (-1, 0, 1):
        pads[np.clip(shown.dots + offset, 0, width - 1)] = 2 * line

    def rows(uv: Values, pad: Values, missing: int) -> NDArray[np.int32]:
        away = (centres_uv - uv).T * np.float32(lane / lane_uv)
        y = np.clip(np.clip(away, -reach, reach) + middles + pad, 0, height) * SHADES
        return np.where(np.isnan(y), missing, y).astype(np.int32, order="C")

    tops, bottoms = rows(shown.high, -pads, height * SHADES), rows(shown.low, pads, 0)
    firsts, stops = tops.min(axis=1) // SHADES, -(-bottoms.max(axis=1) // SHADES)
    image = np.zeros((height, -(-width // 4) * 4), np.uint8)  # Qt wants whole words a row
    trusted = (shown.state == EXACT).astype(np.uint8)
    small = np.int16 if height * SHADES < 1 << 15 else np.int32
    tops, bottoms = tops.astype(small), bottoms.astype(small)
    none, full = np.zeros(width, small), np.full(width, SHADES, small)
    for n, ink in enumerate(inks):
        y = (SHADES * np.arange(firsts[n], stops[n], dtype=small))[:, None]
        cover = np.minimum(bottoms[n] - y, full)
        cover -= np.maximum(tops[n] - y, none)
        pixels = np.maximum(cover, none, out=cover).astype(np.uint8)
        pixels *= INKS
        pixels += trusted * np.uint8(ink)
        band = image[firsts[n] : stops[n], :width]
        np.maximum(band, pixels, out=band)
    return image
