"""cht16's frames: where each channel lies, and how its words are read.

A frame is one window of the enabled channels in order, as 10-bit words: 64 samples in offset
binary from a raw channel, or 13 words that hold eight 16-bit sums and two zeros from a CHT one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from ...analysis.walsh import WINDOW_SAMPLES
from ..base import Capture, Layout
from .registers import ROWS, SAMPLE_BITS

SUM_BITS = 16
ZERO_CODE = 1 << (SAMPLE_BITS - 1)
RAW_BITS = WINDOW_SAMPLES * SAMPLE_BITS
CHT_BITS = 13 * SAMPLE_BITS  # section III-B


class FrameLayout:
    def __init__(self, compressed: Sequence[bool], rate_hz: int) -> None:
        """`compressed` has an item for each enabled channel."""
        self.compressed = np.array(compressed, np.bool_)
        sizes = np.where(self.compressed, CHT_BITS, RAW_BITS)
        self.first_bits = np.cumsum(sizes) - sizes
        # Zeros fill the frame up so that a second holds a whole number of bits.
        step = 64 if rate_hz % 2 else 32
        frame_bits = -(-int(sizes.sum()) // step) * step
        self.capture = Capture(LineCode.CLOCKED, frame_bits * rate_hz // WINDOW_SAMPLES, frame_bits)

    def words(self) -> list[Layout]:
        """The sums, and the raw samples."""
        sums = self.first_bits[self.compressed, None] + SUM_BITS * np.arange(ROWS)
        raw = self.first_bits[~self.compressed, None] + SAMPLE_BITS * np.arange(WINDOW_SAMPLES)
        return [
            Layout(tuple(sums.flat), 1, SUM_BITS, signed=True),
            Layout(tuple(raw.flat), 1, SAMPLE_BITS, signed=False),
        ]

    def sums(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        """(frames, CHT channels, 8)."""
        starts = self.first_bits[self.compressed, None] + SUM_BITS * np.arange(ROWS)
        return _fields(frames, starts, SUM_BITS).view(np.int16)

    def raw_counts(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        """(frames, 64, raw channels), signed."""
        offsets = SAMPLE_BITS * np.arange(WINDOW_SAMPLES)[:, None]
        counts = _fields(frames, offsets + self.first_bits[~self.compressed], SAMPLE_BITS)
        counts -= ZERO_CODE
        return counts.view(np.int16)


def _fields(frames: NDArray[np.uint8], starts: NDArray[np.intp], bits: int) -> NDArray[np.uint16]:
    """The fields that start at these bits of each frame. All start at even bits."""
    at, skipped = starts >> 3, (starts & 7).astype(np.uint16)
    fields = frames.take(at, axis=1).astype(np.uint16)
    fields <<= 8
    fields |= frames.take(at + 1, axis=1)
    fields <<= skipped
    if bits > SAMPLE_BITS:  # only then can a field reach into a third byte
        fields |= frames.take(at + 2, axis=1) >> (8 - skipped)
    fields >>= 16 - bits
    return fields
