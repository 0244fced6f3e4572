"""Checks frames that can vouch for themselves: each one's bits, and its place in time."""

from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from ..chips.base import Chip
from .log import FULL_SCAN_BYTES
from .reader import Recording
from .timeline import CORRUPT, POWER, RESET, Gap

_VOTERS = 15  # frames that settle where the counter stands, so that one bad frame cannot
_CLOCKED_HINT = (
    "check the data, clock and sync wires and their ground, shorten them, or try a lower bit rate"
)
_PWM_HINT = "check the data wire and its ground, shorten it, or try a lower bit rate"


@dataclass
class Finding:
    frames: int = 0
    first_sample: int | None = None

    def add(self, samples: NDArray[np.int64]) -> None:
        self.frames += len(samples)
        if self.first_sample is None and len(samples):
            self.first_sample = int(samples[0])


@dataclass
class FrameCheck:
    hint: str
    frames: int = 0
    wrong: Finding = field(default_factory=Finding)
    """Frames with a wrong bit."""
    misplaced: Finding = field(default_factory=Finding)
    """Intact frames whose counter does not fit their sample index."""
    restarts: list[int] = field(default_factory=list)
    """The samples at which the chip's counter had begun again, after a reset."""
    dropped: int = 0
    """Frames that failed as they came, and are gaps. They are not among `frames`."""

    @property
    def problems(self) -> list[str]:
        findings = {"wrong bits": self.wrong, "a counter that is out of place": self.misplaced}
        return [
            f"{finding.frames} of {self.frames} frames came with {what}, the first at sample "
            f"{finding.first_sample}; {self.hint}"
            for what, finding in findings.items()
            if finding.frames
        ]

    @property
    def notes(self) -> list[str]:
        passed = [f"all {self.frames} frames passed the chip's own check"] * (not self.problems)
        if self.dropped:
            passed = [f"{self.dropped} frames failed the chip's check, and are gaps; {self.hint}"]
        return passed + [
            f"the chip restarted before sample {sample}, so that gap's length cannot be checked"
            for sample in self.restarts
        ]


def closing_remarks(recording: Recording) -> list[str]:
    """What `record` says of the frames when it ends. It never reads a long recording again."""
    chip = recording._chip
    if chip.drops_bad_frames:  # they were checked as they came, and the gaps tell
        return [f"some frames were corrupt; {_hint(chip)}"] * any(
            gap.cause == CORRUPT for gap in recording.gaps
        )
    if chip.counter_bits and sum(file.size for file in recording._log.files) > FULL_SCAN_BYTES:
        return [f"its frames have not been checked yet; run `neurorelay verify {recording.path}`"]
    checked = check_frames(recording)
    return checked.problems + checked.notes if checked else []


def _hint(chip: Chip) -> str:
    return _PWM_HINT if chip.capture.line_code == LineCode.PWM else _CLOCKED_HINT


def check_frames(recording: Recording) -> FrameCheck | None:
    """Check every frame. None where there is none, or the chip's frames have no check."""
    chip = recording._chip
    found = FrameCheck(_hint(chip))
    timeline, window = recording._timeline, chip.samples_per_frame
    found.dropped = sum(gap.stop - gap.start for gap in timeline.gaps if gap.cause == CORRUPT)
    restarts: list[int] = []
    places = _Places(timeline.gaps, chip.counter_bits, restarts)
    for first, frames in recording._frames(0, timeline.samples):
        checked = chip.check_frames(frames)
        if checked is None:
            return None
        samples = first + np.arange(len(frames), dtype=np.int64)
        found.frames += len(frames)
        found.wrong.add(samples[~checked.intact] * window)
        if chip.counter_bits and checked.intact.any():
            counters = checked.counters[checked.intact]
            found.misplaced.add(places.misplaced(samples[checked.intact], counters) * window)
    found.restarts = [frame * window for frame in restarts]
    return found if found.frames or found.dropped else None


class _Places:
    """The counter leads the sample index by a constant, which only an estimated gap may change.

    The first frames set that lead, since a chip counts from before the recording starts.
    """

    def __init__(self, gaps: list[Gap], counter_bits: int, restarts: list[int]) -> None:
        self._gaps = deque(gap for gap in gaps if gap.estimated)
        self._modulus = 1 << counter_bits
        self._restarts = restarts
        self._lead: int | None = None
        self._last_sample = 0

    def misplaced(self, samples: NDArray[np.int64], counters: NDArray) -> NDArray[np.int64]:
        """Takes intact frames in order, with no gap among those of one call."""
        leads = (counters - samples) % self._modulus
        crossed = []
        while self._gaps and self._gaps[0].stop <= samples[0]:
            crossed.append(self._gaps.popleft())
        if self._lead is None or crossed:
            [(lead, _)] = Counter(leads[:_VOTERS].tolist()).most_common(1)
            self._settle(lead, int(samples[0]), crossed)
        self._last_sample = int(samples[-1])
        return samples[leads != self._lead]

    def _settle(self, lead: int, sample: int, crossed: list[Gap]) -> None:
        half = self._modulus // 2
        step = 0 if self._lead is None else (lead - self._lead + half) % self._modulus - half
        ran_backward = step + sample - self._last_sample <= 0
        if abs(step) <= sum(half if gap.bound is None else gap.bound for gap in crossed):
            self._lead = lead
        elif any(gap.cause == POWER or (gap.cause == RESET and ran_backward) for gap in crossed):
            self._lead = lead  # the chip lost its power, alone or together with the board
            self._restarts.append(sample)
