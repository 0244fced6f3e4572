"""bbci64: the recorder with stimulators and an artifact canceller, of Uehlin et al. 2020."""

from .driver import Bbci64

CHIP = Bbci64
