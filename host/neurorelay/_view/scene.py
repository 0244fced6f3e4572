"""What is on view and what is known of it, and every way to change that. It needs no Qt."""

import re
import time
from collections import deque

import numpy as np

from .._errors import SettingError
from .._units import seconds
from .axes import Timebase, round_below
from .messages import (
    FOLLOWING_LAG,
    About,
    Clock,
    Envelope,
    Events,
    Extent,
    Health,
    Overview,
    Spectra,
    SpikesFound,
    Values,
    Wanted,
)
from .picture import EXACT, Columns, columns

_FIRST_SPAN_S, _LEAST_SPAN_S = 5.0, 1e-3
_EASING_S = 0.25
_KEPT_ENVELOPES = 4
_LANE_RANGE_UV = (0.1, 1e6)
_NONE = np.empty(0, np.int64)


class Scene:
    def __init__(self, about: About, extent: Extent) -> None:
        self.about, self.extent = about, extent
        self.timebase = Timebase(about)
        self.start, self.span = 0.0, max(2.0, _FIRST_SPAN_S * about.rate_hz)
        self.following = extent.ending is None
        if not self.following:
            self.span = max(min(self.span, extent.samples), 2)
        self.chosen = list(range(len(about.channel_ids)))
        self.column = 0
        """The one that spectra and spikes are of."""
        self.alone = False
        self.lane_uv: float | None = None
        """None until there is a picture to fit it to."""
        self.centres_uv: Values = np.zeros(len(about.channel_ids), np.float32)
        self.events = Events({}, [], _NONE, np.empty(0, np.float32), False)
        self.health = Health(None, 0.0)
        self.has_events = False
        """Whether they have been read yet."""
        self.overview: Overview | None = None
        self.spectra: Spectra | None = None
        self.spikes: SpikesFound | None = None
        self.grew_s = -np.inf
        self._envelopes: deque[Envelope] = deque(maxlen=_KEPT_ENVELOPES)
        self._drawn_end = extent.samples
        self._fitted_uv: float | None = None  # None once the user has chosen the scale
        self._scale_is_guess = False

    @property
    def stop(self) -> float:
        return self.start + self.span

    @property
    def end(self) -> int:
        """Of the samples. In following, of those that have been drawn."""
        return self._drawn_end if self.following else self.extent.samples

    @property
    def shown(self) -> list[int]:
        return [self.column] if self.alone else self.chosen

    def wanted(self, width: int) -> Wanted:
        start = 0 if self.following else int(self.start)
        return Wanted(start, start + int(self.span) + 1, width, self.column, self.following)

    def take(self, message: object) -> None:
        match message:
            case Envelope():
                self._envelopes.appendleft(message)
                self._drawn_end = max(self._drawn_end, message.stop)
            case Extent():
                if message.samples > self.extent.samples:
                    self.grew_s = time.monotonic()
                self.extent = message
            case Clock():
                self.timebase.take(message)
            case Events():
                self.events, self.has_events = message, True
            case Health():
                self.health = message
            case Overview():
                self.overview = message
            case Spectra():
                self.spectra = message
            case SpikesFound():
                self.spikes = message

    def advance(self, elapsed_s: float) -> bool:
        """Samples come in blocks, and the view glides after them. Returns whether it moved."""
        if not self.following:
            return False
        goal, before = max(0.0, self.end - self.span), self.start
        behind = np.clip(goal - self.start, 0, FOLLOWING_LAG * self.span)
        behind *= max(0.0, 1 - elapsed_s / _EASING_S)
        self.start = max(0.0, goal - (behind if behind > self.span / 4000 else 0))
        return self.start != before

    def columns(self, width: int) -> Columns:
        """This also fits the scale if that is due, and keeps each trace near its lane."""
        at_hand = [*self._envelopes, *([self.overview.envelope] if self.overview else [])]
        shown = columns(at_hand, self.start, self.span, width, self.shown)
        known = np.flatnonzero(~np.isnan(shown.low[:, 0]))
        exact = known[shown.state[known] == EXACT]
        if len(some := exact if len(exact) else known):
            is_guess = 2 * len(exact) < len(known)
            refit = self.lane_uv is None or (self._scale_is_guess and not is_guess)
            if refit:
                self._fit(shown.high[some].max(axis=0) - shown.low[some].min(axis=0))
                self._scale_is_guess = is_guess
            some = some[:: max(1, len(some) // 64)]
            low_uv, high_uv = shown.low[some], shown.high[some]
            self._keep_apart(float(np.median(high_uv - low_uv)))
            self._centre(np.median(low_uv + high_uv, axis=0) / 2, refit)
        return shown

    def _fit(self, ranges_uv: Values) -> None:
        """Many traces may reach into each other's lanes. A few have no neighbours to reach into."""
        typical_uv = np.median(ranges_uv[ranges_uv > 0]) if (ranges_uv > 0).any() else 100.0
        room = 1.3 if len(ranges_uv) <= 8 else 0.8
        self.lane_uv = self._fitted_uv = float(np.clip(typical_uv * room, *_LANE_RANGE_UV))

    def _keep_apart(self, thickness_uv: float) -> None:
        """Zoomed out, traces become bands, which at the fitted scale would merge into a wall."""
        if self._fitted_uv and self.lane_uv and not 0.3 < thickness_uv / self.lane_uv < 0.7:
            self.lane_uv = max(self._fitted_uv, 2 * thickness_uv)

    def _centre(self, middles_uv: Values, at_once: bool) -> None:
        """Only when a trace has strayed, so that they hold still as they scroll."""
        old_uv = self.centres_uv[self.shown]
        strayed = at_once | (np.abs(middles_uv - old_uv) > (self.lane_uv or 0) / 2)
        self.centres_uv[self.shown] = np.where(strayed, middles_uv, old_uv)

    def show(self, start: float, span: float) -> None:
        samples, rate_hz = self.extent.samples, self.about.rate_hz
        most = samples if self.extent.ending else max(samples, _FIRST_SPAN_S * rate_hz)
        self.span = max(min(span, most), _LEAST_SPAN_S * rate_hz, 1)
        self.start = max(0.0, min(start, samples - self.span))

    def pan(self, spans: float) -> None:
        self.go_to(self.start + spans * self.span, 0)

    def go_to(self, sample: float, place: float = 0.5) -> None:
        self.following = False
        self.show(sample - place * self.span, self.span)

    def zoom(self, factor: float, place: float = 0.5) -> None:
        """What is at that place, from 0 to 1, stays there. In following, that is the end."""
        place = 1 if self.following else place
        fixed = self.start + place * self.span
        self.show(self.start, self.span * factor)
        self.show(fixed - place * self.span, self.span)

    def show_all(self) -> None:
        self.following = False
        self.show(0, self.extent.samples)

    def follow(self, on: bool = True) -> None:
        self.following = on
        if on:
            self._drawn_end = self.extent.samples
            self.show(self.extent.samples, self.span)

    def go_to_end(self) -> None:
        self.follow()
        self.following = self.extent.ending is None

    def magnify(self, factor: float) -> None:
        if self.lane_uv:
            self.lane_uv = float(np.clip(self.lane_uv / factor, *_LANE_RANGE_UV))
            self._scale_is_guess, self._fitted_uv = False, None

    def fit_scale(self) -> None:
        self.lane_uv = None

    def scale_bar_uv(self, lane_pixels: float, most_pixels: float) -> float:
        return round_below((self.lane_uv or 1) * most_pixels / lane_pixels)

    def switch_alone(self) -> None:
        self.alone = not self.alone
        self.fit_scale()

    def step_channel(self, by: int) -> None:
        self.column = self.chosen[(self.chosen.index(self.column) + by) % len(self.chosen)]

    def choose(self, text: str) -> None:
        """Channels by the chip's numbers or by their labels, in the order given."""
        ids, labels, found = self.about.channel_ids, self.about.labels, []
        for item in (part.strip() for part in text.split(",")):
            if span := re.fullmatch(r"([0-9]{1,9})(?: *- *([0-9]{1,9}))?", item):
                first, last = int(span[1]), int(span[2] or span[1])
                new = [column for column, number in enumerate(ids) if first <= number <= last]
            else:
                new = [column for column, label in enumerate(labels) if label == item]
            if item.lower() in ("", "all") and not new and "," not in text:
                new = list(range(len(ids)))
            if not new:
                raise SettingError(
                    f"there is no channel '{item}'; give labels, or numbers from {ids[0]} to "
                    f"{ids[-1]} written like 0-3,8"
                )
            found += new
        self.chosen, self.alone = list(dict.fromkeys(found)), False
        self.column = self.column if self.column in self.chosen else self.chosen[0]
        self.fit_scale()

    def place_of(self, text: str) -> float:
        """The sample at a time since the start, such as 1h30m, or at one as the axis has it."""
        timebase, samples = self.timebase, self.extent.samples
        if match := re.fullmatch(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", text.strip()):
            time_s = 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0)
            if timebase.shows_clock:  # on whichever of the recording's days is nearest to the view
                days = 86400 * np.arange(timebase.seconds(samples) // 86400 + 1)
                places = np.array([timebase.sample(time_s + day) for day in days])
                outside = (places < 0) | (places > samples)
                sample = places[np.lexsort((abs(places - self.start), outside))[0]]
            else:
                sample = timebase.sample(time_s)
        else:
            sample = seconds(text, "time") * self.about.rate_hz
        if not 0 <= sample <= samples:
            first, last = (timebase.text(timebase.seconds(at), 1) for at in (0, samples))
            raise SettingError(f"{text} is not in the recording; it runs from {first} to {last}")
        return float(sample)

    def jump(self, forward: bool) -> None:
        """Put the next event or gap in the middle, or the one before."""
        notes = np.array([note.sample for note in self.events.notes], np.int64)
        middle, slack = self.start + self.span / 2, self.span / 1000
        found = []
        for samples in (notes, self.extent.gap_starts, *self.events.ticks.values()):
            at = np.searchsorted(samples, middle + (slack if forward else -slack))
            found += (samples[at:][:1] if forward else samples[:at][-1:]).tolist()
        if found:
            self.go_to(min(found) if forward else max(found))
