"""The register map, and what the registers put on the wires."""

from collections.abc import Mapping

from neurorelay_protocol.messages import LineCode
from neurorelay_protocol.packets import MAX_PAYLOAD_BYTES

from ..base import Capture, Register

IDENTITY = 0x7E57_0001

REGISTERS = {
    "id": Register(0, writable=False, reset=IDENTITY),
    "control": Register(1),
    "bit_rate": Register(2, reset=1_000_000),
    "frame_bits": Register(3, reset=640),
    "frame_count": Register(4, writable=False),
    "counter_start": Register(5),
}

# Fields of `control`. The two-bit line code indexes LINE_CODES.
RUN = 1 << 0
RANDOM = 1 << 1
BOARD_CLOCK = 1 << 2
LONG_PREAMBLE = 1 << 3
LINE_CODE_SHIFT = 4

LINE_CODES = ("ddr", "clocked", "pwm")
# Neither ends as it begins, so no shifted copy of one can overlap it.
PREAMBLES = {16: 0xEB90, 32: 0xFE6B_2840}

COUNTER_BITS = 32
MAX_BODY_BITS = MAX_PAYLOAD_BYTES * 8  # a block holds at least one frame


def capture(values: Mapping[str, int]) -> Capture | None:
    """The stream that these register values ask for; None where there is no such stream."""
    control, bit_rate_hz, body_bits = values["control"], values["bit_rate"], values["frame_bits"]
    code = control >> LINE_CODE_SHIFT & 3
    if code >= len(LINE_CODES) or not bit_rate_hz or not COUNTER_BITS <= body_bits <= MAX_BODY_BITS:
        return None
    line_code = LineCode[LINE_CODES[code].upper()]
    if line_code == LineCode.PWM:
        size = 32 if control & LONG_PREAMBLE else 16
        return Capture(line_code, bit_rate_hz, size + body_bits, PREAMBLES[size], size)
    cycle_bits = 2 if line_code == LineCode.DDR else 1
    if body_bits % cycle_bits:
        return None
    clock_out_hz = bit_rate_hz // cycle_bits if control & BOARD_CLOCK else 0
    return Capture(line_code, bit_rate_hz, body_bits, clock_out_hz=clock_out_hz)
