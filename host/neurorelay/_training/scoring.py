"""Plays counts through a chip's emulator and its recovery, and measures what is lost."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..chips.base import Chip
from ..chips.model import Conditions
from ..recording.windows import Frames, read_uv

_MAX_SCORED_SAMPLES = 1 << 20
_STEP_SAMPLES = 1 << 15
_BEST_DB = 200.0  # for a perfect recovery, since JSON has no infinity


def sndr_db(signal: float, error: float) -> float:
    """From sums of squares."""
    return round(min(_BEST_DB, 10 * math.log10(signal / error)), 2) if error else _BEST_DB


def squared_errors(
    chip: Chip, stretches: Sequence[NDArray[np.int16]], sources: Sequence[int | None]
) -> tuple[NDArray[np.float64], NDArray[np.float64], int]:
    """Each column's sums of squares, of the signal about its mean and of the error; and samples."""
    window, total = chip.samples_per_frame, sum(map(len, stretches))
    share = min(1, _MAX_SCORED_SAMPLES / total)
    sums, squares, errors = np.zeros((3, len(sources)))
    samples = 0
    for stretch in stretches:
        played = _Played(chip, stretch[: int(len(stretch) * share) // window * window], sources)
        for start, uv in read_uv(chip, played.fetch, 0, played.samples):
            truth = played.columns_uv(start, len(uv))
            sums += truth.sum(axis=0)
            squares += np.square(truth).sum(axis=0)
            errors += np.square(truth - uv).sum(axis=0)
        samples += played.samples
    return np.maximum(0, squares - sums**2 / max(1, samples)), errors, samples


class _Played:
    """One stretch on an emulated chip's electrodes, and the frames that the chip makes of it."""

    def __init__(
        self, chip: Chip, counts: NDArray[np.int16], sources: Sequence[int | None]
    ) -> None:
        self.samples = len(counts)
        self._chip = chip
        self._counts = counts
        self._signals = [source or 0 for source in sources]
        self._uv_per_count = np.array(chip.uv_per_count) * [at is not None for at in sources]
        self._electrodes = 0
        self._emulator = chip.emulator(Conditions(self._connect, ideal=True))
        *others, last = chip.register_values().items()
        tables = [step[:2] for step in chip.table_steps() if not step.read]
        for name, value in [*others, *tables, last]:
            self._emulator.transfer(chip.spi_write(name, value))

    def columns_uv(self, start: int, count: int) -> NDArray[np.float64]:
        return self._counts[start : start + count, self._signals] * self._uv_per_count

    def read(self, start: int, count: int) -> NDArray[np.float32]:
        """As a `Source`."""
        uv = np.zeros((count, self._electrodes), np.float32)
        uv[:, self._chip.channels] = self.columns_uv(start, count)
        return uv

    def fetch(self, first: int, stop: int) -> Frames:
        capture, window = self._chip.capture, self._chip.samples_per_frame
        found = Frames.absent(stop - first, capture.frame_bytes)
        stop, step = min(stop, self.samples // window), max(1, _STEP_SAMPLES // window)
        for at in range(max(first, 0), stop, step):
            bits = self._emulator.frames(at, min(step, stop - at))[:, capture.preamble_bits :]
            packed = np.packbits(bits, axis=1)
            padding = capture.frame_bytes - packed.shape[1]
            found.put(at - first, np.pad(packed, ((0, 0), (0, padding))))
        return found

    def _connect(self, rate_hz: float, channels: int) -> "_Played":
        self._electrodes = channels
        return self
