"""The host's clocks: a steady one for intervals, and UTC."""

import socket
import sys
import threading
import time

from .._errors import LinkError

CLOCK_MARK = "?clock="


class HostClock:
    def steady_ns(self) -> int:
        """Never steps, and runs on while the computer sleeps."""
        if sys.platform == "linux":
            return time.clock_gettime_ns(time.CLOCK_BOOTTIME)
        if sys.platform == "darwin":
            return time.clock_gettime_ns(time.CLOCK_MONOTONIC)
        return time.perf_counter_ns()

    def utc_ns(self, steady_ns: int) -> int:
        """UTC at a moment just past."""
        return time.time_ns() - (self.steady_ns() - steady_ns)

    def begin_recording(self) -> None:
        pass

    def close(self) -> None:
        pass


class EmulatedClock(HostClock):
    """The clock of a host that lives in an emulator's time. It tells the time and nothing else."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        self._lock = threading.Lock()
        self._last_ns = self._utc_offset_ns = 0

    def steady_ns(self) -> int:
        with self._lock:
            try:
                self._socket.sendall(b"?")
                answer = self._socket.recv(8, socket.MSG_WAITALL)
            except OSError:
                answer = b""  # the link reports a dead emulator
            self._last_ns = max(self._last_ns, int.from_bytes(answer, "little"))
            return self._last_ns

    def utc_ns(self, steady_ns: int) -> int:
        return steady_ns + self._utc_offset_ns

    def begin_recording(self) -> None:
        """Emulated time may be days ahead, but a recording starts now."""
        self._utc_offset_ns = time.time_ns() - self.steady_ns()

    def close(self) -> None:
        self._socket.close()


def clock_for(address: str) -> HostClock:
    _, marked, port = address.partition(CLOCK_MARK)
    try:
        return EmulatedClock(int(port)) if marked else HostClock()
    except (OSError, ValueError, OverflowError):
        raise LinkError(f"no emulator answers at {address}; is it still running?") from None
