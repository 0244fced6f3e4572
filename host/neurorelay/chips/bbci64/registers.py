"""The registers below 0x40, all of them chosen: the paper names none."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..base import Register
from . import stimulators

IDENTITY = 0xBBC1_6401

CHANNELS = 64
STIMULATORS = stimulators.COUNT
RATES_HZ = (2000, 16_000)  # section V
CONVERSIONS_PER_S = 128_000  # of the one multiplexed chain (section II)
CANCELLED_CHANNELS = 4  # section IV-C
TAPS = 32
HIGHPASS_HZ = 1.0
LOWPASS_SHARE = 0.45  # of the rate

# Fields of `control`.
RUN = 1 << 0
FAST = 1 << 1

# Fields of `canceller`. The taps' field holds their number less one.
CANCEL = 1 << 0
MAX_SHIFT = 7
SHIFT_AT = 4
TAPS_AT = 8

_SLOT_IN_USE = 0x80  # in each byte of `canceller_channels`, beside a channel's number

REGISTERS = {
    "id": Register(0, writable=False, reset=IDENTITY),
    "control": Register(1),
    "enable_a": Register(2, reset=0xFFFF_FFFF),
    "enable_b": Register(3, reset=0xFFFF_FFFF),
    "canceller": Register(4),
    "canceller_channels": Register(5),
    "frame_count": Register(6, writable=False),
    "pulse_count": Register(7, writable=False),
} | stimulators.REGISTERS


def slots_value(channels: Sequence[int]) -> int:
    return int.from_bytes([_SLOT_IN_USE | channel for channel in channels], "little")


def settings_in(values: Mapping[str, int]) -> dict[str, Any]:
    """What the writable registers stand for."""
    enabled, canceller = values["enable_a"] | values["enable_b"] << 32, values["canceller"]
    slots = values["canceller_channels"].to_bytes(CANCELLED_CHANNELS, "little")
    return {
        "channels": [channel for channel in range(CHANNELS) if enabled >> channel & 1],
        "rate_hz": RATES_HZ[bool(values["control"] & FAST)],
        "canceller": bool(canceller & CANCEL),
        "canceller_channels": sorted({slot % CHANNELS for slot in slots if slot & _SLOT_IN_USE}),
        "canceller_taps": (canceller >> TAPS_AT) % TAPS + 1,
        "canceller_shift": canceller >> SHIFT_AT & MAX_SHIFT,
    }
