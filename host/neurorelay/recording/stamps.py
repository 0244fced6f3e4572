"""The board's times of a run's frames, reduced to a few straight stretches for the index."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from neurorelay_protocol.packets import Block

TOLERANCE_US = 20


class Stretch(NamedTuple):
    """Blocks with no gap, whose stamps lie within the tolerance of a line from first to last."""

    first_frame: int
    first_us: int
    last_frame: int
    """The first frame of the last block."""
    last_us: int
    stop_frame: int


class Stretcher:
    """Takes blocks of samples in any order."""

    def __init__(self) -> None:
        # By source and next frame: which stretch may grow, and the periods that still fit it.
        self._growing: dict[tuple[Hashable, int], tuple[int, float, float]] = {}

    def add(self, source: Hashable, block: Block, stretches: list[Stretch]) -> None:
        frame, time_us, stop = block.first_frame, block.time_us, block.first_frame + block.frames
        if growing := self._growing.pop((source, frame), None):
            at, shortest_us, longest_us = growing
            first_frame, first_us = stretches[at][:2]
            period_us = (time_us - first_us) / (frame - first_frame)
            if shortest_us <= period_us <= longest_us:
                slack_us = TOLERANCE_US / (frame - first_frame)
                stretches[at] = Stretch(first_frame, first_us, frame, time_us, stop)
                shortest_us = max(shortest_us, period_us - slack_us)
                self._growing[source, stop] = at, shortest_us, min(longest_us, period_us + slack_us)
                return
        self._growing[source, stop] = len(stretches), -math.inf, math.inf
        stretches.append(Stretch(frame, time_us, frame, time_us, stop))

    def extend(
        self, source: Hashable, block: Block, times_us: list[int], stretches: list[Stretch]
    ) -> None:
        """As `add`, only faster, for blocks like `block` that follow on from it at these times."""
        step = block.frames
        frame = block.first_frame + step
        at, shortest_us, longest_us = self._growing.pop((source, frame))
        first_frame, first_us, _, last_us, _ = stretches[at]
        for time_us in times_us:
            span = frame - first_frame
            period_us, slack_us = (time_us - first_us) / span, TOLERANCE_US / span
            if shortest_us <= period_us <= longest_us:
                if period_us - slack_us > shortest_us:
                    shortest_us = period_us - slack_us
                if period_us + slack_us < longest_us:
                    longest_us = period_us + slack_us
            else:
                stretches[at] = Stretch(first_frame, first_us, frame - step, last_us, frame)
                at, shortest_us, longest_us = len(stretches), -math.inf, math.inf
                first_frame, first_us = frame, time_us
                stretches.append(Stretch(frame, time_us, frame, time_us, frame + step))
            frame, last_us = frame + step, time_us
        stretches[at] = Stretch(first_frame, first_us, frame - step, last_us, frame)
        self._growing[source, frame] = at, shortest_us, longest_us
