"""The emulated RP2040: the official MicroPython image in rp2040js, wired to the world."""
