"""Stands in for the PIO program that listens to a polled chip."""

import numpy as np
from numpy.typing import NDArray

from ..chips.base import Capture
from .clock import BoardTimer
from .wires import Burst


class PolledUnit:
    """As `CaptureUnit`, but the board gives the beat: it never hunts, and a dead wire reads 0."""

    def __init__(self, setup: Capture, timer: BoardTimer) -> None:
        self._setup = setup
        self._timer = timer
        self._preamble = np.unpackbits(np.array([setup.preamble], ">u4").view(np.uint8))
        self._bits = np.zeros(0, np.uint8)  # of the unfinished frame
        self._start_s = 0.0  # of that frame

    def feed(self, burst: Burst) -> bytes:
        """The words that this burst completes."""
        words, held = b"", len(self._bits)
        if held and round((burst.start_s - self._start_s) / burst.bit_s) != held:
            words = self._take(np.zeros(self._setup.frame_bits - held, np.uint8), burst.bit_s)
        if not len(self._bits):
            burst = burst.part(int(np.append(burst.sync, 1).argmax()))
            self._start_s = burst.start_s
        return words + self._take(burst.data, burst.bit_s)

    def _take(self, fresh: NDArray[np.uint8], bit_s: float) -> bytes:
        size, lead = self._setup.frame_bits, self._setup.preamble_bits
        was_stamped = len(self._bits) >= lead
        bits = np.concatenate([self._bits, fresh])
        whole, rest = divmod(len(bits), size)
        frames = np.append(bits, np.zeros(size - rest, np.uint8)).reshape(-1, size)
        records = np.zeros((whole + 1, self._setup.frame_bytes + 4), np.uint8)
        stamps_s = self._start_s + (size * np.arange(whole + 1) + lead) * bit_s
        records.view(">u4")[:, 0] = self._timer.ticks(stamps_s)
        records[:, 4 : 4 + (size - lead) // 8] = np.packbits(frames[:, lead:], axis=1)
        written = np.zeros(records.shape, np.bool_)
        written[(frames[:, :lead] == self._preamble).all(axis=1)] = True
        written[-1, 4 * (rest >= lead) :] = False
        written[0, : 4 * was_stamped] = False
        self._bits = bits[whole * size :]
        self._start_s += whole * size * bit_s
        return records[written].tobytes()
