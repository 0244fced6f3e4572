"""Puts MicroPython and the relay's firmware on an RP2040."""
