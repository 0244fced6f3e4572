"""The emulator of a chip that a file describes.

It lays a frame out from the file's own words, and not by the driver's `Layout`, so that the
conformance suite compares two readings of them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base import Capture
from ..front_end import Design, Flaws, FrontEnd
from ..model import Conditions
from .design import PlainDesign
from .spi import PortedModel

_HIGHEST_CORNER = 0.45  # of the rate
_NO_HIGHPASS_HZ = 1e-3
_NOISE_COUNTS = 0.5


class PlainModel(PortedModel):
    def __init__(self, design: PlainDesign, conditions: Conditions) -> None:
        super().__init__(design.map.registers, design.port)
        self._design, self._conditions = design, conditions
        self._front_end: FrontEnd | None = None
        # Made now, so that a signal which cannot be played is refused before the start.
        defaults = {name: each.setting.default for name, each in design.map.settings.items()}
        self._rate_hz = design.capture(defaults).frame_rate_hz
        self._source = conditions.source(self._rate_hz, design.file.frame.channels)

    def _read(self, address: int) -> int:
        return self.values[self._names[address]] if self._powered and address in self._names else 0

    def _write(self, address: int, value: int) -> None:
        name = self._names.get(address)
        if name and self._powered and self._registers[name].writable:
            self.values[name] = value

    @property
    def output(self) -> Capture | None:
        """A code that the file does not list stops the chip."""
        settings = self._settings()
        is_running = self._design.map.is_started(self.values) and None not in settings.values()
        return self._design.capture(settings) if is_running else None

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        given, channels, output = self._conditions, self._design.file.frame.channels, self.output
        assert output
        if output.frame_rate_hz != self._rate_hz:
            self._rate_hz = output.frame_rate_hz
            self._source = given.source(self._rate_hz, channels)
        wanted = self._amplifier()
        if first == 0 or not self._front_end or self._front_end.design != wanted:
            self._front_end = FrontEnd(wanted, channels, given.ideal, given.seed, given.bench)
        body = self._serialise(self._front_end.convert(self._source.read(first, count)))
        preamble = output.preamble >> np.arange(output.preamble_bits)[::-1] & 1
        return np.hstack([np.tile(preamble.astype(np.uint8), (count, 1)), body])

    def _settings(self) -> dict[str, Any]:
        return {
            name: values.get(field.code_in(self.values[field.register]))
            for name, (field, values, _) in self._design.map.settings.items()
        }

    def _amplifier(self) -> Design:
        design, settings = self._design, self._settings()
        figures = design.file.emulator.model_dump(exclude_none=True)
        uv_per_count, highest_hz = design.uv_per_count(settings), _HIGHEST_CORNER * self._rate_hz
        noise_uv_rms = figures.pop("noise_uv_rms", _NOISE_COUNTS * uv_per_count)
        if mohm := figures.pop("input_impedance_mohm", None):
            figures["input_ohm"] = mohm * 1e6
        return Design(
            rate_hz=self._rate_hz,
            bits=design.file.frame.sample_bits,
            uv_per_count=uv_per_count,
            highpass_hz=min(
                design.quantity("highpass_hz", settings) or _NO_HIGHPASS_HZ, highest_hz
            ),
            lowpass_hz=min(design.quantity("lowpass_hz", settings) or highest_hz, highest_hz),
            thermal_uv_rms=noise_uv_rms,
            flaws=Flaws(**figures),
        )

    def _serialise(self, counts: NDArray[np.int16]) -> NDArray[np.uint8]:
        """Bits that hold no sample are 0."""
        frame = self._design.file.frame
        codes = counts[:, frame.channel_order or slice(None)].astype(np.int32)
        if frame.coding == "offset-binary":
            codes += 1 << frame.sample_bits - 1
        bits = np.unpackbits(codes.astype(">u2", order="C")[:, :, None].view(np.uint8), axis=2)
        bits = bits[:, :, -frame.sample_bits :][
            :, :, :: -1 if frame.bit_order == "lsb-first" else 1
        ]
        slots = np.pad(bits, ((0, 0), (0, 0), (frame.bits_before_sample, frame.bits_after_sample)))
        turns = slots.reshape(len(counts), -1, frame.interleave, slots.shape[2]).swapaxes(2, 3)
        body = turns.reshape(len(counts), -1)
        return np.pad(body, ((0, 0), (frame.header_bits, frame.trailer_bits)))
