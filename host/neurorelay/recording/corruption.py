"""Finds the frames that a chip's own check condemns, and words that as a loss for the log."""

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import Cause, EventCode, Stream
from neurorelay_protocol.packets import CRC_BYTES, PAYLOAD_OFFSET, Block, encode_event

from ..chips.base import Chip
from .series import Series
from .windows import stretches_of

_OWN_SEQUENCES = 1 << 63  # clear of the numbers that a recorder gives its blocks


def bad_frames(chip: Chip, payload: bytes, block_frames: int) -> NDArray[np.bool_]:
    """For each frame of data blocks of one length, whether it must not be delivered.

    A block's frames were neighbours on the wire, so one whose counter does not fit most of the
    others' has passed its check by chance. Each block is judged alone, in whatever order they come.
    """
    frames = np.frombuffer(payload, np.uint8).reshape(-1, chip.capture.frame_bytes)
    checked = chip.check_frames(frames) if chip.drops_bad_frames else None
    if checked is None:
        return np.zeros(len(frames), np.bool_)
    bad = ~checked.intact.reshape(-1, block_frames)
    counters = checked.counters.reshape(-1, block_frames).astype(np.int64)
    leads = (counters - np.arange(block_frames)) % (1 << chip.counter_bits)
    for block in np.flatnonzero((leads != leads[:, :1]).any(axis=1) & ~bad.all(axis=1)):
        found, votes = np.unique(leads[block][~bad[block]], return_counts=True)
        has_majority = 2 * votes.max() > votes.sum()
        bad[block] |= (leads[block] != found[votes.argmax()]) | (not has_majority)
    return bad.ravel()


def corrupt_spans(chip: Chip, series: Series) -> list[tuple[int, int]]:
    """The first and stop frames, in their run, of each stretch of bad frames."""
    block = series.first
    if not (chip.drops_bad_frames and series.is_data):
        return []
    if len(block.payload) != block.frames * chip.capture.frame_bytes:
        return []
    payload = b"".join(packet[PAYLOAD_OFFSET:-CRC_BYTES] for packet in series.packets)
    spans = stretches_of(bad_frames(chip, payload, block.frames))
    return [(block.first_frame + start, block.first_frame + stop) for start, stop in spans]


def corrupt_losses(chip: Chip, series: Series) -> list[Block]:
    """Stored ahead of their frames, these tell a reader what to leave out without its looking."""
    return [
        series.first._replace(
            stream=Stream.HOST,
            sequence=_OWN_SEQUENCES + start,
            first_frame=start,
            frames=stop - start,
            payload=encode_event(EventCode.LOSS, cause=Cause.CORRUPT, bound=0),
        )
        for start, stop in corrupt_spans(chip, series)
    ]
