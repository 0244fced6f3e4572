"""Gaps and events as lines of text, for the formats that have no tables."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

from . import events as kinds
from ._excerpt import Excerpt
from .events import Event
from .timeline import Gap

SKIP = "BAD_ACQ_SKIP"
"""MNE leaves what begins with this out of filters, spectra and epochs."""


class Annotation(NamedTuple):
    sample: int
    samples: int
    text: str


def annotations(excerpt: Excerpt) -> Iterator[Annotation]:
    """In order of time."""
    gaps = map(_of_gap, excerpt.gaps)
    events = map(of_event, excerpt.events())
    pulses = (
        Annotation(int(sample), 0, f"stimulation {number}" + " out of compliance" * bool(limited))
        for sample, number, limited in zip(*excerpt.onsets(), strict=True)
    )
    return heapq.merge(gaps, events, pulses, key=lambda each: each.sample)


def of_event(event: Event) -> Annotation:
    return Annotation(event.sample, (event.stop or event.sample) - event.sample, _text(event))


def _of_gap(gap: Gap) -> Annotation:
    doubt = ", length unknown" if gap.bound is None else ", length estimated" * gap.estimated
    return Annotation(gap.start, gap.stop - gap.start, f"{SKIP} gap: {gap.cause}{doubt}")


def _text(event: Event) -> str:
    """It begins with the kind, so that no mark can pass for a gap."""
    match event.kind:
        case kinds.INPUT:
            edge = f"input {event.input} {'rising' if event.rising else 'falling'}"
            return edge + f", after {event.missed} missed changes" * (event.missed > 0)
        case kinds.TRIGGER:
            return f"trigger {event.width_us} us"
        case kinds.BATTERY:
            return f"battery {event.volts:.2f} V" + ", low" * bool(event.low)
        case kinds.MISSED_STIMULATION:
            return f"{event.kind}: {'uncounted' if event.pulses is None else event.pulses} pulses"
        case kinds.DECISION:
            return f"decision: {event.rule} {event.outcome}" + f", {event.text}" * bool(event.text)
    return f"{event.kind}: {event.text}" if event.text else event.kind
