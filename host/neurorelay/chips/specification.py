"""What a chip's makers publish of its front end, in the terms of `neurorelay characterize`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

FIGURE_NAMES = (
    "noise_uv_rms", "gain", "highpass_hz", "lowpass_hz", "linear_range_mv_pp", "thd_db", "sndr_db",
    "enob_bits", "inl_lsb", "dnl_lsb", "crosstalk_db", "cmrr_db", "psrr_db", "input_impedance_mohm",
    "recovery_ms", "playback_snr_db",
)  # fmt: skip


class Limit(NamedTuple):
    """A published figure, and the values that pass. With neither end, it is only shown."""

    published: str
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Specification:
    limits: Mapping[str, Limit] = field(default_factory=dict)
    """By the figures' names in `characterize --json`, such as `noise_uv_rms`."""
    band_hz: tuple[float, float] | None = None
    """The corners that the settings ask for, around which the tones are placed."""
    impedance_at_hz: float | None = None
    """Where the input impedance is specified. None: at the gain's tone."""
    full_scale_uv: float | None = None
    """The peak at which it clips, where that is less than `Chip.count_range` implies."""


def corner_limits(highpass_hz: float, lowpass_hz: float) -> dict[str, Limit]:
    """Corners are published without a tolerance, so a fifth either way is chosen."""
    corners = {"highpass_hz": highpass_hz, "lowpass_hz": lowpass_hz}
    return {name: Limit(f"{hz:g}", 0.8 * hz, 1.2 * hz) for name, hz in corners.items()}


def noise_limit(published: str, uv_rms: float, uv_per_count: float) -> Limit:
    """For an amplifier's measured noise: a fifth more passes, with the converter's rounding."""
    return Limit(published, high=math.hypot(1.2 * uv_rms, uv_per_count / math.sqrt(12)))


def tone_peak_uv(full_scale_uv: float) -> float:
    """The sine at which gain and THD are stated: 1 mV peak to peak, or half of a smaller range."""
    return min(500.0, full_scale_uv / 2)
