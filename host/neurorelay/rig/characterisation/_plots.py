"""The report's plots. Each draws on the axes that it is given."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...analysis._front_end import decibels
from ._result import Figure, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOUND, _FAULTY, _GUIDE = "#2b6cb0", "#b3261e", "#555555"
_MOST_NAMED = 9


def plots(result: Result) -> Iterator[tuple[str, Callable[["Axes"], None]]]:
    """A caption and its drawing, for everything that was measured."""
    draw, figures = _Plots(result), result._figures
    drawings: list[tuple[str, str, Callable[[Axes], None]]] = [
        ("noise_uv_rms", "Input-referred noise", partial(draw.by_channel, figures["noise_uv_rms"])),
        ("noise_uv_rms", "Noise spectrum", draw.spectrum),
        ("gain", "Gain", partial(draw.by_channel, figures["gain"])),
        ("lowpass_hz", "Frequency response", draw.response),
        ("sndr_db", "THD against amplitude; the range ends at the line", draw.thd),
        ("sndr_db", "SNDR against amplitude", draw.sndr),
        ("inl_lsb", "INL of the worst channel", partial(draw.codes, "inl")),
        ("dnl_lsb", "DNL of the worst channel, with counting noise", partial(draw.codes, "dnl")),
        ("crosstalk_db", "Each channel's response to one input alone", draw.coupling),
        ("recovery_ms", "Recovery from an artifact", draw.recovery),
        ("playback_snr_db", "Playback, on the median channel", draw.playback),
    ]
    yield from ((caption, plot) for name, caption, plot in drawings if figures[name].measured)


class _Plots:
    def __init__(self, result: Result) -> None:
        self._curves, self._figures = result._curves, result._figures
        self._channels = np.array(result._facts["channels"])
        self._faulty = np.isin(self._channels, [finding.channel for finding in result._findings])
        for figure in self._figures.values():
            self._faulty |= figure.failing

    def by_channel(self, figure: Figure, axes: "Axes") -> None:
        colours = np.where(self._faulty, _FAULTY, _SOUND)
        axes.bar(self._channels, np.nan_to_num(figure.estimate.values), color=colours)
        for end in filter(np.isfinite, figure.limit[1:] if figure.limit else ()):
            axes.axhline(end, color=_GUIDE, linestyle="--", linewidth=1)
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.set(xlabel="channel", ylabel=f"{figure.kind.title} ({figure.kind.unit})")

    def spectrum(self, axes: "Axes") -> None:
        self._lines(axes, self._curves["noise_hz"], np.maximum(self._curves["noise"], 1e-4))
        axes.set(xscale="log", yscale="log", xlabel="frequency (Hz)", ylabel="µV / √Hz")

    def response(self, axes: "Axes") -> None:
        self._lines(axes, self._curves["response_hz"], decibels(self._curves["response"], 1))
        axes.axhline(-3, color=_GUIDE, linestyle="--", linewidth=1)
        axes.set(xscale="log", ylim=(-20, None), xlabel="frequency (Hz)", ylabel="gain (dB)")

    def thd(self, axes: "Axes") -> None:
        self._lines(axes, self._curves["level_mv_pp"], self._curves["thd_db"])
        axes.axhline(-40, color=_GUIDE, linestyle="--", linewidth=1)
        axes.set(xlabel="input (mV pp)", ylabel="THD, or its floor (dB)")

    def sndr(self, axes: "Axes") -> None:
        self._lines(axes, self._curves["level_mv_pp"], self._curves["sndr_db"])
        axes.set(xlabel="input (mV pp)", ylabel="SNDR (dB)")

    def codes(self, name: str, axes: "Axes") -> None:
        worst = int(np.nanargmax(self._figures[f"{name}_lsb"].estimate.values))
        axes.plot(self._curves[name][:, worst], color=_SOUND, linewidth=0.7)
        axes.set(xlabel=f"code of channel {self._channels[worst]}", ylabel=f"{name.upper()} (LSB)")

    def coupling(self, axes: "Axes") -> None:
        image = axes.imshow(decibels(self._curves["coupling"], 1), vmin=-70, vmax=0, aspect="auto")
        axes.figure.colorbar(image, label="dB; white where silent")
        ticks = np.arange(0, len(self._channels), max(1, len(self._channels) // 8))
        axes.set_xticks(ticks, self._channels[ticks])
        axes.set_yticks(ticks, self._channels[ticks])
        axes.set(xlabel="channel recorded", ylabel="input driven")
        axes.grid(False)

    def recovery(self, axes: "Axes") -> None:
        time_ms = self._curves["recovery_ms"]
        longest_ms = np.nanmax(self._figures["recovery_ms"].estimate.values)
        shown = time_ms < min(0.95 * time_ms[-1], 2 * longest_ms + 20)
        self._lines(axes, time_ms[shown], self._curves["recovery"][shown])
        axes.set_yscale("symlog", linthresh=100)
        axes.set(xlabel="time from the pulse's start (ms)", ylabel="µV")

    def playback(self, axes: "Axes") -> None:
        snr_db = self._figures["playback_snr_db"].estimate.values
        column = int(np.nanargmin(np.abs(snr_db - np.nanmedian(snr_db))))
        played, got = (self._curves[name][:, column] for name in ("played", "playback"))
        time_s, label = self._curves["playback_s"], f"channel {self._channels[column]}"
        axes.plot(time_s, got, color=_SOUND, linewidth=0.8, label=label)
        axes.plot(
            time_s, got - played, color="#dd8a1e", linewidth=0.6, label="less what was played"
        )
        axes.legend(fontsize="small", loc="upper right")
        axes.set(xlabel="time (s)", ylabel="µV")

    def _lines(self, axes: "Axes", x: NDArray, columns: NDArray) -> None:
        """A line a channel. The faulty ones have colours and names, while they are few."""
        faulty = self._faulty & np.isfinite(columns).any(axis=0)
        named = faulty if faulty.sum() <= _MOST_NAMED else np.zeros_like(faulty)
        for chosen, colour, alpha in ((~faulty, _SOUND, 0.35), (faulty & ~named, _FAULTY, 0.8)):
            if chosen.any():
                axes.plot(x, columns[:, chosen], color=colour, linewidth=0.7, alpha=alpha)
        for number, column in enumerate(np.flatnonzero(named), start=1):
            label = str(self._channels[column])
            axes.plot(x, columns[:, column], color=f"C{number}", linewidth=1.1, label=label)
        if named.any():
            axes.legend(title="faulty", fontsize="x-small", title_fontsize="x-small", ncols=2)
