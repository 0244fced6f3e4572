"""What each format's reader hands to the loader."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import NDArray

from neurorelay._errors import NeurorelayWarning

# Keys are case-folded, which turns the micro sign into a Greek mu. Nobody records megavolts.
_UV_PER_PREFIX = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "\u03bc": 1.0, "micro": 1.0}
_UV_PER_PREFIX |= {"n": 1e-3, "nano": 1e-3}


@dataclass(frozen=True)
class Trace:
    """One channel as its file has it."""

    label: str
    values: NDArray
    rate_hz: float | None = None
    unit: str | None = None  # None where the file does not say; "" for a pure number


class UnusableError(Exception):
    """Why a file cannot be used, and the remedy. The loader adds the file's name."""


def note(message: str) -> None:
    """Add a line to the notes of the signal being loaded."""
    warnings.warn(message, NeurorelayWarning, stacklevel=2)


def uv_per(unit: str | None) -> float | None:
    """Return the microvolts in one `unit`, or None if it is no voltage."""
    match = re.fullmatch(r"(\w*?) ?v(?:olts?)?", (unit or "").strip().casefold())
    return _UV_PER_PREFIX.get(match[1]) if match else None


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
