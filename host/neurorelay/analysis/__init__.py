"""Algorithms on arrays. They know no device, and each loads on first use."""

import importlib
from typing import TYPE_CHECKING, Any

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


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
