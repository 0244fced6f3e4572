"""pattern: known frames in any line code at any rate, to test a capture and its wiring."""

from .driver import Pattern

CHIP = Pattern
