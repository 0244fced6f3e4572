"""pwl64: the 64-channel sensor with spike features and calibration, of Rodríguez-Pérez et al."""

from .driver import Pwl64

CHIP = Pwl64
