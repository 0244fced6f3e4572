"""The test rig: a pytest plugin, its benches, and chip characterisation."""

from typing import TYPE_CHECKING

from .._on_demand import loader as _loader

if TYPE_CHECKING:
    from .characterisation._run import characterize
    from .sources import SignalSource, Stimulus, StimulusError, open_source

__all__ = ["SignalSource", "Stimulus", "StimulusError", "characterize", "open_source"]

# Loaded on first use: every pytest run imports this package, for its plugin.
_LAZY = dict.fromkeys(__all__, "sources") | {"characterize": "characterisation._run"}
__getattr__ = _loader(__name__, _LAZY)


def __dir__() -> list[str]:
    return list(__all__)
