"""What the FPGA chip has and no real chip does. The host and the gateware both go by this."""

from enum import IntEnum

from .chips.base import Register

IDENTITY = 0xF96A_0001

REGISTERS = {
    "fpga_id": Register(0x70, writable=False, reset=IDENTITY),
    "chip": Register(0x71, writable=False),  # a write chooses; it reads as the chosen identity
    "source": Register(0x72, reset=0xFFFF_0000),
    "load": Register(0x73),
    "load_check": Register(0x74, writable=False),
}

# Fields of `source`, above its two bits of `Source`.
COLUMNS_SHIFT = 4  # three bits: log2 of the loaded columns
LAST_SHIFT = 16  # the period, less one

CHANNELS = 64
SAMPLE_BITS = 10
MEMORY_SAMPLES = 8192
SAMPLES_A_WORD = 3
COUNTER_STRIDE = 16  # from one channel to the next
ROUND_KEYS = (0x9E37, 0x79B9, 0x7F4A, 0x7C15, 0xF39C, 0xC060)


class Source(IntEnum):
    COUNTER = 0
    RANDOM = 1
    LOADED = 2
