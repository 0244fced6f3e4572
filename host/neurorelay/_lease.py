"""When to send an armed board its own time back, which is what keeps it armed."""

_EVERY_NS = 30_000_000
# Longer than a link must be quiet for the parser to give up a packet that was cut short.
_RETRY_NS = 150_000_000


class Lease:
    """One renewal is under way at a time, so that none piles up before a board that is busy."""

    def __init__(self) -> None:
        self._time_us = 1  # long past, but it asks for a newer one; 0 once the board is disarmed
        self._sent_us = self._sent_ns = 0
        self._is_answered = True

    def note(self, time_us: int) -> None:
        self._time_us, self._is_answered = time_us, True

    def take(self, now_ns: int) -> int:
        """The time to send now; 0 for none."""
        time_us, waited_ns = self._time_us, now_ns - self._sent_ns
        # An emulator's clock stands still until the board has been sent a recent time.
        gain_ns = 1000 * (time_us - self._sent_us)
        is_due = (
            max(waited_ns, gain_ns) >= _EVERY_NS if self._is_answered else waited_ns >= _RETRY_NS
        )
        if not (time_us and is_due):
            return 0
        self._sent_us, self._sent_ns, self._is_answered = time_us, now_ns, False
        return time_us
