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

# Fields of `feature_0` and `feature_1`, as (shift, bits). Bit n of `feature_select` runs unit n.
FEATURE_FIELDS = {
    "kind": (0, 2),
    "window": (4, 3),
    "channel": (8, 6),
    "other_channel": (16, 6),
    "band": (24, 4),
    "other_band": (28, 4),
}
ENERGY, PLV, PAC = 1, 2, 3
UNITS = 2
WINDOW_FRAMES = tuple(256 << code for code in range(8))
BANDS_HZ = (
    (1, 4), (4, 8), (6, 10), (4, 12), (8, 13), (13, 20), (20, 30), (13, 30),
    (30, 50), (30, 60), (30, 80), (60, 100), (60, 120), (80, 150), (100, 200), (150, 250),
)  # fmt: skip

# Fields of `result_0` and `result_1`.
RESULT_VALID = 1 << 31
RESULT_NUMBER_SHIFT = 28
RESULT_NUMBERS = 8
RESULT_MAX = (1 << RESULT_NUMBER_SHIFT) - 1
RESULT_FRACTION_BITS = 10
