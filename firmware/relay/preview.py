"""Sends chosen channels, coded without loss, in place of the data blocks that a link cannot carry.

It keeps nothing from one block to the next, so a block that is sent again comes out the same.
"""

import gc
from array import array
from struct import unpack, unpack_from

from micropython import const

from . import codec, codec_preview, service, wire
from . import preview_loops as loops
from .checks import Refusal
from .codec import CRC_BYTES, HEADER_BYTES, PAYLOAD_OFFSET
from .ring import frame_words
from .tap import block_bytes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .channel import Channel
    from .core import Relay
    from .hardware import Buffer

_STREAM_AT = const(22)  # in a block's packet; the coding follows
_MAX_BITS = const(16)
_SPARE_WORK_BYTES = const(4608)  # for the widest filter, and what a radio carries in a block


class Coder:
    """Turns one link's data blocks into preview blocks, once it has been given memory."""

    def __init__(self, table: codec_preview.SetPreview, setup: codec.SetCapture) -> None:
        self.setup = setup
        self.recording: int | None = None
        self._coding, self._head, self._decimation = table.coding, table.head, table.decimation
        self._first_bits = array("H", _numbers("H", table.first_bits))
        self._taps = array("I", [tap & 0xFFFFFFFF for tap in _numbers("h", table.taps)])
        self._reach = reach = max(0, len(self._taps) - 1)
        self._frame_bytes = 4 * frame_words(setup)
        self._check(table)
        width = table.bits + (reach > 0)
        sign_bit = (table.signed > 0) << (table.bits - 1)
        job = [
            self._frame_bytes,
            table.stride,
            table.bits,
            sign_bit,
            table.decimation,
            reach,
            width,
        ]
        self._job = array("I", job + [0] * (loops.JOB_SLOTS - len(job)))
        frames, channels = setup.block_frames, len(self._first_bits)
        count = self._count(frames, 0)
        self._fixed_at = PAYLOAD_OFFSET + len(table.head) + channels
        self._unary_at = self._fixed_at + (channels * count * width >> 3) + 2
        if self._unary_at - HEADER_BYTES > codec.MAX_BODY_BYTES:
            raise Refusal(codec.ERROR_UNSUPPORTED, "a preview block could be too long")
        packet_bytes = self._unary_at + (channels * count * 3 >> 3) + 1 + CRC_BYTES
        self._sizes = (4 * (frames + 4 * reach), 4 * count if reach else 0, packet_bytes)
        self.work_bytes = sum(self._sizes)
        self.block_bytes = block_bytes(setup)

    def use(self, memory: memoryview, recording: int) -> None:
        """Code this recording's blocks from now on, in `work_bytes` of word-aligned memory."""
        series_at = self._sizes[0]
        packet_at = series_at + self._sizes[1]
        self._samples = memory[:series_at]
        self._series = memory[series_at:packet_at] if self._reach else self._samples
        self._packet = memory[packet_at : self.work_bytes]
        self.recording = recording

    def __call__(self, block: "Buffer") -> "Buffer":
        if block[3] != codec.BLOCK or block[_STREAM_AT] != codec.STREAM_DATA:
            return block
        fields = unpack_from(codec.BLOCK_FORMAT, block, HEADER_BYTES)
        frames = fields[7]
        if (
            fields[0] != self.recording
            or not 0 < frames <= self.setup.block_frames
            or len(block) != PAYLOAD_OFFSET + frames * self._frame_bytes + CRC_BYTES
        ):
            return block
        packet = self._packet
        end = self._code(block, fields[6], frames)
        packet[:PAYLOAD_OFFSET] = block[:PAYLOAD_OFFSET]
        packet[_STREAM_AT], packet[_STREAM_AT + 1] = codec.STREAM_PREVIEW, self._coding
        wire.put_header(packet, codec.BLOCK, end - HEADER_BYTES)
        wire.append_crc(packet, end)
        return packet[: end + CRC_BYTES]

    def _code(self, block: "Buffer", first_frame: int, frames: int) -> int:
        """Write the payload; return where it ends."""
        packet, job, samples, series = self._packet, self._job, self._samples, self._series
        phase = (self._reach - first_frame) % self._decimation
        job[loops.FRAMES], job[loops.CENTRE] = frames, self._reach + phase
        job[loops.COUNT] = self._count(frames, phase)
        job[loops.FIXED_AT], job[loops.UNARY_AT] = self._fixed_at << 3, self._unary_at << 3
        loops.clear(packet, self._unary_at, len(packet))
        mode_at = PAYLOAD_OFFSET + len(self._head)
        packet[PAYLOAD_OFFSET:mode_at] = self._head
        for first_bit in self._first_bits:
            loops.unpack(block, 8 * PAYLOAD_OFFSET + first_bit, samples, job)
            if self._reach:
                loops.decimate(samples, series, self._taps, job)
            packet[mode_at] = mode = loops.choose(series, job)
            loops.write(series, mode, packet, job)
            mode_at += 1
        end = job[loops.FIXED_AT] + 7 >> 3
        unary = packet[self._unary_at : job[loops.UNARY_AT] + 7 >> 3]
        packet[end : end + len(unary)] = unary
        return end + len(unary)

    def _count(self, frames: int, phase: int) -> int:
        """Values a channel: with a filter, the end samples and each output that a frame touches."""
        if not self._reach:
            return frames
        return (frames - 1 + 2 * self._reach - phase) // self._decimation + 3

    def _check(self, table: codec_preview.SetPreview) -> None:
        """Viper checks no index, so the table must not lead outside a frame."""
        stride = table.stride & 127
        last_bit = max(self._first_bits) + (table.bits - 1) * stride
        if not (0 < table.bits <= _MAX_BITS and stride and last_bit < 8 * self._frame_bytes):
            raise Refusal(codec.ERROR_UNSUPPORTED, "a sample has 1 to 16 bits, inside the frame")
        if not table.decimation or (table.decimation > 1) != (self._reach > 0):
            raise Refusal(codec.ERROR_UNSUPPORTED, "decimation and a filter go together")


class Service(service.Service):
    decoders = codec_preview.COMMANDS

    def __init__(self, relay: "Relay") -> None:
        super().__init__(relay)
        self.handlers = {codec_preview.SET_PREVIEW: self._set}
        # Each link's share of the ring lasts for the run, so that a host can come back to it.
        self._memory: dict[Channel, memoryview] = {}

    def prepare_run(self) -> None:
        self._memory.clear()
        setup = self.relay.setup
        assert setup
        for channel in self.relay.channels:
            coder = channel.recode
            if isinstance(coder, Coder) and coder.setup is setup:
                self._memory[channel] = self.relay.borrow(_needed_bytes(coder, channel))
                continue
            _turn_off(channel)
            if len(channel.own_buffer) < block_bytes(setup):
                # A host that joins on this link can only have a preview, so keep room for one.
                work_bytes = _SPARE_WORK_BYTES + 6 * setup.block_frames
                self._memory[channel] = self.relay.borrow(block_bytes(setup) + work_bytes)

    def begin_run(self) -> None:
        for channel in self._memory:
            if isinstance(channel.recode, Coder):
                self._turn_on(channel.recode, channel)

    def _set(self, table: codec_preview.SetPreview, channel: "Channel") -> None:
        run = self.relay.run
        if not table.first_bits:
            _turn_off(channel)
            return
        setup = run.setup if run and table.at_once else self.relay.setup
        if not setup or (table.at_once and not run):
            raise Refusal(codec.ERROR_WRONG_STATE, "there is no capture to preview")
        coder = Coder(table, setup)
        if table.at_once:
            self._find_memory(_needed_bytes(coder, channel), channel)
            self._turn_on(coder, channel)
        elif self.relay.state() == codec.STATE_CAPTURING:
            raise Refusal(codec.ERROR_WRONG_STATE, "stop the run first")
        channel.recode = coder

    def _find_memory(self, size: int, channel: "Channel") -> None:
        """The ring cannot lend more to a run that is under way, which leaves the heap."""
        if len(self._memory.get(channel, b"")) < size:
            gc.collect()
            try:
                self._memory[channel] = memoryview(bytearray(size))
            except MemoryError:
                raise Refusal(codec.ERROR_UNSUPPORTED, "no memory for it in this run: start anew")

    def _turn_on(self, coder: Coder, channel: "Channel") -> None:
        assert self.relay.run
        memory = self._memory[channel]
        if len(channel.own_buffer) < coder.block_bytes:
            channel.buffer, memory = memory[: coder.block_bytes], memory[coder.block_bytes :]
        coder.use(memory, self.relay.run.ledger.recording)


def _needed_bytes(coder: Coder, channel: "Channel") -> int:
    return coder.work_bytes + coder.block_bytes * (len(channel.own_buffer) < coder.block_bytes)


def _turn_off(channel: "Channel") -> None:
    if channel.buffer is not channel.own_buffer:  # which this run's blocks would overflow
        channel.tap = channel.backfill = None
    channel.recode = None
    channel.buffer = channel.own_buffer


def _numbers(code: str, data: bytes) -> "tuple[int, ...]":
    if len(data) & 1:
        raise Refusal(codec.ERROR_MALFORMED, "a table holds 16-bit numbers")
    return unpack(f"<{len(data) >> 1}{code}", data) if data else ()
