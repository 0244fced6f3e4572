"""The plain emulated board's radio. Bumble is imported only for a board that has one."""

import importlib
from typing import TYPE_CHECKING

from ..clock import WorldClock
from ..observations import Observations
from ..options import Options

if TYPE_CHECKING:
    from .radio import Radio


def new_radio(options: Options, clock: WorldClock, observations: Observations) -> "Radio":
    importlib.import_module("neurorelay.links.ble_bumble")  # says what to install, if need be
    from .radio import Radio

    return Radio(options, clock, observations)
