"""All that a chip in another package imports. docs/own-chip.md shows how they are used."""

from neurorelay_protocol.messages import LineCode

from .chips.base import Capture, CheckedFrames, Chip, Layout, Register
from .chips.front_end import Design, FrontEnd
from .chips.model import ChipModel, Conditions
from .chips.settings import Channels, Choice, Switch, Whole
from .chips.specification import Limit, Specification

__all__ = [
    "Capture",
    "Channels",
    "CheckedFrames",
    "Chip",
    "ChipModel",
    "Choice",
    "Conditions",
    "Design",
    "FrontEnd",
    "Layout",
    "Limit",
    "LineCode",
    "Register",
    "Specification",
    "Switch",
    "Whole",
]
