"""What a chip that tunes its own front end is given, and what it finds."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError
from .._files import check_new_file, staged

Measure = Callable[[Mapping[str, object], float], NDArray[np.float32]]
"""Streams so many seconds with these settings changed: (samples, channels) in µV, NaN in gaps."""


class Goal(NamedTuple):
    band_hz: tuple[float, float]
    peak_uv: float | None
    """The largest input that must not clip. None: listen to the electrodes for `listen_s`."""
    listen_s: float


@dataclass(frozen=True)
class Calibration:
    """It holds for the one piece of silicon that was measured."""

    chip: str
    band_hz: tuple[float, float]
    settings: dict[str, Any]
    """For `connect` or `configure`, in any mode."""
    channel_ids: list[int]
    highpass_hz: list[float]
    """The measured corner of each of `channel_ids`, at its new setting."""
    lowpass_hz: list[float]
    out_of_band: list[int]
    """The channels that cannot reach the band. They are set as near to it as they go."""
    clipping: list[int]
    """The channels that clip even at the least gain."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a new configuration file, for `--config`."""
        check_new_file(path)
        lines = [
            f"# Calibrated to {self.band_hz[0]:g}-{self.band_hz[1]:g} Hz.",
            f"# Channels that cannot reach that band: {self.out_of_band or 'none'}",
            "version = 1",
            f"chip = {json.dumps(self.chip)}",
            "\n[settings]",
            f"channels = {self.channel_ids}",
            *(f"{key} = {json.dumps(value)}" for key, value in self.settings.items()),
        ]
        try:
            with staged(path) as draft:
                draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
        except OSError as error:
            raise SettingError(
                f"cannot write {path} ({error.strerror}); choose another place"
            ) from None
