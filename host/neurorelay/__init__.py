"""Record neural chips through a relay board. docs/api.md lists all that is public."""

import os
from typing import TYPE_CHECKING

from ._errors import (
    BoardError,
    BoardTimeoutError,
    LinkError,
    NeurorelayError,
    NeurorelayWarning,
    RecordingError,
    SettingError,
)
from ._on_demand import loader as _loader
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
    from .chips._spikes import Spikes
    from .recording import Event, Gap, Recording
    from .recording._align import align
    from .recording.export import export

__all__ = [
    "Board",
    "BoardError",
    "BoardTimeoutError",
    "Chunk",
    "Event",
    "Gap",
    "Limits",
    "LinkError",
    "NeurorelayError",
    "NeurorelayWarning",
    "Progress",
    "Recording",
    "RecordingError",
    "Rule",
    "SettingError",
    "Spikes",
    "Train",
    "TriggerLimits",
    "__version__",
    "align",
    "analyze",
    "connect",
    "detect_depolarisations",
    "detect_seizures",
    "export",
    "offload",
    "open",
    "train_seizures",
    "train_waveform",
]

# Loaded on first use, so that `neurorelay --help` does not wait for NumPy.
_LAZY = {
    "align": "recording._align",
    "Board": "_board",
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
    "export": "recording.export",
    "offload": "_offload",
    "Progress": "_recorder",
    "train_waveform": "_training",
    "Event": "recording",
    "Gap": "recording",
    "Recording": "recording",
    "Spikes": "chips._spikes",
}
__getattr__ = _loader(__name__, _LAZY)


def open(path: str | os.PathLike[str]) -> "Recording":
    """Open a recording, or one of its files, lazily. It may still be growing."""
    from .recording import Recording

    return Recording(path)


def __dir__() -> list[str]:
    return list(__all__)
