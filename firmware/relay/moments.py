"""Edges on the digital inputs and trigger pulses, kept with their times until they can be sent."""

from micropython import const

from . import codec

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .clock import Clock
    from .hardware import Board
    from .run import Run

_MAX_WAITING = const(64)
_EDGES_A_TURN = const(16)  # a chattering input must not starve the samples
_COUNT_MASK = const(0xFFFFFF)


class Moments:
    def __init__(self, board: "Board", clock: "Clock") -> None:
        self.waiting: list[tuple[int, bytes]] = []  # time_us, and the event's payload
        self._next_edge = board.next_edge
        self._clock = clock
        self._levels = self._count = self._missed = 0

    def forget(self) -> None:
        self.waiting.clear()
        self._missed = 0

    def add(self, payload: bytes) -> None:
        """An event that happens now."""
        self.waiting.append((self._clock.now_us(), payload))

    def is_full(self) -> bool:
        """Whether not even one from `add`, which has room of its own, can be kept."""
        return len(self.waiting) >= _MAX_WAITING + _EDGES_A_TURN

    def place(self, run: "Run", room: int) -> bool:
        """Make events of up to `room` that the account has passed; return whether more wait."""
        waiting = self.waiting
        while waiting and waiting[0][0] < run.frame_us:
            if room <= 0:
                return True
            time_us, payload = waiting[0]
            try:
                frame = run.frame_at(time_us)
                if frame >= 0:
                    run.ledger.add_moment(frame, time_us, payload)
                    room -= 1
            except MemoryError:
                run.ledger.shed_moments(1)  # a reader that lacks one can tell, by their numbers
                return True
            waiting.pop(0)
        return False

    def watch(self) -> bool:
        """Take the edges that the board has seen; return whether there may be more."""
        for _ in range(_EDGES_A_TURN):
            edge = self._next_edge()
            if not edge:
                return False
            self._add_edge(*edge)
        return True

    def _add_edge(self, ticks: int, levels: int, count: int) -> None:
        skipped = (count - self._count - 1) & _COUNT_MASK
        changed = levels ^ self._levels
        self._levels, self._count = levels, count
        # After a skip the earlier levels are unknown, and so is which input this change was on.
        if skipped or len(self.waiting) >= _MAX_WAITING:
            self._missed = min(self._missed + skipped + 1, 0x3FFFFFFF)
            return
        time_us = self._clock.past_us(ticks)
        for number in (0, 1):
            if changed >> number & 1:
                payload = codec.encode_input_event(number, levels >> number & 1, self._missed)
                self.waiting.append((time_us, payload))
                self._missed = 0
