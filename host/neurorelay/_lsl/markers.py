"""The text of each marker. One kind of event always has one text, so receivers can group them."""

from collections.abc import Iterator

import numpy as np

from neurorelay_protocol.messages import EventCode
from neurorelay_protocol.packets import Block, decode_event

from ..chips.base import Chip
from ..recording.corruption import bad_frames
from ..recording.events import DECISION, INPUT, MARK, SAFETY, TRIGGER, _fields

GAP_START, GAP_STOP = "gap/start", "gap/stop"
CODES = {
    bytes([EventCode[name]])
    for name in ("INPUT", "TRIGGER", "MARK", "DETECTION", "SAFETY", "DECISIONS")
}


def of_event(block: Block) -> tuple[int, str] | None:
    """The frame of its run and the text, for an event block that has one of `CODES`."""
    if block.payload[0] == EventCode.DETECTION and (found := decode_event(block.payload)):
        edge = "stop" if found.length else "start"
        text = found.text.decode(errors="replace")
        return block.first_frame + found.length, f"detection/{text}/{edge}"
    event = _fields(block.payload) or {}
    kind = event.get("kind")
    if kind == INPUT:
        text = f"input/{event['input']}/{'rising' if event['rising'] else 'falling'}"
    elif kind == TRIGGER:
        text = kind
    elif kind in (MARK, SAFETY):
        text = f"{kind}/{event['text']}"
    elif kind == DECISION:
        text = f"decision/{event['rule']}/{event['outcome']}"
    else:
        return None
    return block.first_frame, text


def of_pulses(chip: Chip, block: Block) -> Iterator[tuple[int, str]]:
    """The same for each stimulation pulse that begins in a data block."""
    frames = np.frombuffer(block.payload, np.uint8).reshape(block.frames, -1)
    began = chip.pulse_flags(frames).began * ~bad_frames(chip, block.payload, block.frames)
    at = np.flatnonzero(began)
    for row, stimulator in np.argwhere(np.unpackbits(began[at, None], 1, bitorder="little")):
        yield block.first_frame + int(at[row]), f"pulse/{stimulator}"
