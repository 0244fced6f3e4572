"""The register map. The report gives only its size: 10 addresses of 32 bits (section 4, SPI)."""

from ..base import Register

IDENTITY = 0xE2EC_6401

REGISTERS = {
    "id": Register(0, writable=False, reset=IDENTITY),
    "control": Register(1),
    "enable_a": Register(2, reset=0xFFFF_FFFF),
    "enable_b": Register(3, reset=0xFFFF_FFFF),
    "frame_count": Register(4, writable=False),
    "feature_0": Register(5),
    "feature_1": Register(6),
    "feature_select": Register(7),
    "result_0": Register(8, writable=False),
    "result_1": Register(9, writable=False),
}

# Fields of `control`. The two-bit fields index the tables below.
RUN = 1 << 0
CHOPPING = 1 << 1
INPUT_RESET = 1 << 2
GAIN_SHIFT = 4
HIGHPASS_SHIFT = 6

GAINS = (1, 2, 4, 8)
HIGHPASS_HZ = (1.0, 0.5, 0.25, 0.1)

CHANNELS = 64
SAMPLE_BITS = 10
FRAME_BITS = CHANNELS * SAMPLE_BITS
BIT_RATE_HZ = 1_000_000  # section 4, digital data serializer
LOWPASS_HZ = 500.0  # table 1
UV_PER_COUNT = 3.125  # at gain 1: 3.2 mV peak to peak, where table 1 asks for over 3
