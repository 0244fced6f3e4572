"""pwl64 as its pins show it: register bank, tone synthesisers, converters and serialiser."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from .._flaws import Bench, Stages
from ..base import Capture
from ..front_end import Design, quantise
from ..model import ChipModel, Conditions
from . import frames as wire
from . import registers as reg
from .analogue import PHASES, Amplifiers
from .detector import SPIKE_TICKS, Detector, Sender

_Frames = Callable[[int, int], NDArray[np.uint8]]
"""The bytes of so many frames from a first one, each call going on from the last."""

_TICK_MOMENTS = np.arange(SPIKE_TICKS) * PHASES // wire.TICKS_PER_SAMPLE
_SPIKE_SAMPLES = SPIKE_TICKS // wire.TICKS_PER_SAMPLE


class Pwl64Model(ChipModel):
    def __init__(self, conditions: Conditions) -> None:
        super().__init__(reg.REGISTERS)
        self._seed = None if conditions.ideal else conditions.seed
        self._bench = conditions.bench or Bench()
        self._source = cache(lambda rate_hz: conditions.source(rate_hz, reg.CHANNELS))
        self._source(reg.SAMPLE_RATE_HZ)  # a signal that cannot be played is refused at once
        self._running: _Frames | None = None
        self._left_as: dict[str, int] = {}

    @property
    def output(self) -> Capture | None:
        channels, rate_hz = reg.channels_in(self.values), self.values["rate"]
        if not (self.values["control"] & reg.RUN and channels):
            return None
        if self.values["control"] & reg.SPIKE_MODE:
            return wire.spike_capture(self._slots) if 0 < self._slots <= wire.MAX_SLOTS else None
        capture = wire.tracking_capture(len(channels), rate_hz)
        fits = rate_hz in reg.RATES_HZ and capture.bit_rate_hz < reg.LINK_BITS_PER_S
        return capture if fits else None

    @property
    def _slots(self) -> int:
        return self.values["spikes"] >> reg.SLOTS_SHIFT & 0xFF

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        goes_on = self.values == self._left_as and self.values["frame_count"] == first & 0xFFFF_FFFF
        if not (first and goes_on and self._running):
            in_spike_mode = self.values["control"] & reg.SPIKE_MODE
            self._running = self._detect(first) if in_spike_mode else self._track(first)
        sent = self._running(first, count)
        self.values["frame_count"] = (first + count) & 0xFFFF_FFFF
        self._left_as = dict(self.values)
        return np.unpackbits(sent, axis=1)

    def _track(self, start: int) -> _Frames:
        rate_hz = self.values["rate"]
        if self._seed is None:  # an ideal chip converts its input at the very rate that it sends
            step, amplifiers = PHASES, self._amplifiers(rate_hz, start)
        else:
            step = PHASES * reg.SAMPLE_RATE_HZ // rate_hz
            amplifiers = self._amplifiers(reg.SAMPLE_RATE_HZ, start * step // PHASES)

        def frames(first: int, count: int) -> NDArray[np.uint8]:
            seen = amplifiers.span(first * step // PHASES, -(-(first + count) * step // PHASES))
            if step % PHASES:
                seen = amplifiers.between(slice(None), (first + np.arange(count)) * step)
            else:
                seen = seen[:, :: step // PHASES]
            return (quantise(seen.T, reg.SAMPLE_BITS) + wire.ZERO_CODE).astype(np.uint8)

        return frames

    def _detect(self, start: int) -> _Frames:
        window = wire.WINDOW_SAMPLES
        amplifiers = self._amplifiers(reg.SAMPLE_RATE_HZ, start * window)
        detector = Detector(reg.channels_in(self.values), self.values["spikes"] & 0xFF)
        sender = Sender(self._slots)

        def frame(number: int) -> bytes:
            first = number * window
            seen = amplifiers.span(first, first + window + _SPIKE_SAMPLES)
            counts = quantise(seen[:, :window], reg.SAMPLE_BITS)

            def ticks(row: int, sample: int) -> NDArray[np.int16]:
                moments = (first + sample) * PHASES + _TICK_MOMENTS
                fast = quantise(amplifiers.between(row, moments), reg.SAMPLE_BITS)
                fast[0] = counts[row, sample]  # the conversion that crossed, whatever the rounding
                return fast

            return sender.frame(number, detector.find(number, counts, ticks))

        def frames(first: int, count: int) -> NDArray[np.uint8]:
            sent = b"".join(map(frame, range(first, first + count)))
            return np.frombuffer(sent, np.uint8).reshape(count, -1)

        return frames

    def _amplifiers(self, rate_hz: int, start: int) -> Amplifiers:
        channels, sites = reg.channels_in(self.values), reg.sites_in(self.values)
        bench, stages, tone = self._bench, None, self.values["tone"]
        if self._seed is not None and (bench.stimulus or bench.defects):
            scale_uv = reg.uv_per_count(reg.GAIN_DB[sites[channels[0]].gain])
            design = Design(rate_hz, reg.SAMPLE_BITS, scale_uv, 0, 0, 0)  # it has its own filters
            stages = Stages(design, reg.CHANNELS, self._seed, bench, channels)
        read_uv = partial(self._inputs_uv, np.array(channels), stages, tone, rate_hz)
        chosen = {each: sites[each] for each in channels}
        return Amplifiers(read_uv, chosen, self._seed, start, bench, stages)

    def _inputs_uv(
        self,
        channels: NDArray[np.int64],
        stages: Stages | None,
        tone: int,
        rate_hz: int,
        start: int,
        count: int,
    ) -> NDArray[np.float32]:
        """A tone takes the place of one column's electrodes."""
        tone_hz, column = tone & 0xFFFF, tone >> reg.COLUMN_SHIFT & 7
        toned = (channels % reg.COLUMNS == column) & (tone_hz > 0)
        if toned.all():
            uv = np.empty((count, len(channels)), np.float32)
        elif stages:
            uv = stages.before(self._source(rate_hz).read(start, count).astype("f8")).astype("f4")
        else:
            uv = self._source(rate_hz).read(start, count)[:, channels]
        if toned.any():
            turns = (start + np.arange(count)) * tone_hz % rate_hz / rate_hz
            uv[:, toned] = reg.TONE_UV * np.sin(2 * np.pi * turns)[:, None]
        return uv
