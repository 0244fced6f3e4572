"""cht16 as its pins show it: register bank, front end, CHT processor and serialiser."""

import numpy as np
from numpy.typing import NDArray

from ...analysis.walsh import WINDOW_SAMPLES, transform
from ..base import Capture
from ..front_end import Design, FrontEnd
from ..model import ChipModel, Conditions
from . import registers as reg
from .frames import SUM_BITS, ZERO_CODE, FrameLayout

_THERMAL_UV_RMS = 4.0  # chosen: one count


class Cht16Model(ChipModel):
    def __init__(self, conditions: Conditions) -> None:
        super().__init__(reg.REGISTERS)
        self._conditions = conditions
        self._front_end: FrontEnd | None = None
        self._source_rate_hz = self.values["rate"]
        self._source = conditions.source(self._source_rate_hz, reg.CHANNELS)

    @property
    def output(self) -> Capture | None:
        running = self.values["control"] & reg.RUN and self._enabled()
        if not running or not reg.MIN_RATE_HZ <= self.values["rate"] <= reg.MAX_RATE_HZ:
            return None
        return self._layout().capture

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        enabled, layout = self._enabled(), self._layout()
        counts = self._convert(first * WINDOW_SAMPLES, count * WINDOW_SAMPLES)
        bits = np.zeros((count, layout.capture.frame_bits), np.uint8)
        for channel, at, compressed in zip(
            enabled, layout.first_bits, layout.compressed, strict=True
        ):
            samples = counts[:, [channel]]
            if compressed:
                sent = _serialise(transform(samples, reg.rows_in(self.values, channel)), SUM_BITS)
            else:
                sent = _serialise(samples + ZERO_CODE, reg.SAMPLE_BITS)
            sent = sent.reshape(count, -1)
            bits[:, at : at + sent.shape[1]] = sent
        self.values["frame_count"] = (first + count) & 0xFFFF_FFFF
        return bits

    def _enabled(self) -> list[int]:
        return reg.channels_in(self.values["enable"])

    def _layout(self) -> FrameLayout:
        compressed = [bool(self.values["compress"] >> channel & 1) for channel in self._enabled()]
        return FrameLayout(compressed, self.values["rate"])

    def _convert(self, first_sample: int, samples: int) -> NDArray[np.int16]:
        conditions, rate_hz = self._conditions, self.values["rate"]
        design = Design(
            rate_hz=rate_hz,
            bits=reg.SAMPLE_BITS,
            uv_per_count=reg.UV_PER_COUNT,
            highpass_hz=reg.HIGHPASS_HZ[self.values["control"] >> reg.HIGHPASS_SHIFT & 3],
            lowpass_hz=reg.LOWPASS_SHARE * rate_hz,
            thermal_uv_rms=_THERMAL_UV_RMS,
        )
        if rate_hz != self._source_rate_hz:
            self._source, self._source_rate_hz = conditions.source(rate_hz, reg.CHANNELS), rate_hz
        if first_sample == 0 or not self._front_end or self._front_end.design != design:
            self._front_end = FrontEnd(
                design, reg.CHANNELS, conditions.ideal, conditions.seed, conditions.bench
            )
        return self._front_end.convert(self._source.read(first_sample, samples))


def _serialise(words: NDArray[np.int16], bits: int) -> NDArray[np.uint8]:
    """The low `bits` of each word, the most significant first, a word a row."""
    return np.unpackbits(words.astype(">i2").reshape(-1, 1).view(np.uint8), axis=1)[:, 16 - bits :]
