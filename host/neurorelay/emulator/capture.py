"""Stands in for PIO and DMA: turns the bits on the wires into the words of the firmware's ring.

Like the hardware, it takes a frame's bits blindly once it has seen the frame's mark (sync, or a
preamble), then expects the next mark at once, and otherwise hunts for it and flags its stamp.
"""

import numpy as np
from numpy.typing import NDArray

from ..chips.base import Capture
from .clock import BoardTimer
from .wires import Burst

_LATE = 1 << 31


class CaptureUnit:
    def __init__(self, setup: Capture, timer: BoardTimer) -> None:
        self._setup = setup
        self._timer = timer
        self._body_bits = setup.frame_bits - setup.preamble_bits
        self._bits = np.zeros(0, np.uint8)  # the end of the stream, kept for the next burst
        self._body_at: int | None = None  # where in those bits the unfinished frame's body starts

    def feed(self, burst: Burst) -> bytes:
        """The words that this burst completes. A frame's words come with the next one's stamp."""
        if burst.line_code != self._setup.line_code:
            return b""
        kept = len(self._bits)
        bits = np.concatenate([self._bits, burst.data])
        starts = self._find_marks(burst, bits)
        starts = starts[self._follow(starts)]
        words = b""
        if len(starts):
            stamps = self._timer.ticks(burst.start_s + (starts - kept) * burst.bit_s)
            words = self._records(bits, starts, stamps)
            self._body_at = int(starts[-1])
        self._keep(bits)
        return words

    def _find_marks(self, burst: Burst, bits: NDArray[np.uint8]) -> NDArray[np.intp]:
        """Where bodies could start."""
        kept, size = len(self._bits), self._setup.preamble_bits
        if not size:
            step = burst.cycle_bits  # DDR looks at sync on rising edges only
            return kept + step * np.flatnonzero(burst.sync[::step])
        starts = np.arange(max(kept + 1, size), len(bits) + 1)
        for back in range(1, size + 1):
            starts = starts[bits[starts - back] == self._setup.preamble >> (back - 1) & 1]
            if not len(starts):
                break
        return starts

    def _follow(self, starts: NDArray[np.intp]) -> list[int]:
        """Which of those the board sees: none while it is taking a frame's bits."""
        frame_bits = self._setup.frame_bits
        earliest = 0 if self._body_at is None else self._body_at + frame_bits
        seen = []
        for index, start in enumerate(starts.tolist()):
            if start >= earliest:
                seen.append(index)
                earliest = start + frame_bits
        return seen

    def _records(self, bits: NDArray[np.uint8], starts: NDArray, stamps: NDArray) -> bytes:
        opening = b""
        if self._body_at is None:
            opening, previous = (int(stamps[0]) | _LATE).to_bytes(4, "big"), starts[:-1]
            starts, stamps = starts[1:], stamps[1:]
        else:
            previous = np.concatenate([[self._body_at], starts[:-1]])
        if not len(starts):
            return opening
        records = np.zeros((len(starts), self._setup.frame_bytes + 4), np.uint8)
        bodies = np.lib.stride_tricks.sliding_window_view(bits, self._body_bits)[previous]
        packed = np.packbits(bodies, axis=1)
        records[:, : packed.shape[1]] = packed
        records.view(">u4")[:, -1] = stamps | _LATE * (starts - previous != self._setup.frame_bits)
        return opening + records.tobytes()

    def _keep(self, bits: NDArray[np.uint8]) -> None:
        """Keep the unfinished frame and enough to finish a preamble, however long a hunt lasts."""
        tail = self._setup.preamble_bits
        if self._body_at is None:
            self._bits = bits[max(0, len(bits) - tail) :]
            return
        start = max(0, self._body_at - tail)
        hunted_from = self._body_at + self._setup.frame_bits + 1
        self._body_at -= start
        self._bits = bits[start:]
        if len(bits) > hunted_from + tail:
            self._bits = np.concatenate([bits[start:hunted_from], bits[len(bits) - tail :]])
