"""Spikes that a chip found by itself, as `Recording.spikes` and `Chunk.spikes` give them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError


@dataclass(frozen=True, eq=False)
class Spikes:
    """Every array has a row a spike, in order of time."""

    rate_hz: float
    times_s: NDArray[np.float64]
    """Of each spike's largest peak, since sample 0. Finer than a sample."""
    channel_ids: NDArray[np.int64]
    """The chip's channel numbers, not columns."""
    features: Mapping[str, NDArray[Any]]
    """What the chip measured, by names that end in their units, and `vector`: its own bits."""
    corners_s: NDArray[np.float64]
    """(spikes, corners) of the piecewise-linear waveform, rising, counted from `times_s`."""
    corners_uv: NDArray[np.float32]
    """The waveform's values there. The first and the last are 0."""
    overflowed: int = 0
    """How many more the chip found in this span, and had no room to send."""

    def __len__(self) -> int:
        return len(self.times_s)

    @property
    def samples(self) -> NDArray[np.int64]:
        """The sample nearest to each time."""
        return np.rint(self.times_s * self.rate_hz).astype(np.int64)

    def waveforms(self, *, before: int = 30, after: int = 60) -> NDArray[np.float32]:
        """Microvolts, (spikes, before + after) at `rate_hz`, with the peak in column `before`."""
        if before < 0 or after < 1:
            raise SettingError(
                f"a waveform cannot span {before} samples before and {after} after; "
                "give 0 or more, and 1 or more"
            )
        return self._at(np.arange(-before, after) / self.rate_hz)

    def _at(self, offsets_s: NDArray[np.float64]) -> NDArray[np.float32]:
        """Each waveform at these times from its peak: (points), or (spikes, points)."""
        uv = np.zeros((len(self), offsets_s.shape[-1]), np.float32)
        spans_s, rises_uv = np.diff(self.corners_s), np.diff(self.corners_uv)
        for line in range(spans_s.shape[1]):
            share = (offsets_s - self.corners_s[:, [line]]) / np.maximum(spans_s[:, [line]], 1e-12)
            uv += rises_uv[:, [line]] * np.clip(share, 0, 1)
        uv[offsets_s >= self.corners_s[:, -1:]] = 0  # and not what rounding has left
        return uv

    def _take(self, rows: NDArray[Any], overflowed: int = 0) -> "Spikes":
        return Spikes(
            self.rate_hz,
            self.times_s[rows],
            self.channel_ids[rows],
            {name: values[rows] for name, values in self.features.items()},
            self.corners_s[rows],
            self.corners_uv[rows],
            overflowed,
        )


def joined(pieces: Sequence[Spikes]) -> Spikes:
    """One or more consecutive pieces as one."""
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("times_s", "channel_ids", "corners_s", "corners_uv")
    }
    features = {
        name: np.concatenate([piece.features[name] for piece in pieces])
        for name in pieces[0].features
    }
    overflowed = sum(piece.overflowed for piece in pieces)
    return replace(pieces[0], features=features, overflowed=overflowed, **arrays)


def draw(spikes: Spikes, channel_ids: Sequence[int], out: NDArray[np.float32]) -> None:
    """The waveforms on zero, into (samples from 0, these channels in rising order)."""
    out[:] = 0
    if not len(spikes):
        return
    ends = spikes.corners_s[:, [0, -1]] * spikes.rate_hz
    steps = np.arange(np.floor(ends.min()) - 1, np.ceil(ends.max()) + 2, dtype=np.int64)
    # From each spike's own sample, so that a long recording's times add no rounding.
    late = np.round(spikes.times_s * spikes.rate_hz - spikes.samples, 6)
    uv = spikes._at((steps - late[:, None]) / spikes.rate_hz)
    samples = spikes.samples[:, None] + steps
    rows, points = np.nonzero((samples >= 0) & (samples < len(out)) & (uv != 0))
    columns = np.searchsorted(channel_ids, spikes.channel_ids[rows])
    np.add.at(out, (samples[rows, points], columns), uv[rows, points])
