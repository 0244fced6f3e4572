"""cs16 as its pins show it: registers, front end, the 16 accumulators and the PWM framer."""

import zlib

import numpy as np
from numpy.typing import NDArray

from ..base import Capture
from ..front_end import Design, Flaws, FrontEnd
from ..model import ChipModel, Conditions
from . import link
from . import registers as reg
from .decoder import WHITENING

_NOISE_UV_RMS = 2.85  # table I, over the whole band
_HIGHEST_CORNER = 0.45  # of the rate: a sampled model has no filter above that


class Cs16Model(ChipModel):
    def __init__(self, conditions: Conditions) -> None:
        super().__init__(reg.REGISTERS)
        self._conditions = conditions
        self._table = [0] * reg.MATRIX_WORDS
        self._chain: _Chain | None = None

    def set_power(self, on: bool) -> None:
        super().set_power(on)
        if not on:
            self._table = [0] * reg.MATRIX_WORDS
            self._chain = None

    def deselect(self, sent: bytes) -> None:
        super().deselect(sent)
        if (
            self._powered
            and len(sent) == 5
            and sent[0] == 0x80 | reg.REGISTERS["matrix_data"].address
        ):
            address = self.values["matrix_address"] % reg.MATRIX_WORDS
            self._table[address] = self.values["matrix_data"]
            self.values["matrix_address"] = address + 1
            self.values["matrix_check"] = reg.matrix_check(self._table[: address + 1])

    @property
    def output(self) -> Capture | None:
        form, values = self._format(), self.values
        if not form or not values["control"] & reg.RUN:
            return None
        return form.capture(values["sample_divider"], values["link_divider"])

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        form, output = self._format(), self.output
        assert form
        assert output
        state = [value for name, value in self.values.items() if name != "frame_count"]
        if first == 0 or not self._chain or self._chain.state != state:
            self._chain = _Chain(self, form, self._conditions, state)
        counter = self.values["frame_count"] if first else 0
        self.values["frame_count"] = (counter + count) & 0xFFFF_FFFF
        counters = (counter + np.arange(count)).astype(np.uint32)
        return _frame(self._chain.values(first, count), counters, form, output.frame_bits)

    def _format(self) -> link.Format | None:
        control = self.values["control"]
        ratio, channels = reg.ratio_of(control), len(reg.enabled(self.values))
        if not ratio or not channels:
            return None
        return link.Format(channels, ratio, bool(control & reg.HIGH_RESOLUTION))

    def matrix(self, form: link.Format) -> NDArray:
        if not self.values["control"] & reg.LOADED:
            return reg.generated_matrix(self.values["seed"], form.window, form.high_resolution)
        words = np.array(self._table[: 2 * form.window])
        nibbles = (words[:, None] >> np.arange(28, -1, -4) & 0xF).reshape(form.window, -1).T
        largest = reg.EIGHTHS if form.high_resolution else 1
        return np.clip((nibbles ^ 8) - 8, -largest, largest)


class _Chain:
    """From electrodes to a window's values, for one state of the registers."""

    def __init__(
        self, chip: Cs16Model, form: link.Format, conditions: Conditions, state: list[int]
    ) -> None:
        self.state = state
        self._form = form
        self._channels = reg.enabled(chip.values)
        self._matrix = chip.matrix(form).astype(np.float64)
        rate_hz = reg.CARRIER_HZ / chip.values["sample_divider"]
        self._source = conditions.source(rate_hz, reg.CHANNELS)
        chosen = reg.front_end_settings(chip.values["front_end"])
        lowpass_hz = min(chosen["lowpass_hz"], _HIGHEST_CORNER * rate_hz)
        design = Design(
            rate_hz=rate_hz,
            bits=reg.SAMPLE_BITS,
            uv_per_count=reg.UV_PER_COUNT / chosen["gain"],
            highpass_hz=min(chosen["highpass_hz"], _HIGHEST_CORNER * rate_hz),
            lowpass_hz=lowpass_hz,
            thermal_uv_rms=_NOISE_UV_RMS * (lowpass_hz / reg.LOWPASS_HZ[0]) ** 0.5,
            flaws=Flaws(cmrr_db=86, psrr_db=72, thd_db=-66),  # chosen, within table I
        )
        self._front_end = FrontEnd(
            design, reg.CHANNELS, conditions.ideal, conditions.seed, conditions.bench
        )

    def values(self, first: int, count: int) -> NDArray[np.int32]:
        """(frames, channels, values)."""
        window = self._form.window
        input_uv = self._source.read(first * window, count * window)
        # All 16, so that a channel's signal and mismatch do not depend on which others are on.
        counts = self._front_end.convert(input_uv)[:, self._channels].reshape(count, window, -1)
        # Whole numbers this small are exact in float64.
        values = self._matrix @ counts if self._form.ratio > 1 else counts
        # Only a whole window of -512 times -1 is too large, by one, and saturates.
        largest = (1 << self._form.value_bits - 1) - 1
        return np.minimum(values.astype(np.int32), largest).transpose(0, 2, 1)


def _frame(
    values: NDArray[np.int32], counters: NDArray[np.uint32], form: link.Format, frame_bits: int
) -> NDArray[np.uint8]:
    checked = np.hstack([_bits(counters), _bits(values, form.value_bits)])
    checks = np.array([zlib.crc32(row.tobytes()) for row in np.packbits(checked, axis=1)])
    preambles = _bits(np.full(len(values), link.PREAMBLE))
    fill = np.zeros((len(values), frame_bits - form.least_bits), np.uint8)
    bits = np.hstack([preambles, checked, _bits(checks), fill])
    whitened = bits[:, link.PREAMBLE_BITS + link.COUNTER_BITS :]
    keys = np.tile(_bits(counters * np.uint32(WHITENING)), frame_bits // 32)
    whitened ^= keys[:, : whitened.shape[1]]
    return bits


def _bits(numbers: NDArray, width: int = 32) -> NDArray[np.uint8]:
    """A row a frame: the low bits of each of its numbers, the most significant first."""
    octets = numbers.astype(">u4", order="C").reshape(len(numbers), -1, 1).view(np.uint8)
    return np.unpackbits(octets, axis=2)[:, :, 32 - width :].reshape(len(numbers), -1)
