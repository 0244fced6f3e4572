"""Microseconds since boot, from ticks that wrap every 18 minutes."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .hardware import Board

TICKS_MASK = 0x3FFFFFFF


class Clock:
    def __init__(self, board: "Board") -> None:
        self._read_ticks = board.ticks_us
        self._ticks = self._now_us = self.started_us = board.ticks_us()

    def now_us(self) -> int:
        """Must be called at least once between wraps."""
        ticks = self._read_ticks()
        self._now_us += (ticks - self._ticks) & TICKS_MASK
        self._ticks = ticks
        return self._now_us

    def past_us(self, ticks: int) -> int:
        """The time at which the ticks last had this value."""
        return self.now_us() - ((self._ticks - ticks) & TICKS_MASK)
