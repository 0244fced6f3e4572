"""What an emulated chip reads its input from."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from neurorelay._errors import SettingError


class Source(Protocol):
    """An endless signal that is a pure function of the sample index."""

    def read(self, start: int, count: int) -> NDArray[np.float32]:
        """Return a new (count, channels) array of microvolts, from sample `start` on."""
        ...


class BlockSource:
    """A Source computed in fixed blocks, so not even rounding depends on how reads are cut."""

    def __init__(
        self, compute: Callable[[int], NDArray[np.float32]], block_samples: int, channels: int
    ) -> None:
        self._block = lru_cache(maxsize=2)(compute)
        self._block_samples = block_samples
        self._channels = channels

    def read(self, start: int, count: int) -> NDArray[np.float32]:
        if start < 0 or count < 0:
            raise ValueError(f"start and count must not be negative, got {start} and {count}")
        out = np.empty((count, self._channels), np.float32)
        done = 0
        while done < count:
            index, offset = divmod(int(start) + done, self._block_samples)
            part = self._block(index)[offset : offset + count - done]
            out[done : done + len(part)] = part
            done += len(part)
        return out


def check_shape(rate_hz: float, channels: int) -> None:
    if not 0 < rate_hz < math.inf or channels < 1:
        raise SettingError(
            f"a source needs a positive rate and channel count, not {rate_hz} Hz and {channels}"
        )
