"""A recording for SpikeInterface, read when it is asked for."""

import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from .._errors import NeurorelayWarning
from ._annotations import of_event
from ._lazy import Source
from .config import Config, Electrode

_GROUP_SPACING_UM = 1000.0


class NeurorelayRecording(BaseRecording):
    """SpikeInterface saves this class's name, module and arguments in users' files: keep them."""

    def __init__(
        self,
        folder_path: str,
        recording_id: str,
        samples: int,
        damaged: list[str],
        electrodes: dict[str, Any],
    ) -> None:
        source = Source(str(folder_path), recording_id, samples, damaged)
        excerpt, config = source.excerpt, Config.from_stored({"electrodes": electrodes})
        recovered = any(excerpt.recovered)
        dtype = np.float32 if recovered else np.int16
        super().__init__(excerpt.rate_hz, excerpt.labels(config), dtype)
        self.add_recording_segment(_Segment(source))
        sites = [config.electrodes.of(channel) for channel in excerpt.channel_ids]
        self._place(sites)
        self.set_channel_gains(1.0 if recovered else np.array(excerpt.uv_per_count))
        self.set_channel_offsets(0.0)
        self.set_channel_groups([site.group or "all" for site in sites])
        self.set_property("brain_area", [site.location or "unknown" for site in sites])
        self.set_property("chip_channel", excerpt.channel_ids)
        self.set_property("recovered", excerpt.recovered)
        start, onsets = excerpt.start_time, excerpt.onsets()
        self.annotate(  # plain JSON values, which is all that SpikeInterface's `save` takes
            chip=excerpt.recording.chip,
            emulated=excerpt.recording.emulated,
            start_time=start and start.isoformat(),
            gaps=[asdict(gap) for gap in excerpt.gaps],
            events=[of_event(event)._asdict() for event in excerpt.events()],
            stimulation={name: each.tolist() for name, each in onsets._asdict().items()},
        )
        self._kwargs: dict[str, Any] = {
            "folder_path": str(folder_path),
            "recording_id": recording_id,
        }
        self._kwargs |= {"samples": samples, "damaged": damaged, "electrodes": electrodes}

    def _place(self, sites: list[Electrode]) -> None:
        """Positions count within a group, so groups that would overlap are laid side by side."""
        self._doubt = ""
        places = [site.position_um[:2] for site in sites if site.position_um]
        if len(places) < len(sites):
            self._doubt = "some electrodes have no position, so no probe is set" * bool(places)
            return
        xy_um, groups = np.array(places), np.array([site.group or "all" for site in sites])
        placed = np.zeros(len(sites), np.bool_)
        for own in (groups == name for name in dict.fromkeys(groups)):
            if placed.any() and _overlap(xy_um[own], xy_um[placed]):
                xy_um[own, 0] += xy_um[placed, 0].max() + _GROUP_SPACING_UM - xy_um[own, 0].min()
                self._doubt = "the electrode groups overlap, so the probe has them 1 mm apart in x"
            placed |= own
        if len(np.unique(xy_um, axis=0)) < len(sites):
            self._doubt = "two electrodes of a group have the same x and y, so no probe is set"
        else:
            self.set_dummy_probe_from_locations(xy_um)

    def _warn(self) -> None:
        """Not as it is made, which happens again in every worker."""
        if self._doubt:
            message = f"{self._doubt}; see position_um in the configuration"
            warnings.warn(message, NeurorelayWarning, stacklevel=3)


def _overlap(one: NDArray[np.float64], other: NDArray[np.float64]) -> bool:
    return bool(np.all((one.min(0) <= other.max(0)) & (other.min(0) <= one.max(0))))


class _Segment(BaseRecordingSegment):
    def __init__(self, source: Source) -> None:
        super().__init__(sampling_frequency=source.excerpt.rate_hz)
        self._source = source

    def get_num_samples(self) -> int:
        return self._source.excerpt.samples

    def get_traces(
        self,
        start_frame: int | None = None,
        end_frame: int | None = None,
        channel_indices: Any = None,
    ) -> NDArray[Any]:
        excerpt = self._source.excerpt
        read = self._source.read_uv if any(excerpt.recovered) else self._source.read_counts
        traces = read(start_frame or 0, excerpt.samples if end_frame is None else end_frame)
        return traces if channel_indices is None else traces[:, channel_indices]
