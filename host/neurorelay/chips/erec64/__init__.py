"""erec64: the 64-channel micro-ECoG recorder of UPSIDE deliverable D1.4."""

from .driver import Erec64

CHIP = Erec64
