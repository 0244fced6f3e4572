"""cht16: the 16-channel recorder with a compressed Hadamard transform, of Uran et al. 2022."""

from .driver import Cht16

CHIP = Cht16
