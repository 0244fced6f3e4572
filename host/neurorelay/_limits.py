"""What a board may be armed with, and the trains that it may be asked for.

Only the form is checked here. Whether a train is within the limits is for the board to say.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ._errors import SettingError
from ._units import Duration, seconds

_STEP_UA = 10
_MAX_UA = 2000
_MAX_STEPS = 16
_MAX_PULSE_US = 40_000
_HOUR_US = 3_600_000_000
_MIDDLES = [(step + 0.5) / _MAX_STEPS for step in range(_MAX_STEPS)]
_DECAY = [math.exp(-3 * step / _MAX_STEPS) for step in range(_MAX_STEPS)]
_SHAPES = {
    "square": [1.0],
    "half-sine": [math.sin(math.pi * at) / math.sin(math.pi * _MIDDLES[7]) for at in _MIDDLES],
    "rising-exponential": _DECAY[::-1],
    "decaying-exponential": _DECAY,
}


def _check(name: str, value: Any, least: float, most: float, step: int = 0) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and not (step and value % step)):
        kind = {0: "a number", 1: "a whole number"}.get(step, f"a multiple of {step}")
        raise SettingError(f"{name} cannot be {value!r}; give {kind} from {least:,} to {most:,}")


def _down(value: float) -> int:
    """A limit is never rounded up, beyond the error of a decimal fraction in binary."""
    return math.floor(value * (1 + 1e-12))


def _period_us(rate_hz: float) -> int:
    return math.ceil(1e6 / rate_hz * (1 - 1e-12))


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The most that the stimulators may give. None has a default: they depend on the electrode."""

    current_ua: float
    charge_nc: float
    """In one phase."""
    area_um2: float
    """Of the smallest electrode that stimulates."""
    density_uc_cm2: float
    """The charge a phase that its material and the tissue bear, for each unit of that area."""
    imbalance: float
    """By how much the two phases' charges may differ, as a fraction of the greater."""
    rate_hz: float
    """Pulses a second, of all stimulators together."""
    duty: float
    """The fraction of the time in which current is driven, summed over the stimulators."""

    def __post_init__(self) -> None:
        _check("current_ua", self.current_ua, _STEP_UA, _MAX_UA)
        _check("charge_nc", self.charge_nc, 0.1, 80_000)
        _check("area_um2", self.area_um2, 1, 4_000_000_000)
        _check("density_uc_cm2", self.density_uc_cm2, 0.001, 10_000)
        _check("imbalance", self.imbalance, 0, 0.5)
        _check("rate_hz", self.rate_hz, 0.001, 10_000)
        _check("duty", self.duty, 0.000001, 1)
        fields = self._fields()
        if fields["charge_pc"] * 100_000 > fields["area_um2"] * fields["density_nc_cm2"]:
            raise SettingError(
                f"charge_nc = {self.charge_nc:g} on {self.area_um2:g} um2 is over "
                f"{self.density_uc_cm2:g} uC/cm2; give at most "
                f"{fields['area_um2'] * fields['density_nc_cm2'] / 1e8:g}"
            )

    def _fields(self) -> dict[str, int]:
        return {
            "current_ua": _down(self.current_ua),
            "charge_pc": _down(self.charge_nc * 1e3),
            "area_um2": _down(self.area_um2),
            "density_nc_cm2": _down(self.density_uc_cm2 * 1e3),
            "imbalance_ppm": _down(self.imbalance * 1e6),
            "rate_millihz": _down(self.rate_hz * 1e3),
            "duty_ppm": _down(self.duty * 1e6),
        }


@dataclass(frozen=True, kw_only=True)
class TriggerLimits:
    """The most that the trigger output may give."""

    width: Duration
    """Of one pulse."""
    rate_hz: float
    duty: float
    """The fraction of the time in which it is high."""

    def __post_init__(self) -> None:
        if not 1 <= self._width_us <= 1_000_000:
            raise SettingError(f"width cannot be {self.width!r}; give from 1us to 1s")
        _check("rate_hz", self.rate_hz, 0.001, 10_000)
        _check("duty", self.duty, 0.000001, 1)

    @property
    def _width_us(self) -> int:
        return _down(seconds(self.width, "width") * 1e6)

    def _fields(self) -> dict[str, int]:
        rate_millihz, duty_ppm = _down(self.rate_hz * 1e3), _down(self.duty * 1e6)
        return {"width_us": self._width_us, "rate_millihz": rate_millihz, "duty_ppm": duty_ppm}


@dataclass(frozen=True, kw_only=True)
class Train:
    """A number of biphasic pulses from one stimulator."""

    current_ua: float
    """The first phase's peak, in steps of 10."""
    phase_us: int
    pulses: int = 1
    rate_hz: float | None = None
    """A single pulse needs none, and then takes all of the rate or duty that the limits allow."""
    stimulator: int = 0
    shape: str | Sequence[float] = "square"
    """A name, or up to 16 equally long steps as fractions of the peak. Both phases have it."""
    gap_us: int = 50
    second_phase_us: int | None = None
    """As long as the first, unless given."""
    second_current_ua: float | None = None
    """The nearest to balancing the first, unless given."""
    anodic_first: bool = False
    discharge_us: int = 200
    delay_us: int = 0
    """Before the first pulse: it sets apart trains that are started together."""

    def __post_init__(self) -> None:
        _check("current_ua", self.current_ua, _STEP_UA, _MAX_UA, _STEP_UA)
        _check("phase_us", self.phase_us, 10, _MAX_PULSE_US, 1)
        _check("pulses", self.pulses, 1, 1_000_000, 1)
        _check("stimulator", self.stimulator, 0, 3, 1)
        _check("gap_us", self.gap_us, 5, _MAX_PULSE_US, 1)
        _check("second_phase_us", self._second_us, 10, _MAX_PULSE_US, 1)
        _check("second_current_ua", self._second_ua, _STEP_UA, _MAX_UA, _STEP_UA)
        _check("discharge_us", self.discharge_us, 10, 65_535, 1)
        _check("delay_us", self.delay_us, 0, _HOUR_US, 1)
        if not isinstance(self.anodic_first, bool):
            raise SettingError(f"anodic_first cannot be {self.anodic_first!r}; give true or false")
        object.__setattr__(self, "shape", _checked_shape(self.shape))
        if self._length_us - self.discharge_us > _MAX_PULSE_US:
            raise SettingError("the phases and their gap last over 40 ms; shorten them")
        if self.rate_hz is None and self.pulses > 1:
            raise SettingError(f"a train of {self.pulses} pulses needs a rate; give rate_hz")
        if self.rate_hz is not None:
            _check("rate_hz", self.rate_hz, 0.001, 10_000)
            if _period_us(self.rate_hz) < self._length_us:
                raise SettingError(
                    f"a pulse and its discharge last {self._length_us} us, too long for "
                    f"{self.rate_hz:g} Hz; shorten them, or lower rate_hz"
                )

    @property
    def _second_us(self) -> int:
        return self.phase_us if self.second_phase_us is None else self.second_phase_us

    @property
    def _second_ua(self) -> float:
        if self.second_current_ua is not None:
            return self.second_current_ua
        return round(self.current_ua * self.phase_us / self._second_us / _STEP_UA) * _STEP_UA

    @property
    def _length_us(self) -> int:
        return int(self.phase_us + self.gap_us + self._second_us + self.discharge_us)

    def _length_s(self, sample_rate_hz: float) -> float:
        """From the command to the train's end. Its pulses start on samples."""
        period = math.ceil(sample_rate_hz / self.rate_hz) if self.rate_hz else 0
        samples = 2 + (self.pulses - 1) * period
        return samples / sample_rate_hz + (self.delay_us + self._length_us) / 1e6

    def _fields(self, limits: Limits) -> dict[str, Any]:
        steps = _SHAPES[self.shape] if isinstance(self.shape, str) else self.shape
        first, second = (
            bytes(round(step * peak_ua / _STEP_UA) for step in steps)
            for peak_ua in (self.current_ua, self._second_ua)
        )
        if self.rate_hz is None:
            allowed, driven_us = limits._fields(), int(self.phase_us + self._second_us)
            by_rate_us = -(-(10**9) // allowed["rate_millihz"])
            by_duty_us = -(-driven_us * 10**6 // allowed["duty_ppm"])
            period_us = min(max(by_rate_us, by_duty_us, self._length_us), _HOUR_US)
        else:
            period_us = _period_us(self.rate_hz)
        whole = ("stimulator", "pulses", "delay_us", "gap_us", "discharge_us", "anodic_first")
        return {name: int(getattr(self, name)) for name in whole} | {
            "period_us": period_us,
            "first_us": int(self.phase_us),
            "second_us": int(self._second_us),
            "first": first,
            "second": second,
        }


def _checked_shape(shape: Any) -> str | tuple[float, ...]:
    if isinstance(shape, str) and shape in _SHAPES:
        return shape
    is_steps = hasattr(shape, "__len__") and not isinstance(shape, str)
    if not is_steps or not 1 <= len(shape) <= _MAX_STEPS:
        raise SettingError(
            f"that is no shape; give {', '.join(_SHAPES)}, or 1 to 16 fractions of the peak"
        )
    for step in shape:
        _check("a step of the shape", step, 0, 1)
    return tuple(float(step) for step in shape)
