"""cs16: the compressed-sensing backscatter chip of Liu et al. 2016."""

from .driver import Cs16

CHIP = Cs16
