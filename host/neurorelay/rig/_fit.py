"""Settings at which a chip suits an nRF52840, which takes less than the chips' defaults send."""

import contextlib
import itertools

from neurorelay_protocol.messages import LineCode

from .._errors import SettingError
from .._link_fit import _candidates
from ..chips.base import Chip

_MAX_BIT_RATE_HZ = 700_000
_MAX_FRAME_RATE_HZ = 20_000


def suits_nrf52840(chip: Chip) -> bool:
    capture = chip.capture
    return (
        capture.line_code == LineCode.CLOCKED
        and capture.bit_rate_hz <= _MAX_BIT_RATE_HZ
        and capture.frame_rate_hz <= _MAX_FRAME_RATE_HZ
        and not capture.clock_out_hz
    )


def settings_for_nrf52840(chip: Chip) -> dict[str, object] | None:
    """As few changes as will do, and of those the fastest stream; None where two are not enough."""
    if suits_nrf52840(chip):
        return {}
    lists = list(_candidates(chip))
    lists.append([{"bit_rate_hz": _MAX_BIT_RATE_HZ}])
    pairs = (a | b for one, two in itertools.combinations(lists, 2) for a in one for b in two)
    for changes in (itertools.chain(*lists), pairs):
        found = []
        for change in changes:
            with contextlib.suppress(SettingError):
                if suits_nrf52840(other := type(chip)(change)):
                    found.append((other.capture.bit_rate_hz, change))
        if found:
            return max(found, key=lambda each: each[0])[1]
    return None
