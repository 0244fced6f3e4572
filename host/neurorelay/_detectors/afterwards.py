"""Detectors run on a recording. Live detection runs the same code on one that is growing."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError
from .._files import PathLike
from ..analysis.depolarisation import epochs, find_waves
from ..analysis.seizures import Detection
from ..analysis.walsh import WINDOW_SAMPLES
from ..chips.base import Chip
from ..chips.trained import Trained
from ..recording import Event, Recording
from ..recording.events import DETECTION
from .model import has_detector, seizure_detector

SEIZURE = "seizure"
DEPOLARISATION = "spreading depolarisation"
_PIECE_WINDOWS = 4096
_LEAST_DEPOLARISATION_S = 60


def detect_seizures(
    recording: Recording | PathLike, *, model: Trained | PathLike | None = None
) -> list[Event]:
    """By the model that it was recorded with, or by another that needs the same settings."""
    recording = _opened(recording)
    chip = recording._chip
    if model is not None:
        chip = type(chip)(
            chip.settings, model if isinstance(model, Trained) else Trained.load(model)
        )
    if not has_detector(chip):
        raise SettingError(
            f"there is no seizure detector for {recording.path}; give a model from "
            "`neurorelay train seizures`"
        )
    detector = seizure_detector(chip)
    news = [each for piece in pieces(recording, 0) for each in detector.feed(*piece)]
    return [as_event(each) for each in news + detector.finish() if each.stop]


def detect_depolarisations(recording: Recording | PathLike) -> list[Event]:
    """Spreading depolarisations, an event a wave and channel. Tested on synthetic waves only."""
    recording = _opened(recording)
    chip = recording._chip
    usable = _with_row_0(chip)
    if not usable:
        raise SettingError(
            f"{recording.path} has no channel with Walsh row 0, which holds the slow shift; "
            "record the lowest eight rows"
        )
    if recording.duration_s < _LEAST_DEPOLARISATION_S:
        raise SettingError(
            f"{recording.path} is too short for a baseline; record {_LEAST_DEPOLARISATION_S} s "
            "or more before a wave"
        )
    windows = max(1, round(chip.rate_hz / WINDOW_SAMPLES))
    order = np.argsort(chip.walsh_rows)[None]
    uv_per_sum = np.compress(chip.recovered, chip.uv_per_count)[:, None] / WINDOW_SAMPLES
    parts = []
    for sums, present in pieces(recording, 0, step=_PIECE_WINDOWS // windows * windows):
        rows_uv = np.take_along_axis(sums, order, axis=2) * uv_per_sum
        rows_uv[~present] = np.nan
        parts.append(epochs(rows_uv, windows))
    level_uv, fast_uv = map(np.concatenate, zip(*parts, strict=True))
    samples = windows * WINDOW_SAMPLES
    events = [
        Event(start * samples, DETECTION, text=DEPOLARISATION, stop=stop * samples, channel=channel)
        for column, channel in usable.items()
        for start, stop in find_waves(level_uv[:, column], fast_uv[:, column])
    ]
    return sorted(events, key=lambda event: event.sample)


def pieces(
    recording: Recording, first: int, stop: int | None = None, step: int = _PIECE_WINDOWS
) -> Iterator[tuple[NDArray[np.int32], NDArray[np.bool_]]]:
    """The sums of these windows, as far as the recording goes, and which of them came."""
    held = recording.samples // WINDOW_SAMPLES
    stop = held if stop is None else min(stop, held)
    for at in range(first, stop, step):
        end = min(at + step, stop)
        found = recording.read_measurements(at * WINDOW_SAMPLES, end * WINDOW_SAMPLES)
        yield found.values, found.present


def as_event(detection: Detection) -> Event:
    stop = detection.stop and detection.stop * WINDOW_SAMPLES
    return Event(detection.start * WINDOW_SAMPLES, DETECTION, text=SEIZURE, stop=stop)


def _opened(recording: Recording | PathLike) -> Recording:
    return recording if isinstance(recording, Recording) else Recording(recording)


def _with_row_0(chip: Chip) -> dict[int, int]:
    """The chip's channel number for each such column of the sums."""
    channels = np.compress(chip.recovered, chip.channels).tolist()
    return {column: channels[column] for column, rows in enumerate(chip.walsh_rows) if 0 in rows}
