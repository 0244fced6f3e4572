"""A recording's true times in NWB: the simplest rate that is right, and a table of the fit."""

from datetime import datetime, timedelta

import numpy as np
from pynwb import NWBFile
from pynwb.core import DynamicTable, VectorData

from ._excerpt import Excerpt


class TimeAxis:
    """Row n of the data is at `start_time` + n / `rate_hz`."""

    def __init__(self, excerpt: Excerpt, start_time: datetime) -> None:
        self.start_time = start_time
        self.rate_hz = self._nominal_hz = float(excerpt.rate_hz)
        self.misfit_s = 0.0
        """How far that is from the truth at worst, where no one rate is right."""
        times = excerpt.recording._sample_times()
        knots = np.unique(times.knots().clip(excerpt.start, excerpt.stop - 1))
        knots = knots[np.isfinite(times.seconds(knots)[1])]
        self._samples = knots - excerpt.start
        seconds, self._bounds_s = times.seconds(knots)
        self._seconds = seconds + (times.fit.origin_ns * 1e-9 - start_time.timestamp())
        if not len(self._samples) or self._samples[0]:
            return
        if abs(late_s := self._seconds[0]) > self._bounds_s[0]:
            self.start_time += timedelta(seconds=late_s)
            self._seconds -= late_s
        estimated_s = sum(gap.bound or 0 for gap in excerpt.gaps) / self._nominal_hz
        if self._misfit_s(estimated_s) and (measured := times.measured_rate()):
            self.rate_hz = measured[0]
            self.misfit_s = self._misfit_s(0.0)

    @property
    def comment(self) -> str:
        if self.rate_hz == self._nominal_hz:
            return ""
        text = f" The rate is as measured against UTC; the nominal one is {self._nominal_hz} Hz."
        return text + "".join(f" However, {note}." for note in self.notes)

    @property
    def notes(self) -> list[str]:
        note = (
            f"no one rate fits all samples: row / rate is off by up to {self.misfit_s * 1e3:.1f} "
            "ms; for true times, interpolate in the table processing/ecephys/sample_times"
        )
        return [note] if self.misfit_s else []

    def add_table(self, nwb: NWBFile) -> None:
        if not len(self._samples):
            return
        columns = [
            ("sample", "A row of the data.", self._samples),
            ("time_s", "Its true time, since the session's start.", self._seconds),
            ("uncertainty_s", "A bound on the error of that time.", self._bounds_s),
        ]
        table = DynamicTable(
            name="sample_times",
            description="The fit of the chip's clock to UTC; interpolate linearly between rows. "
            f"The chip's nominal rate is {self._nominal_hz} Hz.",
            id=np.arange(len(self._samples)),
            columns=[VectorData(name=n, description=text, data=data) for n, text, data in columns],
        )
        nwb.create_processing_module("ecephys", "What was worked out from the recording.").add(
            table
        )

    def _misfit_s(self, allowed_s: float) -> float:
        errors_s = np.abs(self._seconds - self._seconds[0] - self._samples / self.rate_hz)
        fits = (errors_s <= self._bounds_s + self._bounds_s[0] + allowed_s).all()
        return 0.0 if fits else float(errors_s.max())
