"""Applies a stimulus and captures the raw samples of every channel, in groups where it must."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._board import Board
from ..._errors import BoardError, SettingError
from ...analysis._front_end import Tone, fit_tone
from ...chips.base import Chip
from ...chips.specification import Specification, tone_peak_uv
from ..sources import SignalSource, Stimulus

_ATTEMPTS = 3
_LEAST_SETTLING_S = 0.02
_SWITCHING_TIME_CONSTANTS = 5


class Samples(NamedTuple):
    uv: NDArray[np.float32]
    rate_hz: float


def specification_of(chip: Chip) -> Specification:
    specification = chip.specification
    if specification is None:
        raise SettingError(
            f"{chip.name} has no analogue front end to characterize; name a chip with electrodes"
        )
    return specification


class Bench:
    def __init__(self, board: Board, source: SignalSource, length: float) -> None:
        self._board, self._source, self.length = board, source, length
        self.chip = chip = board._connection.chip
        self.emulated = board._connection.emulator_summary is not None
        self.specification = specification = specification_of(chip)
        self.channels = chip.channels
        groups = self._groups(math.inf)
        self.rate_hz = groups[0].rate_hz
        self.uv_per_count = np.concatenate([group.uv_per_count for group in groups])
        converter_uv = -chip.count_range[0] * float(self.uv_per_count.min())
        self.full_scale_uv = specification.full_scale_uv or converter_uv
        self.highpass_hz, self.lowpass_hz = specification.band_hz or (1.0, 0.4 * self.rate_hz)
        self.time_constant_s = 1 / (2 * math.pi * self.highpass_hz)
        self.tone_uv = tone_peak_uv(self.full_scale_uv)
        # Its harmonics lie in the band, wherever the band is wide enough.
        middle_hz = max(self.lowpass_hz / 7, math.sqrt(self.highpass_hz * self.lowpass_hz))
        self.tone_hz = self.out_of_step(middle_hz)

    def out_of_step(self, hz: float) -> float:
        """Near that, a frequency whose samples fall evenly on every phase: a golden ratio."""
        return float(f"{self.rate_hz / (max(3, math.floor(self.rate_hz / hz)) + 0.618034):.5g}")

    def rate_for(self, bandwidth_hz: float) -> float:
        return self._groups(bandwidth_hz)[0].rate_hz

    def tone(
        self,
        stimulus: Stimulus,
        samples: int,
        bandwidth_hz: float = math.inf,
        harmonics: bool = False,
    ) -> Tone:
        """Of at least so many samples, and two cycles."""
        hz = stimulus.frequency_hz
        duration_s = self.length * max(samples / self.rate_for(bandwidth_hz), 2 / hz)
        tolerance_uv = self.uv_per_count.min() / 5 if harmonics else stimulus.peak_uv / 100
        settling_s = self.settling_s(stimulus, tolerance_uv)
        got = self.capture(stimulus, duration_s, settling_s, bandwidth_hz)
        tone = fit_tone(got.uv, got.rate_hz, hz, harmonics)
        # With no noise to dither it, a converter shows nothing of a sine under half a count.
        still = tone.rest_rms < self.uv_per_count / 10
        return tone._replace(error=np.where(still, self.uv_per_count / 9, tone.error))

    def settling_s(self, sine: Stimulus, tolerance_uv: float) -> float:
        """Until the high-pass has forgotten that the sine began."""
        transient_uv = sine.peak_uv * min(1, self.highpass_hz / sine.frequency_hz)
        return self.time_constant_s * math.log(max(1, transient_uv / tolerance_uv))

    def capture(
        self,
        stimulus: Stimulus,
        duration_s: float,
        settling_s: float = 0.0,
        bandwidth_hz: float = math.inf,
    ) -> Samples:
        self._source.apply(stimulus)
        if not self.emulated:  # real leads and relays leave a step behind
            settling_s = max(settling_s, _SWITCHING_TIME_CONSTANTS * self.time_constant_s)
        groups = self._groups(bandwidth_hz)
        rate_hz = groups[0].rate_hz
        skipped = math.ceil((settling_s + _LEAST_SETTLING_S) * rate_hz)
        parts = [self._unbroken(group, skipped, round(duration_s * rate_hz)) for group in groups]
        return Samples(np.hstack(parts), rate_hz)

    def _groups(self, bandwidth_hz: float) -> list[Chip]:
        return [self.chip.changed(changes) for changes in self.chip.raw_settings(bandwidth_hz)]

    def _unbroken(self, group: Chip, skipped: int, count: int) -> NDArray[np.float32]:
        connection = self._board._connection
        connection.chip = group  # a stream begins by setting the chip up
        try:
            for _ in range(_ATTEMPTS):
                uv = np.full((skipped + count, len(group.channels)), np.nan, np.float32)
                for chunk in self._board.stream(len(uv) / group.rate_hz):
                    uv[chunk.start : chunk.start + len(chunk.samples_uv)] = chunk.samples_uv
                if not np.isnan(uv[skipped:]).any():
                    return uv[skipped:]
        finally:
            connection.chip = self.chip
        raise BoardError(
            f"samples were lost in {_ATTEMPTS} captures running, and a figure needs an unbroken "
            "one; `neurorelay record` tells the cause of a loss"
        )
