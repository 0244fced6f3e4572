"""What the readers for other libraries share: a recording that can be sent to another process."""

import importlib
import os
from collections.abc import Sequence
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

    def __init__(
        self, path: str, recording_id: str, samples: int, damaged: Sequence[str] = ()
    ) -> None:
        """`damaged` names files whose indexes are not to be believed."""
        self.identity = path, recording_id, samples, list(damaged)
        recording = Recording(path)
        if _id(recording) != recording_id or recording.samples < samples:
            raise RecordingError(f"{path} is no longer the recording that was opened; open it anew")
        if files := [each for each in recording._log.files if each.path.name in damaged]:
            for file in files:
                file.rescan()
            recording._rebuild()
        self.excerpt = Excerpt(recording, 0, samples)
        self._timeline, self._told_gaps = recording._timeline, set(self.excerpt.gaps)

    @staticmethod
    def identify(recording: Recording) -> tuple[str, str, int, list[str]]:
        damaged = [file.path.name for file in recording._log.files if file.damage]
        return str(Path(recording.path).absolute()), _id(recording), recording.samples, damaged

    def read_uv(self, start: int, stop: int) -> NDArray[np.float32]:
        """With 0 in gaps, since one NaN would spread through any filter."""
        samples_uv = np.nan_to_num(self.excerpt.read(start, stop), copy=False)
        self._refuse_new_gaps(start, stop)
        return samples_uv

    def read_counts(self, start: int, stop: int) -> NDArray[np.int16]:
        counts = self.excerpt.read_counts(start, stop)
        self._refuse_new_gaps(start, stop)
        return counts

    def _refuse_new_gaps(self, start: int, stop: int) -> None:
        """No annotation covers their zeros, which would pass for samples."""
        if self.excerpt.recording._timeline is self._timeline:
            return
        new = set(self.excerpt.gaps) - self._told_gaps
        if any(gap.start < stop and gap.stop > start for gap in new):
            raise RecordingError(
                f"{self.identity[0]} is damaged between samples {start} and {stop}; to have that "
                "annotated as a gap, open it with `neurorelay.Recording(path, check=True)`"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, self.identity

    def __deepcopy__(self, memo: object) -> Self:
        return self


def _id(recording: Recording) -> str:
    return f"{recording._log.recording:016x}"
