"""From the Walsh sums of consecutive windows to seizures.

Every step looks only backward and adds only integers, so the result does not depend on how the
windows are cut into pieces, and is the same live as afterwards.

Private: see docs/api.md.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .trees import Trees
from .walsh import WINDOW_SAMPLES

AVERAGE_S = 2.0
_VOTE_S = 4.0
_VOTE_SHARE = 0.75
_RELEASE_S = 10.0
_LEVELS = np.rint(1024 * np.log2(1 + np.arange(2**15 + 1))).astype(np.uint16)


@dataclass(frozen=True)
class Rule:
    """How windows become seizures. All four are numbers of windows."""

    average: int
    """A feature is a row's log magnitude, averaged over this many."""
    vote: int
    needed: int
    """A seizure begins once `needed` of the last `vote` are positive."""
    release: int
    """It is over once that has not been so for this many."""

    @classmethod
    def at(cls, rate_hz: float, average_s: float = AVERAGE_S) -> Self:
        average, vote, release = (
            max(1, round(seconds * rate_hz / WINDOW_SAMPLES))
            for seconds in (average_s, _VOTE_S, _RELEASE_S)
        )
        return cls(average, vote, max(1, round(_VOTE_SHARE * vote)), release)


class Detection(NamedTuple):
    """In windows. `stop` is None while it lasts."""

    start: int
    stop: int | None


class _TrailingSum:
    """The sum of each item and the `length - 1` before it, across calls."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._earlier: NDArray | None = None

    def __call__(self, items: NDArray) -> NDArray[np.int64]:
        if self._earlier is None:
            self._earlier = np.zeros((self._length, *items.shape[1:]), items.dtype)
        joined = np.concatenate([self._earlier, items])
        self._earlier = joined[-self._length :].copy()
        totals = np.cumsum(joined, axis=0, dtype=np.int64)
        return totals[self._length :] - totals[: -self._length]


class Features:
    """The mean of 1024 log2(1 + |sum|) over the last few windows.

    One window's sum swings with a rhythm's phase, hence the mean. The logarithm keeps a lone
    spike or artifact from passing for sustained activity.
    """

    def __init__(self, average: int) -> None:
        self._average = average
        self._levels, self._present = _TrailingSum(average), _TrailingSum(average)

    def __call__(
        self, sums: NDArray[np.integer], present: NDArray[np.bool_]
    ) -> tuple[NDArray[np.uint16], NDArray[np.bool_]]:
        """The next (windows, channels, rows) as features, and which of them rest on no gap."""
        means = self._levels(_LEVELS[np.abs(sums, dtype=np.int32)]) // self._average
        return means.astype(np.uint16), self._present(present) == self._average


class SeizureDetector:
    def __init__(self, trees: Trees, rule: Rule) -> None:
        self._trees, self._rule = trees, rule
        self._features = Features(rule.average)
        self._votes = _TrailingSum(rule.vote)
        self._windows = 0
        self._start: int | None = None
        self._stop = 0

    @property
    def lookback_windows(self) -> int:
        """Whether a window begins a seizure or continues one depends on this many before it."""
        return self._rule.average + self._rule.vote + self._rule.release

    def feed(self, sums: NDArray[np.integer], present: NDArray[np.bool_]) -> list[Detection]:
        """Take the next windows. A seizure is returned as it begins, and again when it is over.

        A gap ends one, so none ever covers a missing sample.
        """
        if not len(sums):
            return []
        features, whole = self._features(sums, present)
        positive = whole & (self._trees.log_odds(features.reshape(len(sums), -1)) > 0)
        alarmed = positive & (self._votes(positive) >= self._rule.needed)
        first, self._windows = self._windows, self._windows + len(sums)
        gap_starts = ~present & np.append(True, present[:-1])
        news = []
        for window in (first + np.flatnonzero(alarmed | gap_starts)).tolist():
            if gap_starts[window - first] or window - self._stop >= self._rule.release:
                news += self.finish()
            if alarmed[window - first]:
                if self._start is None:
                    self._start = window
                    news.append(Detection(window, None))
                self._stop = window + 1
        if self._windows - self._stop >= self._rule.release:
            news += self.finish()
        return news

    @property
    def memory_windows(self) -> int:
        """How many of the last windows `alarmed` rests on."""
        return self._rule.average + self._rule.vote - 1

    @property
    def alarmed(self) -> bool:
        """Whether the last window was itself part of a seizure."""
        return self._start is not None and self._stop == self._windows

    def finish(self) -> list[Detection]:
        """End the seizure that is under way, if one is."""
        start, self._start = self._start, None
        return [] if start is None else [Detection(start, self._stop)]
