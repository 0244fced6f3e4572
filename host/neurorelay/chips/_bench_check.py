"""Whether a chip's emulator puts its front end on the bench. If not, it would ignore it unseen."""

import numpy as np
from numpy.typing import NDArray

from ._defects import parse_defect
from ._flaws import Bench, Samples
from .base import Chip
from .model import Conditions


class _WatchedBench(Bench):
    is_heeded = False

    def planted(self, kind: str, healthy: float, channels: int) -> Samples:
        self.is_heeded = True
        return super().planted(kind, healthy, channels)


class _Grounded:
    def __init__(self, rate_hz: float, channels: int) -> None:
        self._channels = channels

    def read(self, start: int, count: int) -> NDArray[np.float32]:
        return np.zeros((count, self._channels), np.float32)


def require_bench(kind: type[Chip], error: type[Exception], what: str) -> None:
    """A built-in chip is spared the check, which its tests make."""
    if kind()._kept() and not heeds_bench(kind):
        raise error(
            f"{kind.name}'s emulator would ignore {what}; pass `conditions.bench` to its `FrontEnd`"
        )


def heeds_bench(kind: type[Chip]) -> bool:
    """By setting a model up and asking for a frame, since most make their front end only then."""
    chip, bench = kind(), _WatchedBench((parse_defect("dead"),))
    model = kind.emulator(Conditions(_Grounded, bench=bench))
    for sent in chip._set_up_transfers() if chip.register_values() else ():
        model.transfer(sent)
    if model.polled:
        model.polled.poll(chip.capture)
    if model.output:
        model.frames(0, 1)
    return bench.is_heeded or not model.output  # one that does not start has another trouble
