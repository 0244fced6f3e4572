"""The register map, all of it chosen: the paper names only a table of rows (section III-B)."""

from collections.abc import Mapping, Sequence

from ..base import Register

IDENTITY = 0xC471_1601

CHANNELS = 16
SAMPLE_BITS = 10
ROWS = 8  # accumulators a channel (section III-B)
MIN_RATE_HZ = 100
MAX_RATE_HZ = 20_000  # section III-A
LOWPASS_SHARE = 0.4  # of the rate: 8 kHz at 20 kS/s (section III-A)
UV_PER_COUNT = 4.0

# Fields of `control`. The high-pass field indexes its table.
RUN = 1 << 0
HIGHPASS_SHIFT = 4
HIGHPASS_HZ = (1.0, 0.5, 0.1, 0.01)

_ROW_MASK = 0x3F


def row_registers(channel: int) -> tuple[str, str]:
    return f"rows_{channel}_a", f"rows_{channel}_b"


def row_values(channel: int, rows: Sequence[int]) -> dict[str, int]:
    """A byte a row, the first highest."""
    first, second = row_registers(channel)
    return {first: int.from_bytes(rows[:4], "big"), second: int.from_bytes(rows[4:], "big")}


def rows_in(values: Mapping[str, int], channel: int) -> list[int]:
    table = b"".join(values[name].to_bytes(4, "big") for name in row_registers(channel))
    return [row & _ROW_MASK for row in table]


def channels_in(mask: int) -> list[int]:
    return [channel for channel in range(CHANNELS) if mask >> channel & 1]


REGISTERS = {
    "id": Register(0, writable=False, reset=IDENTITY),
    "control": Register(1),
    "rate": Register(2, reset=MAX_RATE_HZ),
    "enable": Register(3, reset=0xFFFF),
    "compress": Register(4),
    "frame_count": Register(5, writable=False),
} | {
    name: Register(0x20 + 2 * channel + half, reset=value)
    for channel in range(CHANNELS)
    for half, (name, value) in enumerate(row_values(channel, range(ROWS)).items())
}
