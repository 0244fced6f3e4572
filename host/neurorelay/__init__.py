"""Record neural chips through a relay board. The names in `__all__` are the public interface."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from ._errors import (
    BoardError,
    BoardTimeoutError,
    LinkError,
    NeurorelayError,
    NeurorelayWarning,
    RecordingError,
    SettingError,
)
from ._version import __version__

if TYPE_CHECKING:
    from ._analyze import analyze
    from ._board import Board
    from ._connect import connect
    from ._detectors.afterwards import detect_depolarisations, detect_seizures
    from ._detectors.training import train_seizures
    from ._limits import Limits, Train, TriggerLimits
    from ._live import Chunk
    from ._loop.rule import Rule
    from ._offload import offload
    from ._recorder import Progress
    from ._training import train_waveform
    from .chips._calibration import Calibration
    from .chips._impedance import Impedances
    from .chips._spikes import Spikes
    from .recording import Event, Gap, Recording, Times
    from .recording._align import Aligned, align
    from .recording.windows import Measurements

__all__ = [
    "Aligned",
    "Board",
    "BoardError",
    "BoardTimeoutError",
    "Calibration",
    "Chunk",
    "Event",
    "Gap",
    "Impedances",
    "Limits",
    "LinkError",
    "Measurements",
    "NeurorelayError",
    "NeurorelayWarning",
    "Progress",
    "Recording",
    "RecordingError",
    "Rule",
    "SettingError",
    "Spikes",
    "Times",
    "Train",
    "TriggerLimits",
    "__version__",
    "align",
    "analyze",
    "connect",
    "detect_depolarisations",
    "detect_seizures",
    "offload",
    "open",
    "train_seizures",
    "train_waveform",
]

# Loaded on first use, so that `neurorelay --help` does not wait for NumPy.
_LAZY = {
    "Aligned": "recording._align",
    "align": "recording._align",
    "Board": "_board",
    "Calibration": "chips._calibration",
    "Impedances": "chips._impedance",
    "Chunk": "_live",
    "Rule": "_loop.rule",
    "Limits": "_limits",
    "Train": "_limits",
    "TriggerLimits": "_limits",
    "analyze": "_analyze",
    "connect": "_connect",
    "detect_depolarisations": "_detectors.afterwards",
    "detect_seizures": "_detectors.afterwards",
    "train_seizures": "_detectors.training",
    "offload": "_offload",
    "Progress": "_recorder",
    "train_waveform": "_training",
    "Event": "recording",
    "Gap": "recording",
    "Measurements": "recording.windows",
    "Recording": "recording",
    "Spikes": "chips._spikes",
    "Times": "recording",
}


def open(path: str | os.PathLike[str]) -> "Recording":
    """Open a recording, or one of its files, lazily. It may still be growing."""
    from .recording import Recording

    return Recording(path)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
