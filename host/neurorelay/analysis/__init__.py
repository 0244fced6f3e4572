"""Algorithms on arrays. They know no device, and each loads on first use."""

from typing import TYPE_CHECKING

from .._on_demand import loader as _loader

if TYPE_CHECKING:
    from ._artifacts import remove_artifacts as remove_artifacts
    from ._bands import band_power as band_power
    from ._coupling import comodulogram as comodulogram
    from ._coupling import pac as pac
    from ._coupling import plv as plv
    from .spikes import detect_spikes as detect_spikes

_MODULES = {
    "band_power": "_bands",
    "comodulogram": "_coupling",
    "detect_spikes": "spikes",
    "pac": "_coupling",
    "plv": "_coupling",
    "remove_artifacts": "_artifacts",
}
__all__ = [*_MODULES]
__getattr__ = _loader(__name__, _MODULES)


def __dir__() -> list[str]:
    return list(__all__)
