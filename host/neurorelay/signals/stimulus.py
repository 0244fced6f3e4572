"""What a signal source is asked to put on a chip."""

import math
import os
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from neurorelay._errors import NeurorelayError, SettingError

_SHAPES = ("ground", "sine", "pulse", "file")
_PLACES = ("inputs", "common", "supply")


class StimulusError(NeurorelayError):
    """This bench cannot give that stimulus. What needs it is not measured; the message says why."""


@dataclass(frozen=True)
class Stimulus:
    """A waveform and where it goes. Inputs that it does not drive are grounded."""

    shape: Literal["ground", "sine", "pulse", "file"] = "ground"
    peak_uv: float = 0.0
    """From zero to the peak, at the chip: half of a sine's peak-to-peak value."""
    frequency_hz: float = 0.0
    """Of the sine, or how often the pulse repeats."""
    width_s: float = 0.0
    """Of the pulse."""
    into: Literal["inputs", "common", "supply"] = "inputs"
    """Between inputs and reference; on inputs and reference alike; or on the chip's supply."""
    channels: tuple[int, ...] | None = None
    """The inputs that are driven; None for all."""
    series_ohm: float = 0.0
    """A resistor in series with each input."""
    file: str | None = None
    """A signal file, played in a loop."""
    file_rate_hz: float | None = None
    file_scale_uv: float | None = None
    """These two supply what the file does not say, as in `load_signal`."""

    def __post_init__(self) -> None:
        if self.shape not in _SHAPES or self.into not in _PLACES:
            raise SettingError(
                f"no stimulus is a {self.shape!r} into {self.into!r}; give a shape of "
                f"{', '.join(_SHAPES)}, into one of {', '.join(_PLACES)}"
            )
        for name in ("peak_uv", "frequency_hz", "width_s", "series_ohm"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise SettingError(f"a stimulus cannot have {name}={value!r}; give 0 or more")
            object.__setattr__(self, name, float(value))
        if self.shape in ("sine", "pulse") and not self.frequency_hz:
            raise SettingError(f"a {self.shape} needs a frequency; give frequency_hz")
        if self.shape == "pulse" and not 0 < self.width_s < 1 / self.frequency_hz:
            raise SettingError("a pulse needs a width shorter than its period; give width_s")
        if (self.shape == "file") != (self.file is not None):
            raise SettingError("the shape 'file' and a file go together; give both or neither")
        if self.file is not None and self.into != "inputs":
            raise SettingError("a file plays only into the inputs; leave out `into`")
        if self.file is not None:
            object.__setattr__(self, "file", os.path.abspath(self.file))
        if self.channels is not None:
            object.__setattr__(self, "channels", tuple(map(int, self.channels)))

    def __str__(self) -> str:
        """In the words of an instruction to an operator."""
        if self.shape == "ground":
            return "every input grounded, with the generator off"
        rate = f" at {self.file_rate_hz:g} S/s" if self.file_rate_hz else ""
        scale = f", {self.file_scale_uv:g} µV a unit" if self.file_scale_uv else ""
        waveform = {
            "sine": f"a {self.frequency_hz:.5g} Hz sine of {_volts(2 * self.peak_uv)} peak to peak",
            "pulse": f"a pulse from 0 to {_volts(self.peak_uv)}, {self.width_s * 1e3:.4g} ms wide, "
            f"at {self.frequency_hz:.4g} Hz",
            "file": f"{self.file}{rate}{scale}, in a loop,",
        }[self.shape]
        place = {
            "inputs": "on every input, against the reference",
            "common": "on every input and the reference together",
            "supply": "on the chip's analogue supply, with every input grounded",
        }[self.into]
        if self.into == "inputs" and self.channels is not None:
            place = f"on input {', '.join(map(str, self.channels))} alone, with the rest grounded"
        series = f", through {self.series_ohm / 1e6:.4g} MΩ an input" if self.series_ohm else ""
        return f"{waveform} {place}{series}"


def waveform_uv(stimulus: Stimulus, rate_hz: float, start: int, count: int) -> NDArray:
    """A sine rises from zero at sample 0, and a pulse first comes half a period later."""
    cycles = np.arange(start, start + count) * (stimulus.frequency_hz / rate_hz)
    if stimulus.shape == "pulse":
        return stimulus.peak_uv * ((cycles + 0.5) % 1 < stimulus.width_s * stimulus.frequency_hz)
    return stimulus.peak_uv * (stimulus.shape == "sine") * np.sin(2 * np.pi * cycles)


def _volts(uv: float) -> str:
    return f"{uv / 1e3:.4g} mV" if uv >= 1e3 else f"{uv:.4g} µV"
