"""What one log file holds. The writer and a scan build it alike, block by block."""

import json
import struct
import zlib
from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from neurorelay_protocol.messages import Cause, DecisionPart, EventCode, Stream
from neurorelay_protocol.packets import Block, ProtocolError, decode_event

from ._plausible import MAX_FRAMES, MAX_TIME_US, are_counts, fits, inflate
from .description import FORMAT
from .stamps import Stretch, Stretcher

PIECE_BYTES = 1 << 20
_CAUSES = {cause.value: cause.name.lower() for cause in Cause}
_COUNTED_EVENTS = (bytes([EventCode.LOSS]), bytes([EventCode.END]))
_CLOCK_EVENT = bytes([EventCode.CLOCK])
_DECISION_ROWS = bytes([EventCode.DECISIONS, DecisionPart.ROWS])  # either side of the format
CLOCK_ROW = struct.Struct("<QQQQ")  # a CLOCK event's `time_us`, and its three fields
_PULSE_ROW_BYTES = 10
_MAX_TABLE_BYTES = 256 << 20  # of all in one index, which is for a file of 64 MiB
_LOSS_STREAMS = (Stream.EVENTS, Stream.HOST, Stream.SKIPS)
_EVENT_HEAD = struct.Struct("<QQBQH")  # a StoredEvent, with the length of its payload


class RunKey(NamedTuple):
    recording: int
    boot: int
    run: int


class Piece(NamedTuple):
    """Bytes `offset` to `end` are intact packets, and hold these frames in order, among others."""

    offset: int
    end: int
    first_frame: int
    stop_frame: int
    frame_bytes: int


class Loss(NamedTuple):
    first_frame: int
    stop_frame: int
    cause: str
    bound: int
    stream: int


class StoredEvent(NamedTuple):
    """An event block that marks a moment. Within a run these sort in the order of time."""

    frame: int
    time_us: int
    stream: int
    sequence: int
    payload: bytes


def unpack_events(packed: bytearray) -> Iterator[StoredEvent]:
    end = 0
    while end + _EVENT_HEAD.size <= len(packed):
        *fields, length = _EVENT_HEAD.unpack_from(packed, end)
        end += _EVENT_HEAD.size + length
        if fields[0] < MAX_FRAMES and fields[1] < MAX_TIME_US:
            yield StoredEvent._make((*fields, bytes(packed[end - length : end])))


class Ending(NamedTuple):
    """How a recording ended. From `gap_start` to `samples` nothing came, because of `gap_cause`."""

    samples: int
    reason: str
    gap_start: int
    gap_cause: str | None
    gap_bound: int


@dataclass
class RunIndex:
    """One run's share of a file."""

    description: str | None = None
    """The text of its `run` document."""
    frames: int = 0
    """How many frames the run is known to have produced."""
    pieces: list[Piece] = field(default_factory=list)
    losses: list[Loss] = field(default_factory=list)
    events: bytearray = field(default_factory=bytearray)
    """Packed until they are asked for, since a camera's strobe makes millions a day."""
    # Early indexes lack these two, and are none the worse for it.
    clocks: bytearray = field(default_factory=bytearray, compare=False)
    stretches: list[Stretch] = field(default_factory=list, compare=False)
    pulses: bytearray | None = field(default=None, compare=False, kw_only=True)
    """The frames that flag a pulse, if the writer knew the chip. A scan cannot make this."""
    previews: dict[str, list[Piece]] = field(default_factory=dict)
    """Pieces of preview blocks, with `frame_bytes` 0, by their coding and head in hex."""
    decisions: list[Piece] = field(default_factory=list)
    """Where each batch of a closed loop's decisions lies. They are too many to keep here."""


class Closing(NamedTuple):
    """The `index` document, which ends a closed file."""

    recording: int
    file: int
    offset: int
    """Where this document starts, which shows whether bytes were added or removed before it."""
    blocks: int
    """How many blocks come before it."""
    ending: Ending | None
    """None where the recording continues in the next file."""
    runs: dict[RunKey, RunIndex]

    def to_json(self) -> str:
        runs = [_run_values(key, run) for key, run in self.runs.items()]
        ending = self.ending and self.ending._asdict()
        values = {"format": FORMAT, **self._asdict(), "ending": ending, "runs": runs}
        return json.dumps(values, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "Closing | None":
        """None for an index that this version cannot use: a scan does as well."""
        try:
            values = json.loads(text)
            if values["format"] != FORMAT:
                return None
            recording, ending = values["recording"], values["ending"]
            runs, room = {}, _MAX_TABLE_BYTES
            for each in values["runs"]:
                run = runs[RunKey(recording, each["boot"], each["run"])] = _run(each, room)
                room -= len(run.events) + len(run.clocks) + len(run.pulses or b"")
            closing = cls(
                recording,
                values["file"],
                values["offset"],
                values["blocks"],
                None if ending is None else Ending._make(ending[name] for name in Ending._fields),
                runs,
            )
            return closing if _is_possible(closing) else None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zlib.error):
            return None


def _is_possible(closing: Closing) -> bool:
    ending = closing.ending or Ending(0, "", 0, None, 0)
    return (
        are_counts(closing.recording, below=1 << 64)
        and are_counts(closing.file, closing.offset, closing.blocks)
        and are_counts(ending.samples, ending.gap_start, ending.gap_bound)
        and fits(ending.reason, str)
        and fits(ending.gap_cause, str | None)
        and all(
            are_counts(key.boot, below=1 << 32)
            and are_counts(key.run, below=1 << 16)
            and _is_possible_run(run, closing.offset)
            for key, run in closing.runs.items()
        )
    )


def _is_possible_run(run: RunIndex, file_bytes: int) -> bool:
    pieces = chain(run.pieces, run.decisions, *run.previews.values())
    return (
        fits(run.description, str | None)
        and are_counts(run.frames)
        and not len(run.clocks) % CLOCK_ROW.size
        and not len(run.pulses or b"") % _PULSE_ROW_BYTES
        and all(kind and kind == bytes.fromhex(kind).hex() for kind in run.previews)
        and all(
            are_counts(*piece)
            and piece.offset < piece.end <= min(file_bytes, piece.offset + PIECE_BYTES)
            and piece.first_frame <= piece.stop_frame
            for piece in pieces
        )
        and all(
            are_counts(first, stop, bound, stream)
            and first <= stop
            and isinstance(cause, str)
            and stream in _LOSS_STREAMS
            for first, stop, cause, bound, stream in run.losses
        )
        and all(
            are_counts(first, last, stop)
            and first <= last < stop
            and are_counts(first_us, last_us, below=MAX_TIME_US)
            for first, first_us, last, last_us, stop in run.stretches
        )
    )


def _run_values(key: RunKey, run: RunIndex) -> dict[str, Any]:
    values = {"boot": key.boot, "run": key.run, **vars(run)}
    if not run.previews:
        del values["previews"]
    if not run.decisions:
        del values["decisions"]
    if (pulses := values.pop("pulses")) is not None:
        values["pulses"] = b64encode(zlib.compress(pulses, 1)).decode()
    for name in ("events", "clocks"):
        if packed := values.pop(name):
            values[name] = b64encode(zlib.compress(packed, 1)).decode()
    return values


def _run(values: dict[str, Any], most_bytes: int) -> RunIndex:
    def table(name: str) -> bytearray:
        return bytearray(inflate(b64decode(values[name]), most_bytes) if name in values else b"")

    pieces, losses = map(Piece._make, values["pieces"]), map(Loss._make, values["losses"])
    events = table("events")
    run = RunIndex(values["description"], values["frames"], list(pieces), list(losses), events)
    if "pulses" in values:
        run.pulses = table("pulses")
    run.clocks += table("clocks")
    run.stretches += map(Stretch._make, values.get("stretches", ()))
    run.decisions += map(Piece._make, values.get("decisions", ()))
    for kind, found in values.get("previews", {}).items():
        run.previews[kind] = list(map(Piece._make, found))
    return run


class Indexer:
    """Takes a file's blocks in order."""

    def __init__(self) -> None:
        self.runs: defaultdict[RunKey, RunIndex] = defaultdict(RunIndex)
        self.blocks = 0
        # The pieces that may still grow, by run and next frame: backfill interleaves several.
        self._growing: dict[tuple[RunKey, int], int] = {}
        self._stretcher = Stretcher()
        self._growing_previews: dict[tuple[RunKey, str, int], int] = {}

    def add(self, block: Block, offset: int, end: int) -> None:
        self.blocks += 1
        key = RunKey(block.recording, block.boot, block.run)
        if block.stream == Stream.PREVIEW and block.frames:
            self._add_preview(key, block, offset, end)
        if block.stream in (Stream.DATA, Stream.PREVIEW) and block.frames:
            self._stretcher.add((key, block.stream), block, self.runs[key].stretches)
        if block.coding != 0:
            return
        if block.stream == Stream.DATA:
            self._add_data(key, block, offset, end)
        elif block.stream == Stream.HOST and block.payload[:3:2] == _DECISION_ROWS:
            stop = block.first_frame + block.frames
            self.runs[key].decisions.append(Piece(offset, end, block.first_frame, stop, 0))
        elif block.stream in (Stream.EVENTS, Stream.HOST, Stream.SKIPS):
            self._add_event(key, block)

    def add_series(self, block: Block, offset: int, size: int, later_us: list[int]) -> None:
        """As `add` for a data block of `size` bytes, and like ones behind it with these times."""
        self.add(block, offset, offset + size)
        if not later_us:
            return
        key = RunKey(block.recording, block.boot, block.run)
        run = self.runs[key]
        self._stretcher.extend((key, block.stream), block, later_us, run.stretches)
        self.blocks += len(later_us)
        end, stop = offset + size * (1 + len(later_us)), block.first_frame + block.frames
        at = self._growing.pop((key, stop))
        while (piece := run.pieces[at]).end < end:
            if count := (min(end, piece.offset + PIECE_BYTES) - piece.end) // size:
                stop += count * block.frames
                run.pieces[at] = piece._replace(end=piece.end + count * size, stop_frame=stop)
            else:
                at = len(run.pieces)
                run.pieces.append(Piece(piece.end, piece.end, stop, stop, piece.frame_bytes))
        run.frames, self._growing[key, stop] = max(run.frames, stop), at

    def interrupt(self) -> None:
        """Damage lies here, and no piece may span it."""
        self._growing.clear()
        self._growing_previews.clear()

    def _add_data(self, key: RunKey, block: Block, offset: int, end: int) -> None:
        if not block.frames:
            return
        run = self.runs[key]
        stop = block.first_frame + block.frames
        run.frames = max(run.frames, stop)
        frame_bytes, left_over = divmod(len(block.payload), block.frames)
        if left_over:
            return
        at = self._growing.pop((key, block.first_frame), None)
        old = None if at is None else run.pieces[at]
        if (
            at is None
            or not old
            or end - old.offset > PIECE_BYTES
            or old.frame_bytes != frame_bytes
        ):
            at = len(run.pieces)
            run.pieces.append(Piece(offset, end, block.first_frame, stop, frame_bytes))
        else:
            run.pieces[at] = Piece(old.offset, end, old.first_frame, stop, frame_bytes)
        self._growing[key, stop] = at

    def _add_preview(self, key: RunKey, block: Block, offset: int, end: int) -> None:
        run, stop = self.runs[key], block.first_frame + block.frames
        run.frames = max(run.frames, stop)
        head = block.payload[: 4 + int.from_bytes(block.payload[2:4], "little")]
        kind = f"{block.coding:02x}{head.hex()}"
        pieces = run.previews.setdefault(kind, [])
        at = self._growing_previews.pop((key, kind, block.first_frame), None)
        if at is None or end - pieces[at].offset > PIECE_BYTES:
            at = len(pieces)
            pieces.append(Piece(offset, end, block.first_frame, stop, 0))
        else:
            pieces[at] = pieces[at]._replace(end=end, stop_frame=stop)
        self._growing_previews[key, kind, stop] = at

    def _add_event(self, key: RunKey, block: Block) -> None:
        if block.payload.startswith(_COUNTED_EVENTS):
            self._add_count(key, block)
        elif not block.payload.startswith(_CLOCK_EVENT):
            # Unknown codes too, so that every version makes the same index of a file.
            place = (block.first_frame, block.time_us, block.stream, block.sequence)
            self.runs[key].events += _EVENT_HEAD.pack(*place, len(block.payload)) + block.payload
        elif len(fields := block.payload[1:25]) == 24:
            self.runs[key].clocks += block.time_us.to_bytes(8, "little") + fields

    def _add_count(self, key: RunKey, block: Block) -> None:
        try:
            event = decode_event(block.payload)
        except ProtocolError:
            return
        run = self.runs[key]
        stop = block.first_frame
        if event and event.code == EventCode.LOSS:
            stop += block.frames
            cause = _CAUSES.get(event.cause, "unknown")
            run.losses.append(Loss(block.first_frame, stop, cause, event.bound, int(block.stream)))
            if not block.frames:
                return  # a moment, which tells why there is a gap, and not how far the run has got
        run.frames = max(run.frames, stop)
