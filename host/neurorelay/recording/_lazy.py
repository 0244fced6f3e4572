"""What the readers for other libraries share: a recording that can be sent to another process."""

import importlib
import os
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._errors import RecordingError
from .._extras import require_extra
from ._excerpt import Excerpt
from .config import Config, load_config
from .reader import Recording


def adapter(library: str) -> ModuleType:
    """This package's module for that library, which the extra of the same name installs."""
    require_extra(library, "this", library)
    return importlib.import_module(f"._{library}", __package__)


def described(recording: Recording, config_path: str | os.PathLike[str] | None) -> Config:
    if not recording.samples:
        raise RecordingError(f"{recording.path} holds no samples; open another recording")
    kept = Config.from_stored(recording._description.config)
    return kept if config_path is None else kept.overridden_by(load_config(config_path))


class Source:
    """A recording's first samples, however it grows. It is pickled as its path."""

    def __init__(self, path: str, recording_id: str, samples: int) -> None:
        self.identity = path, recording_id, samples
        recording = Recording(path)
        if _id(recording) != recording_id or recording.samples < samples:
            raise RecordingError(f"{path} is no longer the recording that was opened; open it anew")
        self.excerpt = Excerpt(recording, 0, samples)

    @staticmethod
    def identify(recording: Recording) -> tuple[str, str, int]:
        return str(Path(recording.path).absolute()), _id(recording), recording.samples

    def read_uv(self, start: int, stop: int) -> NDArray[np.float32]:
        """With 0 in gaps, since one NaN would spread through any filter."""
        return np.nan_to_num(self.excerpt.read(start, stop), copy=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, self.identity

    def __deepcopy__(self, memo: object) -> Self:
        return self


def _id(recording: Recording) -> str:
    return f"{recording._log.recording:016x}"
