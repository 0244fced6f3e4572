"""Puts MicroPython and the relay's firmware on an RP2040.

Private: see docs/api.md.
"""
