"""Corners to register values and back. The curves and resistor steps are from rhxregisters.cpp."""

import math
from collections.abc import Callable

import numpy as np

LOWPASS_HZ = (100.0, 20_000.0)
HIGHPASS_HZ = (0.1, 500.0)
# A resistor's ohms with both of its controls at 0, and a step of the fine and the coarse one.
_RH1, _RH2, _RL = (2200, 600, 29_400), (8700, 763, 38_400), (3500, 175, 12_700)
_RL_EXTRA_OHM, _RL_EXTRA = 3_000_000, 1 << 6

Resistor = tuple[int, int, int]


def lowpass_value(hz: float) -> int:
    """Registers 8 to 11, for on-chip resistors, with the auxiliary inputs off."""
    steps = (*_steps(_rh1_ohm(hz), _RH1, 63, 31), *_steps(_rh2_ohm(hz), _RH2, 63, 31))
    return int.from_bytes(bytes(steps))


def highpass_value(hz: float) -> int:
    """Registers 12 and 13."""
    extra = hz < 0.15
    fine, coarse = _steps(_rl_ohm(hz) - extra * _RL_EXTRA_OHM, _RL, 127, 63)
    return fine << 8 | extra * _RL_EXTRA | coarse


def lowpass_hz(value: int) -> float:
    fine_1, coarse_1, fine_2, coarse_2 = value.to_bytes(4)
    first = _corner_hz(_rh1_ohm, _ohm(_RH1, fine_1 & 63, coarse_1 & 31), LOWPASS_HZ)
    second = _corner_hz(_rh2_ohm, _ohm(_RH2, fine_2 & 63, coarse_2 & 31), LOWPASS_HZ)
    return math.sqrt(first * second)


def highpass_hz(value: int) -> float:
    ohm = _ohm(_RL, value >> 8 & 127, value & 63) + bool(value & _RL_EXTRA) * _RL_EXTRA_OHM
    return _corner_hz(_rl_ohm, ohm, HIGHPASS_HZ)


def offset_removal_hz(code: int, rate_hz: float) -> float:
    return -rate_hz * math.log1p(-(2.0**-code)) / (2 * math.pi)


def offset_removal_code(hz: float, rate_hz: float) -> int:
    return min(range(1, 16), key=lambda code: abs(math.log(offset_removal_hz(code, rate_hz) / hz)))


def roundest_hz(value: int, of: Callable[[float], int], span: tuple[float, float]) -> float | None:
    """The corner with the fewest digits, up to four, that gives this value."""
    for digits in range(1, 5):
        for power in range(-digits, 6 - digits):
            for whole in range(10 ** (digits - 1), 10**digits):
                hz = float(f"{whole}e{power}")
                if span[0] <= hz <= span[1] and of(hz) == value:
                    return hz
    return None


def _steps(ohm: float, resistor: Resistor, most_fine: int, most_coarse: int) -> tuple[int, int]:
    base, fine_ohm, coarse_ohm = resistor
    rest = max(0.0, ohm - base + fine_ohm / 2)
    coarse = min(most_coarse, int(rest // coarse_ohm))
    return min(most_fine, int((rest - coarse * coarse_ohm) // fine_ohm)), coarse


def _ohm(resistor: Resistor, fine: int, coarse: int) -> float:
    return resistor[0] + fine * resistor[1] + coarse * resistor[2]


def _corner_hz(ohm_for: Callable[[float], float], ohm: float, span: tuple[float, float]) -> float:
    falling_hz = np.geomspace(1.5 * span[1], span[0] / 1.5, 200)
    return float(np.interp(ohm, [ohm_for(hz) for hz in falling_hz], falling_hz))


def _fit(hz: float, scale: float, *terms: float) -> float:
    decades = math.log10(hz)
    return scale * 10.0 ** sum(term * decades**power for power, term in enumerate(terms))


def _rh1_ohm(hz: float) -> float:
    return _fit(hz, 0.9730, 8.0968, -1.1892, 0.04767)


def _rh2_ohm(hz: float) -> float:
    return _fit(hz, 1.0191, 8.1009, -1.0821, 0.03383)


def _rl_ohm(hz: float) -> float:
    if hz < 4:
        return _fit(hz, 1.0061, 4.9391, -1.2088, 0.5698, 0.1442)
    return _fit(hz, 1.0061, 4.7351, -0.5916, 0.08482)
