"""The register map, all of it chosen, and the ranges that the paper gives its fields."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ..base import Register

IDENTITY = 0x9316_4001

CHANNELS = 64
COLUMNS = 8  # channel = 8 * row + column
SAMPLE_BITS = 8
SAMPLE_RATE_HZ = 30_000  # section II-B
LINK_BITS_PER_S = 4_000_000  # section II-B: the stream stays below this
RATES_HZ = (30_000, 15_000, 10_000, 7500, 6000, 5000, 4000, 3000, 2000, 1000)

# Section III gives the ends and the number of steps. Those between are evenly spaced in ratio.
HIGHPASS_HZ = (15, 22, 33, 49, 72, 106, 157, 232)
LOWPASS_HZ = (5200, 6500, 8100, 10_150)
GAIN_DB = (0, 3, 6, 9, 12, 15, 18)
_FIRST_STAGE_DB = 45
_CONVERTER_SPAN_UV = 1e6
TONE_UV = 250.0
MAX_TONE_HZ = 14_000

# Fields of `control`.
RUN = 1 << 0
SPIKE_MODE = 1 << 1
# Of `spikes` and `tone`, above the threshold in quarters of sigma and the frequency in hertz.
SLOTS_SHIFT = 8
COLUMN_SHIFT = 16


class Site(NamedTuple):
    """A channel's byte: indices into the three tables."""

    highpass: int
    lowpass: int
    gain: int


def uv_per_count(gain_db: float) -> float:
    return _CONVERTER_SPAN_UV / 2**SAMPLE_BITS / 10 ** ((_FIRST_STAGE_DB + gain_db) / 20)


def site_values(sites: Sequence[Site]) -> dict[str, int]:
    """Four channels a register, the first highest."""
    table = bytes(site.highpass << 5 | site.lowpass << 3 | site.gain for site in sites)
    return {f"sites_{n}": int.from_bytes(table[4 * n : 4 * n + 4]) for n in range(CHANNELS // 4)}


def sites_in(values: Mapping[str, int]) -> list[Site]:
    table = b"".join(values[f"sites_{n}"].to_bytes(4) for n in range(CHANNELS // 4))
    return [Site(byte >> 5, byte >> 3 & 3, min(byte & 7, len(GAIN_DB) - 1)) for byte in table]


def enable_values(channels: Iterable[int]) -> dict[str, int]:
    high, low = divmod(sum(1 << channel for channel in channels), 1 << 32)
    return {"enable_low": low, "enable_high": high}


def channels_in(values: Mapping[str, int]) -> list[int]:
    mask = values["enable_high"] << 32 | values["enable_low"]
    return [channel for channel in range(CHANNELS) if mask >> channel & 1]


REGISTERS = {
    "id": Register(0, writable=False, reset=IDENTITY),
    "control": Register(1),
    "rate": Register(2, reset=4000),
    "enable_low": Register(3, reset=0xFFFF_FFFF),
    "enable_high": Register(4, reset=0xFFFF_FFFF),
    "spikes": Register(5, reset=CHANNELS << SLOTS_SHIFT | 20),
    "tone": Register(6),
    "frame_count": Register(7, writable=False),
} | {f"sites_{n}": Register(0x10 + n) for n in range(CHANNELS // 4)}
