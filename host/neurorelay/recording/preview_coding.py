"""Preview blocks to counts, many blocks at a time. docs/preview.md gives the format."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.packets import Block

from .._errors import RecordingError

MAX_DECIMATION = 32
TAP_SCALE = 1 << 14
_CUTOFF = 0.4  # of the preview's rate
_KAISER_BETA = 4.2
_VERBATIM = 31
_MAX_BITS = 16
_BATCH_VALUES = 1 << 15  # so that the work stays in the cache


class CodingError(RecordingError):
    def __init__(self) -> None:
        super().__init__(
            "a preview block passed its checksum, yet cannot be decoded; upgrade neurorelay, or "
            "offload the card into a new folder"
        )


class Shape(NamedTuple):
    """What a preview holds. Every block opens with it."""

    bits: int
    decimation: int
    columns: tuple[int, ...]
    """Positions among the recording's channels, rising."""

    @property
    def reach(self) -> int:
        """How many frames the filter takes from either side of an output's own."""
        return 3 * self.decimation if self.decimation > 1 else 0

    def head(self) -> bytes:
        size = self.columns[-1] // 8 + 1
        mask = sum(1 << column for column in self.columns).to_bytes(size, "little")
        return bytes([self.bits, self.decimation]) + size.to_bytes(2, "little") + mask

    @classmethod
    def of(cls, payload: bytes) -> Self:
        head = _head(payload)
        mask = int.from_bytes(head[4:], "little")
        if not mask or not 0 < head[0] <= _MAX_BITS or not 0 < head[1] <= MAX_DECIMATION:
            raise CodingError
        return cls(head[0], head[1], tuple(n for n in range(mask.bit_length()) if mask >> n & 1))

    def outputs(self, first_frame: int, frames: int) -> range:
        """The filter's outputs that these frames touch. Output n lies at frame n × decimation."""
        last = (first_frame + frames - 1 + self.reach) // self.decimation
        return range(-((self.reach - first_frame) // self.decimation), last + 1)


@lru_cache
def taps(decimation: int) -> NDArray[np.int64]:
    """The anti-alias filter: a windowed sinc whose whole numbers add up to TAP_SCALE."""
    reach = Shape(0, decimation, ()).reach
    shape = np.sinc(2 * _CUTOFF / decimation * np.arange(-reach, reach + 1))
    shape *= np.kaiser(len(shape), _KAISER_BETA)
    whole: NDArray[np.int64] = np.rint(shape * (TAP_SCALE / shape.sum())).astype(np.int64)
    whole[reach] += TAP_SCALE - whole.sum()
    return whole


def decode(blocks: Sequence[Block]) -> list[NDArray[np.int32]]:
    """Each block's values, as (values, channels)."""
    alike: defaultdict[tuple[bytes, int, int], list[int]] = defaultdict(list)
    for at, block in enumerate(blocks):
        head = _head(block.payload)
        alike[head, block.frames, block.first_frame % max(1, head[1])].append(at)
    decoded: dict[int, NDArray[np.int32]] = {}
    for (head, frames, phase), places in alike.items():
        shape = Shape.of(head)
        count = len(shape.outputs(phase, frames)) + 2 * (shape.reach > 0)
        step = max(1, _BATCH_VALUES // max(1, count * len(shape.columns)))
        for start in range(0, len(places), step):
            batch = places[start : start + step]
            bodies = [blocks[at].payload[len(head) :] for at in batch]
            values = _decode(bodies, len(shape.columns), count, shape.bits + (shape.reach > 0))
            decoded.update(zip(batch, values, strict=True))
    return [decoded[at] for at in range(len(blocks))]


def join(
    shape: Shape, blocks: Sequence[Block], values: Sequence[NDArray[np.int32]]
) -> tuple[int, NDArray[np.float32]]:
    """Consecutive blocks as one stretch of counts, with the number of its first sample in the run.

    The board filters each block as if its end samples went on for ever. Taking their share back
    out, and adding what overlaps, gives what a filter over the unbroken signal would.
    """
    if not shape.reach:
        return blocks[0].first_frame, np.concatenate(values, dtype=np.float32)
    first, stop = blocks[0].first_frame, blocks[-1].first_frame + blocks[-1].frames
    touched = shape.outputs(first, stop - first)
    total = np.zeros((len(touched), len(shape.columns)))
    for block, series in zip(blocks, values, strict=True):
        before, after = _held_shares(
            shape.decimation, block.first_frame % shape.decimation, block.frames
        )
        at = shape.outputs(block.first_frame, block.frames).start - touched.start
        share = total[at : at + len(before)]
        share += series[1:-1]
        if block is not blocks[0]:
            share -= before * series[0]
        if block is not blocks[-1]:
            share -= after * series[-1]
    start, end = (-(-frame // shape.decimation) - touched.start for frame in (first, stop))
    return touched.start + start, total[start:end].astype(np.float32)


@lru_cache(maxsize=256)
def _held_shares(decimation: int, phase: int, frames: int) -> tuple[NDArray, NDArray]:
    """For each output of a block, the filter's weight before its frames, and after them."""
    shape = Shape(0, decimation, ())
    weight_before = np.concatenate([[0], np.cumsum(taps(decimation))]) / TAP_SCALE
    lead = phase + shape.reach - np.array(shape.outputs(phase, frames))[:, None] * decimation
    return weight_before.take(lead, mode="clip"), 1 - weight_before.take(lead + frames, mode="clip")


def _head(payload: bytes) -> bytes:
    size = 4 + int.from_bytes(payload[2:4], "little")
    if len(payload) < size:
        raise CodingError
    return payload[:size]


def _decode(bodies: list[bytes], channels: int, count: int, width: int) -> NDArray[np.int32]:
    """Payloads of one shape, without their heads, to (blocks, count, channels)."""
    sizes = np.array([len(body) for body in bodies])
    if count < 1 or sizes.min() * 8 < channels * (8 + count):
        raise CodingError
    data = np.frombuffer(b"".join([*bodies, bytes(4)]), np.uint8)
    starts = np.cumsum(sizes) - sizes
    modes = data[starts[:, None] + np.arange(channels)].astype(np.int32)
    is_rice = modes != _VERBATIM
    low_bits = np.where(is_rice, modes & 31, width)
    fixed_bits = width + (count - 1) * low_bits
    fixed_ends = 8 * (starts[:, None] + channels) + np.cumsum(fixed_bits, axis=1)
    unary_starts = (fixed_ends[:, -1] + 7) // 8 - starts
    if (low_bits > width).any() or (modes >> 7).any() or (unary_starts > sizes).any():
        raise CodingError
    codes = _fixed_part(data, (fixed_ends - fixed_bits).ravel(), low_bits.ravel(), count, width)
    if count > 1:
        unary = [body[at:] for body, at in zip(bodies, unary_starts.tolist(), strict=True)]
        high = _unary_part(unary, is_rice.sum(axis=1) * (count - 1)).reshape(-1, count - 1)
        codes[is_rice.ravel(), 1:] |= high << low_bits[is_rice][:, None]
    values = codes >> 1 ^ -(codes & 1)
    _undo_prediction(values, modes.ravel() >> 5)
    if values.min() < -(1 << width - 1) or values.max() >= 1 << width - 1:
        raise CodingError
    return values.reshape(len(bodies), channels, count).transpose(0, 2, 1)


def _fixed_part(
    data: NDArray[np.uint8], starts: NDArray, low_bits: NDArray, count: int, width: int
) -> NDArray[np.int32]:
    """A row a series: its first code whole, and the low bits of the others."""
    words = np.ndarray(len(data) - 3, ">u4", data.data, strides=(1,)).astype(np.uint32)
    low_bits, starts = low_bits.astype(np.uint32)[:, None], starts.astype(np.uint32)[:, None]
    at = starts + (width - low_bits) + low_bits * np.arange(count, dtype=np.uint32)
    at[:, :1] = starts
    codes = words.take(at >> 3) << (at & 7)
    codes[:, 0] >>= 32 - width
    codes[:, 1:] >>= 32 - low_bits  # NumPy makes 0 of a shift by all 32 bits
    return codes.view(np.int32)


def _unary_part(parts: list[bytes], counts: NDArray) -> NDArray[np.int32]:
    """The number of zeros before each one. Each part must hold its count of them."""
    ones = np.flatnonzero(np.unpackbits(np.frombuffer(b"".join(parts), np.uint8)).view(np.bool_))
    sizes = 8 * np.array([len(part) for part in parts])
    ends = np.cumsum(sizes)
    if not np.array_equal(np.searchsorted(ones, ends), np.cumsum(counts)):
        raise CodingError
    zeros: NDArray[np.int32] = (np.diff(ones, prepend=-1) - 1).astype(np.int32)
    firsts = (np.cumsum(counts) - counts)[counts > 0]
    zeros[firsts] = ones[firsts] - (ends - sizes)[counts > 0]
    return zeros


def _undo_prediction(values: NDArray[np.int32], orders: NDArray) -> None:
    for order in 3, 2:
        rows = np.flatnonzero(orders >= order)
        values[rows, 1:] = np.cumsum(values[rows, 1:], axis=1, dtype=np.int32)
    rows = np.flatnonzero(orders)
    values[rows] = np.cumsum(values[rows], axis=1, dtype=np.int32)
