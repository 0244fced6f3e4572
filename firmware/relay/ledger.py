"""A run's account: each frame is in a block or in a loss. It remembers the latest entries."""

from struct import pack, pack_into, unpack_from

from micropython import const

from . import codec, wire

DATA = const(254)  # an entry's kind, where it is not a loss's cause
END = const(255)
# Kind, sequence, first frame, frames, time_us; then the ring's record, or a loss's bound.
_ENTRY = "<BQQQQQ"
_ENTRY_BYTES = const(41)
_KEPT_ENTRIES = const(128)
HISTORY_BYTES = const(_KEPT_ENTRIES * _ENTRY_BYTES)
KEPT_MOMENTS = const(24)


class Ledger:
    def __init__(self, recording: int, boot: int, run: int, history: bytearray) -> None:
        self.recording = recording
        self.boot = boot
        self.run = run
        self.frames = 0
        self.lost = [0, 0, 0]  # by cause
        self.entries = 0
        self.events = 0
        self.closed = False
        # Moments are kept apart, so that a chattering input cannot push samples out of memory.
        self.moments = 0
        self._kept_moments: list[bytearray] = []
        self._history = history
        self._data_blocks = 0
        # The loss that is still growing: [cause, first frame, frames, time_us, bound].
        self._loss: list[int] = []

    def add_data(self, frames: int, time_us: int, record: int) -> None:
        self.close_loss()
        self._enter(DATA, self._data_blocks, self.frames, frames, time_us, record)
        self._data_blocks += 1
        self.frames += frames

    def lose(self, cause: int, frames: int, time_us: int, bound: int) -> None:
        if frames <= 0:
            return
        if self._loss and self._loss[0] != cause:
            self.close_loss()
        if not self._loss:
            self._loss = [cause, self.frames, 0, time_us, 0]
        self._loss[2] += frames
        self._loss[4] = max(self._loss[4], bound)
        self.lost[cause] += frames
        self.frames += frames

    def close_loss(self) -> None:
        if self._loss:
            cause, first, frames, time_us, bound = self._loss
            self._loss = []
            self._enter(cause, self.events, first, frames, time_us, bound)
            self.events += 1

    def close(self, time_us: int) -> None:
        self.close_loss()
        self._enter(END, self.events, self.frames, 0, time_us, 0)
        self.events += 1
        self.closed = True

    def add_moment(self, frame: int, time_us: int, payload: bytes) -> None:
        kept = self._kept_moments
        kept.append(self.packet(codec.STREAM_EVENTS, self.events, frame, 0, time_us, payload))
        if len(kept) > KEPT_MOMENTS:
            kept.pop(0)
        self.moments += 1
        self.events += 1

    def shed_moments(self, kept: int) -> None:
        """Forget all but the latest, to make room for long ones."""
        while len(self._kept_moments) > kept:
            self._kept_moments.pop(0)

    def oldest_entry(self) -> int:
        return max(0, self.entries - _KEPT_ENTRIES)

    def entry(self, number: int) -> "tuple[int, ...]":
        return unpack_from(_ENTRY, self._history, number % _KEPT_ENTRIES * _ENTRY_BYTES)

    def oldest_moment(self) -> int:
        return self.moments - len(self._kept_moments)

    def moment(self, number: int) -> bytearray:
        return self._kept_moments[number - self.moments]

    def packet(
        self, stream: int, sequence: int, first: int, frames: int, time_us: int, payload: bytes
    ) -> bytearray:
        """A small block of this run."""
        identity = (self.recording, self.boot, self.run, stream, 0, sequence)
        fields = pack(codec.BLOCK_FORMAT, *(identity + (first, frames, time_us)))
        return wire.packet(codec.BLOCK, fields + payload)

    def _enter(self, *fields: int) -> None:
        pack_into(_ENTRY, self._history, self.entries % _KEPT_ENTRIES * _ENTRY_BYTES, *fields)
        self.entries += 1
