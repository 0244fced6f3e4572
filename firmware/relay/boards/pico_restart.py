"""The watchdog, and the note that tells the next boot why this one ended."""

import io
import sys

import machine
from micropython import const

from .. import codec

# Room for a USB write to a host that reads in fits: each pause can cost it a second.
_WATCHDOG_MS = const(4000)
_WATCHDOG_CONTROL_CLEAR = 0x40058000 + 0x3000
_WATCHDOG_ENABLE = 1 << 30
_SCRATCH = 0x40058014  # number 2, which the boot ROM leaves alone; only a power cut clears it
_MARK = const(0x4E5200)
_CRASH_FILE = "/crash.txt"


def last_ending() -> "tuple[int, str]":
    """The reset's cause, and what is known of a crash."""
    cause = machine.mem32[_SCRATCH] - _MARK
    if cause == codec.RESET_CRASH:
        return cause, _stored_crash()
    by_watchdog = machine.reset_cause() == machine.WDT_RESET  # so is machine.reset()
    if cause == codec.RESET_WATCHDOG and by_watchdog:
        return cause, ""
    return codec.RESET_SOFT if by_watchdog or cause == codec.RESET_SOFT else codec.RESET_POWER, ""


def arm_watchdog() -> machine.WDT:
    machine.mem32[_SCRATCH] = _MARK + codec.RESET_WATCHDOG
    return machine.WDT(timeout=_WATCHDOG_MS)


def disarm_watchdog() -> None:
    """MicroPython has no call for this, and mpremote must not be reset in mid-copy."""
    machine.mem32[_WATCHDOG_CONTROL_CLEAR] = _WATCHDOG_ENABLE
    machine.mem32[_SCRATCH] = _MARK + codec.RESET_SOFT


def note_crash(error: BaseException) -> None:
    machine.mem32[_SCRATCH] = _MARK + codec.RESET_CRASH
    try:
        trace = io.StringIO()
        sys.print_exception(error, trace)  # type: ignore[attr-defined]
        lines = [line.strip() for line in trace.getvalue().strip().split("\n")]
        detail = lines[-1] + "".join(" at " + line[5:] for line in lines[-2:-1])
        detail = detail.replace(", line 1,", ",")  # compiled files keep no line numbers
        if detail != _stored_crash():  # a crash that repeats must not wear out the flash
            with open(_CRASH_FILE, "w") as file:
                file.write(detail)
    except (OSError, MemoryError):
        pass  # the cause is still told


def _stored_crash() -> str:
    try:
        with open(_CRASH_FILE) as file:
            return file.read(255)
    except (OSError, UnicodeError):
        return ""
