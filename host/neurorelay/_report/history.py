"""The page's sections on what happened: losses and events."""

import heapq
from collections import defaultdict
from dataclasses import fields
from typing import Any

import numpy as np

from .._html import Html, cell, table, tag
from ..recording import Event, Recording
from ..recording.events import ALARM, BATTERY, DECISION, INPUT, STIMULATION, TRIGGER
from .plots import Plots
from .words import count, length, moment, moment_head, note, number, percent

_MOST_LISTED = 100
_ONLY_COUNTED = (INPUT, TRIGGER, BATTERY, DECISION)
_IN_OWN_CELLS = ("sample", "kind", "stop", "text", "alarm", "raised")


def losses(recording: Recording, plots: Plots) -> list[Html]:
    gaps, rate_hz = list(recording._gap_facts()), recording.rate_hz
    if not gaps:
        return [tag("h2", "Losses"), tag("p", "There are no gaps.")]
    by_cause = defaultdict(list)
    for gap in gaps:
        by_cause[gap["cause"]].append(_samples(gap))
    causes = [
        [
            cause,
            number(len(lengths)),
            number(sum(lengths)),
            number(length(sum(lengths) / rate_hz)),
            number(percent(sum(lengths) / recording.samples)),
            number(length(max(lengths) / rate_hz)),
        ]
        for cause, lengths in sorted(by_cause.items(), key=lambda item: -sum(item[1]))
    ]
    listed = sorted(heapq.nlargest(_MOST_LISTED, gaps, _samples), key=lambda gap: gap["start"])
    rows = [
        [
            *moment(recording, gap["start"]),
            number(length(_samples(gap) / rate_hz)),
            gap["cause"],
            _gap_details(gap, rate_hz),
        ]
        for gap in listed
    ]
    title = "Each gap" if len(listed) == len(gaps) else f"The {len(listed)} longest gaps"
    return [
        tag("h2", "Losses"),
        plots.losses("The share of each column that is missing"),
        table(["cause", "gaps", "samples a channel", "time", "share", "longest"], causes),
        tag("h3", title),
        table([*moment_head(recording), "length", "cause", ""], rows),
    ]


def _samples(gap: dict[str, Any]) -> int:
    return int(gap["stop"] - gap["start"])


def _gap_details(gap: dict[str, Any], rate_hz: float) -> str:
    parts = []
    if gap["bound"] is None:
        parts.append("length unknown, and at least this")
    elif gap["estimated"]:
        parts.append(f"length estimated, ± {length(gap['bound'] / rate_hz)}")
    if cause := gap.get("reset_cause"):
        parts.append(f"restart: {cause}")
    return "; ".join(filter(None, [*parts, gap.get("reset_detail")]))


def events_by_kind(recording: Recording) -> dict[str, list[Event]]:
    """All but the stimulation pulses, which are left as arrays."""
    kinds = defaultdict(list)
    for event in recording._logged_events() + recording._stimulation()._missed:
        kinds[event.kind].append(event)
    return dict(sorted(kinds.items()))


def events(recording: Recording, kinds: dict[str, list[Event]], plots: Plots) -> list[Html]:
    samples = {kind: np.array([event.sample for event in found]) for kind, found in kinds.items()}
    if pulses := [at for _, at, _ in recording._stimulation()._by_stimulator() if len(at)]:
        samples[STIMULATION] = np.concatenate(pulses)
    if not samples:
        return [tag("h2", "Events"), tag("p", "There are none.")]
    parts = [tag("h2", "Events")]
    if drawn := {kind: found for kind, found in samples.items() if kind != BATTERY}:
        parts.append(plots.events("When they happened", drawn))
    if readings := kinds.get(BATTERY):
        volts = [event.volts or 0.0 for event in readings]
        parts.append(plots.battery("Battery", samples[BATTERY].tolist(), volts))
    parts.append(table(["kind", "events"], [[k, number(len(v))] for k, v in samples.items()]))
    return parts + _listed(recording, kinds)


def _listed(recording: Recording, kinds: dict[str, list[Event]]) -> list[Html]:
    """Of a kind that has too many, the first and the last."""
    listed, notes, half = [], [], _MOST_LISTED // 2
    for kind, found in kinds.items():
        if kind in _ONLY_COUNTED:
            continue
        if len(found) > _MOST_LISTED:
            notes.append(
                note(
                    f"Of {count(len(found), f'{kind} event')}, these are the first and the last "
                    f"{half}. A recording's `events` has them all, in Python."
                )
            )
            found = found[:half] + found[-half:]
        listed += found
    if not listed:
        return []
    rows = [
        [
            *moment(recording, event.sample),
            _kind(event),
            cell(event.text or "", "text"),
            _event_details(event, recording.rate_hz),
        ]
        for event in sorted(listed, key=lambda event: event.sample)
    ]
    head = [*moment_head(recording), "kind", "text", ""]
    return [tag("h3", "Alarms, marks and findings"), table(head, rows), *notes]


def _kind(event: Event) -> str:
    if event.kind != ALARM:
        return event.kind
    if event.raised:
        return cell(f"{event.alarm} alarm", "fail")
    return cell(f"{event.alarm} alarm cleared", "pass")


def _event_details(event: Event, rate_hz: float) -> str:
    """Whichever fields it has, so that a new kind needs nothing here."""
    parts = [f"lasts {length((event.stop - event.sample) / rate_hz)}"] if event.stop else []
    for field in fields(event):
        value = getattr(event, field.name)
        if field.name not in _IN_OWN_CELLS and value != field.default:
            parts.append(f"{field.name.replace('_', ' ')}: {value}")
    return "; ".join(parts)
