"""Leave-one-out sequences, and scores by event.

Private: see docs/api.md.
"""

import itertools
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Self

Span = tuple[float, float]
"""A start and a stop, in seconds."""

SEQUENCE_S = 3600.0
_CLEARANCE_S = 60.0  # timescoring credits a detection this long after a seizure
_SCORING_HZ = 10


@dataclass(frozen=True)
class Score:
    seizures: int = 0
    detected: int = 0
    false_alarms: int = 0
    recorded_s: float = 0.0
    flagged_s: float = 0.0

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def facts(self) -> dict[str, float | None]:
        hours = self.recorded_s / 3600
        return {
            "hours": hours,
            "seizures": self.seizures,
            "detected": self.detected,
            "sensitivity": self.detected / self.seizures if self.seizures else None,
            "false_alarms": self.false_alarms,
            "false_alarms_per_hour": self.false_alarms / hours if hours else None,
            "share_of_time_flagged": self.flagged_s / self.recorded_s if hours else None,
        }


def score(
    seizures: Sequence[Span], detections: Sequence[Span], length_s: float, recorded_s: float
) -> Score:
    """One stretch, with timescoring's default tolerances. `recorded_s` leaves out its gaps."""
    from timescoring.annotations import Annotation
    from timescoring.scoring import EventScoring

    def annotation(spans: Sequence[Span]) -> Annotation:
        # What is shorter than a step of timescoring's grid would cover none, and count as false.
        visible = [(start, max(stop, start + 2 / _SCORING_HZ)) for start, stop in spans]
        return Annotation(visible, _SCORING_HZ, round(length_s * _SCORING_HZ) + 2)

    scored = EventScoring(annotation(seizures), annotation(detections))
    flagged_s = sum(stop - start for start, stop in detections)
    return Score(scored.refTrue, scored.tp, scored.fp, recorded_s, flagged_s)


def sequences(seizures: Sequence[Span], length_s: float) -> list[Span]:
    """Cut a time line, whose seizures are sorted and disjoint, so that each part has a seizure.

    Each lasts an hour or more, unless that leaves only one: then every seizure gets its own.
    """
    between = [(before[1], after[0]) for before, after in itertools.pairwise(seizures)]
    cuts = [0.0]
    for start, stop in between:
        earliest = max(start + _CLEARANCE_S, cuts[-1] + SEQUENCE_S)
        latest = min(stop - _CLEARANCE_S, length_s - SEQUENCE_S)
        if earliest <= latest:
            cuts.append(min(max((start + stop) / 2, earliest), latest))
    if len(cuts) == 1:
        cuts += [(start + stop) / 2 for start, stop in between]
    return list(itertools.pairwise([*cuts, length_s]))
