"""pwl64's frames as the host reads them. docs/pwl64.md has the layouts as tables."""

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from .._spikes import Spikes
from ..base import Capture
from .registers import SAMPLE_BITS, SAMPLE_RATE_HZ

ZERO_CODE = 128
WINDOW_SAMPLES = 120
FRAMES_PER_S = SAMPLE_RATE_HZ // WINDOW_SAMPLES
TICKS_PER_SAMPLE = 3  # a spike is timed at 90 kS/s (section II-C)
TICKS_PER_S = TICKS_PER_SAMPLE * SAMPLE_RATE_HZ
WINDOW_TICKS = TICKS_PER_SAMPLE * WINDOW_SAMPLES
MAX_AGE_TICKS = 2047
MAX_SLOTS = 240
HEADER_BYTES = 4
CHECK_SEED = 0xA55A  # so that a stuck wire fails
VECTOR_BITS = 47  # section II-B
_MAX_LEAD_TICKS = 18
_SECOND_PEAK_LEADS = 1.25  # the high-pass swells the second lobe, so a near tie goes to the first


def tracking_capture(channels: int, rate_hz: int) -> Capture:
    return Capture(LineCode.CLOCKED, SAMPLE_BITS * channels * rate_hz, SAMPLE_BITS * channels)


def spike_capture(slots: int) -> Capture:
    frame_bits = 8 * HEADER_BYTES + 64 * slots
    return Capture(LineCode.CLOCKED, frame_bits * FRAMES_PER_S, frame_bits)


def is_intact(frames: NDArray[np.uint8]) -> NDArray[np.bool_]:
    words = np.ascontiguousarray(frames).view(">u2")
    others = words.sum(axis=1, dtype=np.int64) - words[:, 1]
    fits = frames[:, 0] <= (frames.shape[1] - HEADER_BYTES) // 8
    return np.asarray(fits & ((others + CHECK_SEED) % 0x10000 == words[:, 1]))


def events_in(frames: NDArray[np.uint8]) -> tuple[NDArray[np.intp], NDArray[np.uint64]]:
    """Each event's row among the frames, and its 64 bits."""
    slots = np.ascontiguousarray(frames[:, HEADER_BYTES:]).view(">u8")
    rows, places = np.nonzero(np.arange(slots.shape[1]) < frames[:, :1])
    return rows, slots[rows, places].astype(np.uint64)


def channels_of(events: NDArray[np.uint64]) -> NDArray[np.int64]:
    return _field(events, 58, 6)


def spikes_of(
    events: NDArray[np.uint64], frame_numbers: NDArray[np.int64], uv_per_count: NDArray[np.float64]
) -> Spikes:
    """`uv_per_count` is by the chip's channel number."""
    channels = channels_of(events)
    scale = uv_per_count[channels]
    first, second = (_field(events, at, 8).astype(np.int8).astype(np.int64) for at in (39, 31))
    rise, swing, tail = (_field(events, at, 8) for at in (23, 15, 7))
    threshold, zeros = _field(events, 0, 7), np.zeros_like(first)
    # The vector begins at the threshold: the first line is carried back from there to zero.
    lead = np.clip(rise * threshold / np.maximum(np.abs(first) - threshold, 1), 1, _MAX_LEAD_TICKS)
    ticks = np.stack([-lead, zeros, rise, rise + swing, rise + swing + tail], axis=1)
    counts = np.stack([zeros, np.sign(first) * threshold, first, second, zeros], axis=1)
    peak = rise + swing * (np.abs(second) > _SECOND_PEAK_LEADS * np.abs(first))
    crossing = (frame_numbers + 1) * WINDOW_TICKS - _field(events, VECTOR_BITS, 11)
    return Spikes(
        rate_hz=float(SAMPLE_RATE_HZ),
        times_s=(crossing + peak) / TICKS_PER_S,
        channel_ids=channels,
        features={
            "peak1_uv": first * scale,
            "peak2_uv": second * scale,
            "delta1_s": rise / TICKS_PER_S,
            "delta2_s": swing / TICKS_PER_S,
            "delta3_s": tail / TICKS_PER_S,
            "threshold_uv": threshold * scale,
            "vector": _field(events, 0, VECTOR_BITS),
        },
        corners_s=(ticks - peak[:, None]) / TICKS_PER_S,
        corners_uv=(counts * scale[:, None]).astype(np.float32),
    )


def _field(events: NDArray[np.uint64], lowest_bit: int, bits: int) -> NDArray[np.int64]:
    return (events >> np.uint64(lowest_bit) & np.uint64((1 << bits) - 1)).astype(np.int64)
