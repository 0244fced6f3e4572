"""The test rig: a pytest plugin, its benches, and chip characterisation."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._benches import Bench
    from ._controls import Faults, Power
    from .sources import SignalSource, Stimulus, StimulusError

__all__ = ["Bench", "Faults", "Power", "SignalSource", "Stimulus", "StimulusError"]

# Loaded on first use: every pytest run imports this package, for its plugin.
_LAZY = {
    "Bench": "_benches",
    "Faults": "_controls",
    "Power": "_controls",
    "SignalSource": "sources",
    "Stimulus": "sources",
    "StimulusError": "sources",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
