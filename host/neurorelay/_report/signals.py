"""The page's sections on what the electrodes saw: spectrogram, band power, channels and spikes."""

import warnings

import numpy as np
from numpy.typing import NDArray

from .._html import Html, cell, table, tag
from ..recording import Recording
from ..recording.config import Config
from .grid import Grid, present_in
from .measure import MAINS_HZ, Measures, ratio
from .plots import Plots
from .words import count, length, note, number, percent

_FLAT_SHARE = 0.01
_CLIPPED_SHARE = 0.001
_UNUSUAL_RATIO = 4
_LEAST_TO_COMPARE = 3
_HUM_SHARE = 0.25


class Signals:
    def __init__(self, recording: Recording, grid: Grid, measures: Measures, plots: Plots) -> None:
        self._recording, self._grid, self._measures, self._plots = recording, grid, measures, plots
        self._ids = [recording.channel_ids[column] for column in grid.channels]
        self._recovered = np.array(recording._chip.recovered)[list(grid.channels)]
        self._present = present_in(recording, grid.edges)
        self.doubtful: list[int] = []
        """The channels that `sections` has found something wrong with."""

    def sections(self) -> list[Html]:
        if not self._present.any():
            return [note("No sample of this recording is stored here; see the losses below.")]
        if self._recording.has_spikes:
            return self._spikes()
        if not self._measures["segments"].any():
            needed = length(self._grid.segment / self._grid.rate_hz)
            return [note(f"There are no spectra, which need {needed} unbroken."), *self._quality()]
        return self._spectrograms() + self._band_power() + self._quality()

    def _spectrograms(self) -> list[Html]:
        grid, draw = self._grid, self._plots.spectrogram
        density = self._by_column("density")
        db = _decibels(_median(density, 1))
        whose = f"channel {self._ids[0]}"
        if len(self._ids) > 1:
            whose = f"the median of {len(self._ids)} channels"
        parts = [
            tag("h2", "Spectrogram"),
            draw(f"Power density of {whose}", db, False, 2.9),
            draw("The same, against each frequency's median", db - _median(db, 0), True, 2.3),
        ]
        if density.shape[1] > 1:
            for channel, own in zip(self._ids, density.transpose(1, 0, 2), strict=True):
                parts.append(draw(f"Channel {channel}", _decibels(own), False, 1.5))
        text = (
            f"A column is {length(grid.column / grid.rate_hz)}, from Hann windows of "
            f"{length(grid.segment / grid.rate_hz)}, none of which reaches into a gap. Gaps are "
            "hatched, and marked in red above each plot however short they are. Plain grey has no "
            "spectrum: the signal was flat, or too broken up."
        )
        if grid.top_hz < grid.rate_hz / 2:
            text += f" The chip's measurements reach about {grid.top_hz:.3g} Hz, where plots end."
        return [*parts, note(text)]

    def _band_power(self) -> list[Html]:
        powers, bands = _median(self._by_column("bands"), 1).T, self._grid.bands
        if not (powers > 0).any():
            return []
        spans = [f"{low:.4g}–{high:.4g} Hz" for low, high in bands.values()]
        lines = {f"{n}\n{span}": uv2 for n, span, uv2 in zip(bands, spans, powers, strict=True)}
        rows = [
            [name, number(span), *map(number, np.nanpercentile(uv2, [5, 50, 95]).tolist())]
            for name, span, uv2 in zip(bands, spans, powers, strict=True)
        ]
        head = ["band", "", "5th percentile (µV²)", "median (µV²)", "95th percentile (µV²)"]
        plot = self._plots.bands("The median channel's, in each column", lines)
        return [tag("h2", "Band power"), plot, table(head, rows)]

    def _quality(self) -> list[Html]:
        measures = self._measures
        rms_by_column = np.sqrt(self._by_column("variance"))
        rms_uv, flat, hum_uv2 = _median(rms_by_column, 0), self._mean("flat"), self._mean("mains")
        clipped = measures["clipped"].sum(axis=0) / self._present.sum()
        clipped[self._recovered] = np.nan
        hum_uv = np.sqrt(np.maximum(hum_uv2, 0))
        usual_uv = np.nan
        if (flat < 0.5).sum() >= _LEAST_TO_COMPARE:
            usual_uv = np.median(rms_uv[flat < 0.5])
        findings = {
            "flat": flat > _FLAT_SHARE,
            "clipped": clipped > _CLIPPED_SHARE,
            "noisy": rms_uv > _UNUSUAL_RATIO * usual_uv,
            "quiet": (rms_uv < usual_uv / _UNUSUAL_RATIO) & (flat < 0.5),
            "mains hum": (_HUM_SHARE * self._mean("variance") < hum_uv2.T).any(axis=0),
        }
        columns = {
            "rms (µV)": rms_uv.tolist(),
            "peak (µV)": measures["peak_uv"].max(axis=0).tolist(),
            "flat": list(map(percent, flat)),
            "clipped": list(map(percent, clipped)),
            **{f"{hz} Hz (µV rms)": uv.tolist() for hz, uv in zip(MAINS_HZ, hum_uv.T, strict=True)},
        }
        text = (
            f"Rms is that of the median column. Flat: unchanging for over {percent(_FLAT_SHARE)} "
            f"of the time. Clipped: over {percent(_CLIPPED_SHARE)} of the samples at the end of "
            "the range, which a recovered channel cannot show. Noisy, quiet: over "
            f"{_UNUSUAL_RATIO} times from the median channel's rms. Mains hum: over "
            f"{percent(_HUM_SHARE)} of the power. A dash: it cannot be measured here."
        )
        return [
            tag("h2", "Channel quality"),
            self._plots.by_channel("Each channel's rms", rms_by_column, "µV", is_log=True),
            self._channel_table(columns, findings, bool(measures["segments"].any())),
            note(text),
        ]

    def _spikes(self) -> list[Html]:
        spikes, present_s = self._measures["spikes"], self._present / self._grid.rate_hz
        totals, overflowed = spikes.sum(axis=0), int(self._measures["overflowed"].sum())
        columns = {
            "spikes": totals.astype(int).tolist(),
            "a second": (totals / present_s.sum()).tolist(),
            "mean peak (µV)": ratio(self._measures["heights_uv"].sum(axis=0), totals).tolist(),
        }
        text = (
            "The chip sent spikes and no samples, so there is no spectrogram or band power. "
            f"{count(int(totals.sum()), 'spike')} came, and {overflowed:,} overflowed the chip's "
            f"link. A column is {length(self._grid.column / self._grid.rate_hz)}; gaps are hatched."
        )
        rates_hz = ratio(spikes, present_s)
        return [
            tag("h2", "Spikes"),
            self._plots.by_channel("Each channel's rate", rates_hz, "a second", is_log=False),
            note(text),
            tag("h2", "Channel quality"),
            self._channel_table(columns, {"no spikes": totals == 0}, True),
        ]

    def _channel_table(
        self, columns: dict[str, list], findings: dict[str, NDArray[np.bool_]], is_judged: bool
    ) -> Html:
        electrodes = Config.from_stored(self._recording._description.config).electrodes
        labels = [electrodes.of(channel).label or "" for channel in self._ids]
        rows = []
        for at, channel in enumerate(self._ids):
            found = ", ".join(name for name, flags in findings.items() if flags[at])
            self.doubtful += [channel] * bool(found)
            verdict = cell(found, "warn") if found else cell("ok", "pass") if is_judged else "–"
            cells = (number(values[at]) for values in columns.values())
            rows.append([number(channel), *[labels[at]] * any(labels), verdict, *cells])
        return table(["channel", *["label"] * any(labels), "verdict", *columns], rows)

    def _by_column(self, name: str) -> NDArray[np.float64]:
        return ratio(self._measures[name], self._measures["segments"])

    def _mean(self, name: str) -> NDArray[np.float64]:
        return ratio(self._measures[name].sum(axis=0), np.array(self._measures["segments"].sum()))


def _median(values: NDArray, axis: int) -> NDArray[np.float64]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a gap is NaN throughout, and stays so
        return np.asarray(np.nanmedian(values, axis=axis))


def _decibels(power: NDArray) -> NDArray[np.float64]:
    return np.asarray(10 * np.log10(np.where(power > 0, power, np.nan)))
