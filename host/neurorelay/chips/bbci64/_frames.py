"""bbci64's frames: a header about the stimulators, and one sample of each enabled channel.

Byte 0 has a flag a stimulator for a pulse that begins (high half) and for the compliance limit
(low half), bytes 1-3 count pulses, and byte 4 checks the frame. Then each channel has 10 bits of
the tracking loop's DAC code and 8 of the ADC's, both in two's complement.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from .._pulses import PulseFlags
from ..base import Capture, Layout
from ._converter import ADC_BITS, ADC_MIN, COUNTS_A_STEP, DAC_BITS, DAC_MAX, DAC_MIN, LEVELS

PULSE_COUNT_BITS = 24
_HEADER_BYTES = 5
_SAMPLE_BITS = DAC_BITS + ADC_BITS
_BYTE_SUM = 0x5A  # neither a wire stuck low nor one stuck high gives it, at any frame length
_BATCH_FRAMES = 1024  # stays in the cache


def capture(channels: int, rate_hz: int) -> Capture:
    frame_bits = 8 * (_HEADER_BYTES + -(-_SAMPLE_BITS * channels // 8))
    return Capture(LineCode.CLOCKED, frame_bits * rate_hz, frame_bits)


def words(channels: int) -> Layout:
    first_bits = tuple(8 * _HEADER_BYTES + _SAMPLE_BITS * slot for slot in range(channels))
    return Layout(first_bits, 1, _SAMPLE_BITS, signed=True)


def encode(dac: NDArray[np.int32], adc: NDArray[np.int32], flags: PulseFlags) -> NDArray[np.uint8]:
    """Codes as (frames, channels), to the bits on the wire."""
    words = (dac << ADC_BITS | adc & 0xFF).astype(">i4", order="C")
    bits = np.unpackbits(words.view(np.uint8)).reshape(*words.shape, 32)[:, :, -_SAMPLE_BITS:]
    body = np.packbits(bits.reshape(len(words), -1), axis=1)
    header = np.zeros((len(words), _HEADER_BYTES), np.uint8)
    header[:, :4] = flags.total.astype(">u4")[:, None].view(np.uint8)
    header[:, 0] = flags.began << 4 | flags.limited
    frames = np.hstack([header, body])
    frames[:, 4] = _BYTE_SUM - frames.sum(axis=1, dtype=np.uint8)
    return np.unpackbits(frames, axis=1)


def intact(frames: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return np.asarray(frames.sum(axis=1, dtype=np.uint8) == _BYTE_SUM)


def pulse_flags(frames: NDArray[np.uint8]) -> PulseFlags:
    words = np.ascontiguousarray(frames[:, :4]).view(">u4")[:, 0]
    began, limited = np.divmod(frames[:, 0], np.uint8(16))
    return PulseFlags(began, limited, words & (1 << PULSE_COUNT_BITS) - 1)


def decode(frames: NDArray[np.uint8], channels: int) -> NDArray[np.int16]:
    """Four samples fill nine bytes, so every fourth lies alike, and one view holds them all."""
    out = np.empty((len(frames), channels), np.int16)
    for first in range(0, len(frames), _BATCH_FRAMES):
        batch = np.ascontiguousarray(frames[first : first + _BATCH_FRAMES])
        for lane in range(min(4, channels)):
            counts = out[first : first + _BATCH_FRAMES, lane::4]
            at = _HEADER_BYTES + 2 * lane - 1  # a word that ends with the sample's last byte
            view = np.ndarray(counts.shape, ">u4", batch.data, at, (batch.shape[1], 9))
            words = view.astype(np.intp)
            words >>= 6 - 2 * lane
            words &= (1 << _SAMPLE_BITS) - 1
            counts[:] = _counts_by_word().take(words)
    return out


@cache
def _counts_by_word() -> NDArray[np.int16]:
    """The DAC's share and the ADC's, put together, for each value of a sample's bits."""
    dac = np.arange(DAC_MIN, DAC_MAX + 1) * COUNTS_A_STEP
    counts = np.roll(dac, DAC_MIN)[:, None] + np.roll(LEVELS, ADC_MIN)
    return np.asarray(counts.clip(-0x8000, 0x7FFF), np.int16).ravel()
