"""A run's account of its frames: each is sent or lost, and each loss becomes an event."""

from struct import pack

from . import codec, wire


class Ledger:
    def __init__(self, start: codec.Start) -> None:
        self.recording = start.recording
        self.run = start.run
        self.boot = start.boot
        self.frames = 0
        self.lost = [0, 0, 0]  # by cause
        self.events = 0
        self._kept: list[bytearray] = []
        self._unsent = 0
        # The loss that is still growing: [cause, first frame, frames, time_us, bound].
        self._loss: list[int] = []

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
            self._add(first, frames, time_us, codec.encode_loss_event(cause, bound))

    def end(self, time_us: int) -> None:
        self.close_loss()
        self._add(self.frames, 0, time_us, codec.encode_end_event())

    def mark(self, frame: int, time_us: int, payload: bytes) -> None:
        self._add(frame, 0, time_us, payload)

    def has_unsent(self) -> bool:
        return self._unsent > 0

    def next_event(self) -> "bytearray | None":
        if not self._unsent:
            return None
        self._unsent -= 1
        return self._kept[-1 - self._unsent]

    def resend(self, sequence: int) -> None:
        self._unsent = max(self._unsent, min(self.events - sequence, len(self._kept)))

    def _add(self, first_frame: int, frames: int, time_us: int, payload: bytes) -> None:
        identity = (self.recording, self.boot, self.run, codec.STREAM_EVENTS, 0, self.events)
        fields = pack(codec.BLOCK_FORMAT, *(identity + (first_frame, frames, time_us)))
        self._kept.append(wire.packet(codec.BLOCK, fields + payload))
        if len(self._kept) > codec.KEPT_EVENTS:
            self._kept.pop(0)
        self._unsent = min(self._unsent + 1, len(self._kept))
        self.events += 1
