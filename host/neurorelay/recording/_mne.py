"""A recording as an MNE Raw, read when it is asked for."""

from datetime import UTC
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from ._annotations import annotations
from ._excerpt import EMULATED, Excerpt
from ._lazy import Source
from .config import Config

_PIECE_VALUES = 1 << 21


class RawNeurorelay(mne.io.BaseRaw):
    """Pickles name this class and its module, so both must stay."""

    def __init__(self, source: Source, config: Config) -> None:
        excerpt = source.excerpt
        super().__init__(
            _info(excerpt, config),
            last_samps=[excerpt.samples - 1],
            filenames=[source.identity[0]],
            raw_extras=[{"source": source}],
            orig_format="single",
            verbose=False,
        )
        if found := list(annotations(excerpt)):
            onsets, lengths, texts = zip(*found, strict=True)
            onsets_s, lengths_s = np.array([onsets, lengths]) / excerpt.rate_hz
            self.set_annotations(mne.Annotations(onsets_s, lengths_s, texts), emit_warning=False)

    def _read_segment_file(
        self,
        data: NDArray[np.float64],
        idx: Any,
        fi: int,
        start: int,
        stop: int,
        cals: NDArray[np.float64] | None,
        mult: NDArray[np.float64] | None,
    ) -> None:
        """MNE's contract: the channels `idx`, times `mult` if there is one and else `cals`."""
        source = self._raw_extras[fi]["source"]
        step = _PIECE_VALUES // source.excerpt.channels
        for first in range(start, stop, step):
            uv = source.read_uv(first, min(first + step, stop)).T[idx]
            volts = uv.astype(np.float64) * 1e-6
            into = data[:, first - start : first - start + step]
            into[:] = volts * np.asarray(cals).reshape(-1, 1) if mult is None else mult @ volts


def _info(excerpt: Excerpt, config: Config) -> mne.Info:
    recording, labels = excerpt.recording, excerpt.labels(config)
    info = mne.create_info(labels, excerpt.rate_hz, "seeg", verbose=False)
    words = [EMULATED] * recording.emulated + [f"A recording from the {recording.chip} chip."]
    if recording.recovered:
        words.append(f"RECOVERED: chip channels {recording.recovered_channel_ids} are estimates.")
    info["description"] = " ".join(words)
    if config.subject:
        info["subject_info"] = {"his_id": config.subject.subject_id}
    if start := excerpt.start_time:
        info.set_meas_date(start.astimezone(UTC))
    places_m = {
        label: np.array([*position_um, 0][:3]) * 1e-6
        for label, channel in zip(labels, excerpt.channel_ids, strict=True)
        if (position_um := config.electrodes.of(channel).position_um)
    }
    if places_m:
        montage = mne.channels.make_dig_montage(places_m, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
    return info
