"""Plots that share one time axis, on which gaps are drawn. No user's text goes into them."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._html import Html, can_plot, embedded
from ..recording import Recording
from .grid import Grid, present_in, stretches
from .words import zone

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH_IN = 12.0
_LEFT, _RIGHT = 0.075, 0.905
_RED = "#c62f25"
_COLOURS = ("#332288", "#0077bb", "#009988", "#b89b00", "#ee7733", "#aa3377", "#555555")
_UNITS = ((4 * 86400, 86400, "days"), (2 * 3600, 3600, "hours"), (300, 60, "minutes"))


class Plots:
    """Each method gives a figure, or nothing where matplotlib is missing."""

    def __init__(self, recording: Recording, grid: Grid) -> None:
        self._recording, self._grid = recording, grid
        self.possible = can_plot()
        units = (unit[1:] for unit in _UNITS if recording.duration_s >= unit[0])
        self._unit_s, self._unit = next(units, (1, "seconds"))
        self._per_sample = 1 / (grid.rate_hz * self._unit_s)
        self._edges = grid.edges * self._per_sample
        self.lost = 1 - present_in(recording, grid.edges) / np.diff(grid.edges)
        """The share of each column."""

    def spectrogram(self, caption: str, db: NDArray, is_change: bool, height_in: float) -> Html:
        """`db` is (columns, rows)."""

        def draw(axes: "Axes") -> None:
            low, high = _range(db, 1, 99.7)
            if is_change:
                high = max(-low, high, 3.0)
                low = -high
            label, colours = ("dB", "RdBu_r") if is_change else ("dB re 1 µV²/Hz", "viridis")
            edges_hz = (self._grid.rows - 0.5) * self._grid.bin_hz
            self._mesh(axes, edges_hz, db, label, cmap=colours, vmin=low, vmax=high)
            axes.set(yscale="log", ylabel="frequency (Hz)")
            axes.set_ylim(self._grid.bin_hz, edges_hz[-1])
            _label_plainly(axes, height_in)

        return self._figure(caption, draw, height_in)

    def by_channel(self, caption: str, values: NDArray, label: str, is_log: bool) -> Html:
        """`values` is (columns, channels)."""
        ids = [self._recording.channel_ids[column] for column in self._grid.channels]
        height_in = min(3.2, 0.8 + 0.12 * len(ids))

        def draw(axes: "Axes") -> None:
            from matplotlib.colors import LogNorm, Normalize

            low, high = _range(values[values > 0], 0, 100)
            low = max(low, high / 1000)
            norm = LogNorm(low / 1.2, high * 1.2) if is_log else Normalize(0, high)
            shown = np.maximum(values, low / 1.2) if is_log else values
            edges = np.arange(len(ids) + 1) - 0.5
            bar = self._mesh(axes, edges, shown, label, cmap="magma", norm=norm)
            if is_log:
                _label_plainly(bar.ax, height_in)
            step = -(-len(ids) // 16)
            axes.set_yticks(range(0, len(ids), step), map(str, ids[::step]))
            axes.set(ylabel="channel", ylim=(edges[-1], edges[0]))

        return self._figure(caption, draw, height_in)

    def bands(self, caption: str, powers: Mapping[str, NDArray]) -> Html:
        def draw(axes: "Axes") -> None:
            for (label, uv2), colour in zip(powers.items(), _COLOURS, strict=False):
                shown = np.repeat(np.where(uv2 > 0, uv2, np.nan), 2)
                axes.plot(np.repeat(self._edges, 2)[1:-1], shown, color=colour, lw=0.9, label=label)
            axes.set(yscale="log", ylabel="power (µV²)")
            _label_plainly(axes, 2.8)
            axes.grid(color="#e1e5e9")
            legend = axes.legend(
                loc="upper left",
                bbox_to_anchor=(1, 1),
                frameon=False,
                fontsize=8,
                handlelength=1,
                borderaxespad=0.2,
            )
            for line in legend.get_lines():
                line.set_linewidth(2.5)

        return self._figure(caption, draw, 2.8)

    def losses(self, caption: str) -> Html:
        def draw(axes: "Axes") -> None:
            axes.stairs(100 * self.lost, self._edges, fill=True, color=_RED, zorder=3)
            axes.set(ylabel="missing (%)", ylim=(0, None))

        return self._figure(caption, draw, 1.2)

    def events(self, caption: str, samples: Mapping[str, NDArray]) -> Html:
        """A line for each column that holds an event of a kind."""

        def draw(axes: "Axes") -> None:
            edges = self._grid.edges
            for row, found in enumerate(samples.values()):
                firsts = np.unique(np.searchsorted(edges, found, "right"), return_index=True)[1]
                colour = _COLOURS[row % len(_COLOURS)]
                at = found[firsts] * self._per_sample
                axes.vlines(at, row - 0.35, row + 0.35, colour, lw=1.2, zorder=3, clip_on=False)
            axes.set_yticks(range(len(samples)), [kind.replace(" ", "\n") for kind in samples])
            axes.tick_params(axis="y", labelsize=8.5)
            axes.set_ylim(len(samples) - 0.5, -0.5)

        return self._figure(caption, draw, 0.3 + 0.32 * len(samples))

    def battery(self, caption: str, samples: Sequence[int], volts: Sequence[float]) -> Html:
        def draw(axes: "Axes") -> None:
            axes.plot(np.multiply(samples, self._per_sample), volts, ".", ms=3, color=_COLOURS[1])
            axes.set(ylabel="volts")
            axes.ticklabel_format(axis="y", useOffset=False)

        return self._figure(caption, draw, 1.2)

    def _figure(self, caption: str, draw: Callable[["Axes"], None], height_in: float) -> Html:
        if not self.possible:
            return Html()
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        has_clock = bool(self._recording.start_time) and self._unit_s >= 3600
        above_in, below_in = 0.34 if has_clock else 0.14, 0.48
        whole_in = height_in + above_in + below_in
        figure = Figure(figsize=(_WIDTH_IN, whole_in))
        axes = figure.add_axes((_LEFT, below_in / whole_in, _RIGHT - _LEFT, height_in / whole_in))
        draw(axes)
        self._draw_gaps(axes, height_in)
        axes.set(xlim=(0, self._edges[-1]), xlabel=f"{self._unit} since the start")
        steps = [1, 2, 3, 6, 10] if self._unit == "hours" else [1, 2, 5, 10]
        axes.xaxis.set_major_locator(MaxNLocator(13, steps=steps))
        if has_clock:
            self._draw_clock(axes)
        return embedded(figure, caption)

    def _mesh(self, axes: "Axes", edges: NDArray, values: NDArray, label: str, **style: Any) -> Any:
        mesh = axes.pcolormesh(self._edges, edges, np.ma.masked_invalid(values.T), **style)
        axes.set_facecolor("#eef0f2")
        return axes.figure.colorbar(mesh, axes.inset_axes((1.012, 0, 0.015, 1)), label=label)

    def _draw_gaps(self, axes: "Axes", height_in: float) -> None:
        """Hatched where a gap is wide enough to see, and a red mark above for any at all."""
        edges = [0, *stretches(self._recording).ravel(), self._grid.samples]
        gaps = np.reshape(edges, (-1, 2)) * self._per_sample
        least = self._edges[-1] / 1500
        wide = [(start, stop - start) for start, stop in gaps if stop - start >= least]
        across: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "lw": 0, "zorder": 2.6}
        axes.broken_barh(wide, (0, 1), facecolor="#d9dde1", ec="#8a939c", hatch="///", **across)
        # No narrower than a pixel, and so no more of them than there are pixels.
        firsts, lasts = (gaps[gaps[:, 0] < gaps[:, 1]] / least).T
        spans = np.unique(np.column_stack([np.floor(firsts), np.ceil(lasts)]), axis=0) * least
        marks = [(start, max(stop - start, 3 * least)) for start, stop in spans]
        axes.broken_barh(marks, (1, 0.07 / height_in), facecolor=_RED, clip_on=False, **across)

    def _draw_clock(self, axes: "Axes") -> None:
        start, duration_h = self._recording.start_time, self._recording.duration_s / 3600
        assert start
        step_h = next((h for h in (1, 2, 3, 6, 12) if duration_h <= 13 * h), 0)
        step = timedelta(hours=step_h or 24 * np.ceil(duration_h / 24 / 13))
        midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
        first = -((midnight - start) // step)
        times = [midnight + n * step for n in range(first, first + 14)]
        times = [each for each in times if each - start <= timedelta(hours=duration_h)]
        top = axes.secondary_xaxis("top")
        top.set_ticks(
            [(each - start).total_seconds() / self._unit_s for each in times],
            [f"{each:%H:%M}" if each.hour else f"{each:%m-%d}" for each in times],
        )
        top.tick_params(labelsize=8.5, labelcolor="#59636d", length=7)
        name, beside = zone(self._recording), ("axes fraction", "offset points")
        axes.annotate(name, (1, 1), (22, 12), *beside, fontsize=8.5, color="#59636d")


def _label_plainly(axes: "Axes", height_in: float) -> None:
    """A logarithmic y axis, with ordinary numbers, and no more of them than fit."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    low, high = axes.get_ylim()
    decades, room = np.log10(high / low), int(height_in / 0.18)
    dense = LogLocator(subs=(1, 2, 5) if 3 * decades <= room else (1,), numticks=room + 3)
    axes.yaxis.set_major_locator(dense if decades >= 0.8 else MaxNLocator(room // 2))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def _range(values: NDArray, low: float, high: float) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.1, 1.0
    least, most = np.percentile(known, [low, high]).tolist()
    return least, max(most, least + 1e-6)
