"""Draw the start of a recording as stacked traces.

python examples/plot_traces.py RECORDING OUT.png
"""

import argparse
import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import neurorelay


def draw(recording: neurorelay.Recording, seconds: float, channels: int) -> Figure:
    rate_hz = recording.rate_hz
    uv = recording.read(0, round(seconds * rate_hz), slice(channels))
    uv = np.ma.masked_invalid(uv)  # gaps read as NaN
    uv -= uv.mean(axis=0)
    # The typical channel sets the spacing, so that one artifact does not flatten the rest.
    typical_uv = float(np.median(uv.std(axis=0).filled(0)))
    spacing_uv = max(7 * typical_uv, 10.0)
    baselines_uv = -spacing_uv * np.arange(uv.shape[1])

    figure = Figure(figsize=(11, 1.8 + 0.35 * uv.shape[1]), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.arange(len(uv)) / rate_hz, uv + baselines_uv, color="#1b3a57", linewidth=0.5)
    axes.set_yticks(baselines_uv, [f"ch{id_}" for id_ in recording.channel_ids[:channels]])
    axes.set(xlim=(0, len(uv) / rate_hz), xlabel="Time (s)")
    axes.set_ylim(baselines_uv[-1] - spacing_uv, spacing_uv)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(left=False)
    chip = f"{recording.chip} (emulated)" if recording.emulated else recording.chip
    shown = f"{uv.shape[1]} of {recording.channels} channels at {rate_hz:,g} S/s"
    axes.set_title(f"{recording.path.name}: {chip}, {shown}", loc="left", parse_math=False)
    shade_gaps(axes, recording, len(uv))
    add_scale_bar(axes, baselines_uv[-1], spacing_uv)
    return figure


def shade_gaps(axes: Axes, recording: neurorelay.Recording, stop: int) -> None:
    spans = [
        axes.axvspan(*np.divide((gap.start, gap.stop), recording.rate_hz), color="#f4b6ad")
        for gap in recording.gaps
        if gap.start < stop
    ]
    if spans:
        axes.legend(spans[:1], ["gap"], loc="lower right", bbox_to_anchor=(1, 1), frameon=False)


def add_scale_bar(axes: Axes, middle_uv: float, longest_uv: float) -> None:
    decade = 10 ** np.floor(np.log10(longest_uv))
    bar_uv = max(step * decade for step in (1, 2, 5) if step * decade <= longest_uv)
    beside = {"transform": axes.get_yaxis_transform(), "clip_on": False}
    axes.vlines(1.01, middle_uv - bar_uv / 2, middle_uv + bar_uv / 2, "black", **beside)
    axes.text(1.017, middle_uv, f"{bar_uv:g} µV", va="center", **beside)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording")
    parser.add_argument("picture", help="the file to write, such as traces.png")
    parser.add_argument("--seconds", type=float, default=4, help="how long a stretch (4)")
    parser.add_argument("--channels", type=int, default=16, help="how many, from the first (16)")
    arguments = parser.parse_args()
    if not (0 < arguments.seconds < np.inf and arguments.channels > 0):
        parser.error("--seconds and --channels must be above zero")
    try:
        recording = neurorelay.open(arguments.recording)
        if not recording.samples:
            sys.exit(f"error: {recording.path} holds no samples; choose another recording")
        draw(recording, arguments.seconds, arguments.channels).savefig(arguments.picture, dpi=130)
    except (neurorelay.NeurorelayError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
