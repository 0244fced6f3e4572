"""What the core refuses, before any of it takes effect."""

from . import codec
from .ring import frame_words

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Board, Buffer

_MIN_RING_BLOCKS = 4
_MAX_SPI_US = 250000  # the loop must come round before the ring does


class Refusal(Exception):
    """Raised with an error code and a reason; for a failed read-back, the step and its bytes."""


def check_spi(command: codec.Spi) -> None:
    """Refuse a bad script whole, before any of it reaches the chip."""
    if command.mode > 3 or not command.clock_hz:
        raise Refusal(codec.ERROR_MALFORMED, "no such SPI mode or clock")
    total_us = 0
    for step in command.steps:
        if len(step.expect) not in (0, len(step.send)) or len(step.mask) != len(step.expect):
            raise Refusal(codec.ERROR_MALFORMED, "expect and mask must be as long as send")
        total_us += step.wait_us + len(step.send) * 8000000 // command.clock_hz
    if total_us > _MAX_SPI_US:
        raise Refusal(codec.ERROR_UNSUPPORTED, "the steps take over 250 ms: split them")


def check_room(setup: "codec.SetCapture | None", buffer: "Buffer") -> None:
    """Blocks are copied into a link's buffer by code that checks no bounds."""
    room = len(buffer) - codec.PAYLOAD_OFFSET - codec.CRC_BYTES
    if setup and setup.block_frames * frame_words(setup) * 4 > room:
        reason = f"this link takes blocks of up to {room} bytes; use a preview, or USB"
        raise Refusal(codec.ERROR_UNSUPPORTED, reason)


def check_capture(board: "Board", setup: codec.SetCapture) -> None:
    if setup.line_code > 7 or not board.line_codes >> setup.line_code & 1:
        raise ValueError("this board cannot capture that line code")
    if not 0 < setup.bit_rate_hz <= board.max_bit_rate_hz:
        raise ValueError(f"this board captures up to {board.max_bit_rate_hz} bits a second")
    if (setup.line_code >= codec.LINE_PWM) != (setup.preamble_bits > 0):
        raise ValueError("PWM and polled frames have a preamble, and others have none")
    if setup.preamble_bits > 32 or setup.preamble >> setup.preamble_bits:
        raise ValueError("the preamble does not fit its bits, of which 32 are the most")
    if setup.line_code == codec.LINE_DDR and setup.frame_bits & 1:
        raise ValueError("a DDR frame has an even number of bits")
    period_us = setup.frame_bits * 1000000 // setup.bit_rate_hz
    if setup.frame_bits < setup.preamble_bits + 8 or not 16 <= period_us <= 1000000:
        raise ValueError("a frame has 8 bits or more, and lasts from 16 us to 1 s")
    words = frame_words(setup)
    if not 0 < setup.block_frames * words * 4 <= codec.MAX_PAYLOAD_BYTES:
        raise ValueError(f"a block holds from one frame to {codec.MAX_PAYLOAD_BYTES} bytes")
    if _MIN_RING_BLOCKS * setup.block_frames * (words + 1) * 4 > len(board.capture.ring):
        raise ValueError("blocks are too large for this board's ring")
    if setup.block_frames * period_us > 10000000:
        raise ValueError("a block lasts 10 s at most")
    board.capture.prepare(setup)
