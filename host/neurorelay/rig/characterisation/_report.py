"""The HTML report: verdict, figures, electrode map, plots, and every channel's values."""

import math
import os
from collections.abc import Iterator

import numpy as np

from ... import _html as html
from ..._html import Html, tag
from ...recording.config import Electrodes, load_config
from . import _plots
from ._result import Result

_PITCH = 64  # pixels between neighbouring electrodes
_CLASSES = {"pass": "pass", "fail": "fail", "undecided": "warn"}
_STYLE = """
.map { max-width: 100%; height: auto; }
.map circle { fill: #e3f1e7; stroke: #2d7a46; }
.map .fail circle { fill: #b3261e; stroke: #7d1812; }
.map .fail text { fill: white; }
.map .unjudged circle { fill: #f0f2f4; stroke: #8a939c; }
.map text { font-size: 10px; text-anchor: middle; }
.map .name { font-size: 13px; font-weight: 600; }
"""


def write_report(
    result: Result, path: str | os.PathLike[str], config: str | os.PathLike[str] | None
) -> None:
    electrodes = Electrodes() if config is None else load_config(config).electrodes
    body = [
        tag("p", result._headline(), class_=f"banner {'pass' if result.passed else 'fail'}"),
        _origin(result),
        tag("h2", "Figures"),
        _summary(result),
        tag("h2", "Electrodes"),
        *_electrode_map(result, electrodes),
        *_faulty(result),
        tag("h2", "Plots"),
        html.figures(_plots.plots(result)),
        tag("h2", "Every channel"),
        _channels(result, electrodes),
    ]
    html.write(path, html.page(f"Characterisation of {result._facts['chip']}", body, _STYLE))


def _origin(result: Result) -> Html:
    facts = result._facts
    board = "{board} board, serial {serial}, firmware {firmware}".format(**facts["board"])
    settings = ", ".join(f"{k}={v}" for k, v in facts["settings"].items() if k != "channels")
    warning = " These are an emulator's figures, not a chip's." * facts["emulated"]
    text = f"{facts['started']}; {board}; neurorelay {facts['host']}.{warning}"
    return tag("p", text, tag("br"), f"Settings: {settings}.", class_="note")


def _summary(result: Result) -> Html:
    rows = []
    for figure in result._figures.values():
        verdict = result._verdict_text(figure) if figure.measured else figure.verdict
        rows.append([
            f"{figure.kind.title} ({figure.kind.unit})",
            *(html.cell(text, "number") for text in figure.spread()),
            figure.limit.published if figure.limit else "",
            figure.passes,
            html.cell(verdict, _CLASSES.get(figure.verdict, "note")),
            html.cell(figure.note, "note"),
        ])  # fmt: skip
    head = ["figure", "least", "median", "greatest", "published", "passes", "verdict", "conditions"]
    legend = "A value with < or > is a bound: the measurement could resolve no more."
    return tag("div", html.table(head, rows), tag("p", legend, class_="note"))


def _faulty(result: Result) -> Iterator[Html]:
    if result._findings:
        rows = [[f.channel, html.cell(f.kind, "fail"), f.text] for f in result._findings]
        yield html.table(["channel", "fault", "evidence"], rows)


def _electrode_map(result: Result, electrodes: Electrodes) -> Iterator[Html]:
    channels, noise = result._facts["channels"], result._figures["noise_uv_rms"]
    places, placed = _places(channels, electrodes)
    anything = any(figure.measured for figure in result._figures.values())
    sites = []
    for column, (channel, (x, y)) in enumerate(
        zip(channels, places.round(1).tolist(), strict=True)
    ):
        kinds = [finding.kind for finding in result._findings if finding.channel == channel]
        kinds += [f.kind.title for f in result._figures.values() if f.failing[column]]
        label = electrodes.of(channel).label or str(channel)
        site = tag(
            "g",
            tag("title", f"channel {channel} ({label}): {', '.join(kinds) or 'no fault found'}"),
            tag("circle", cx=x, cy=y, r=0.46 * _PITCH),
            tag("text", label[:7], x=x, y=y - 2, class_="name"),
            tag("text", kinds[0].split()[0] if kinds else noise.text(column), x=x, y=y + 12),
            class_="fail" if kinds else "sound" if anything else "unjudged",
        )
        sites.append(site)
    width, height = (places.max(axis=0) + _PITCH / 2).round().tolist()
    box = f"0 0 {width} {height}"
    yield tag("svg", *sites, viewBox=box, width=width, height=height, role="img", class_="map")
    order = "as the configuration places them" if placed else "in order of number, not of place"
    yield tag("p", f"Each with its noise in µV rms, or its first fault; {order}.", class_="note")


def _places(channels: list[int], electrodes: Electrodes) -> tuple[np.ndarray, bool]:
    """Centres in pixels, and whether those are the electrodes' true positions."""
    given = [electrodes.of(channel).position_um for channel in channels]
    points = np.array([position[:2] for position in given if position])
    if len(points) == len(channels) > 1:
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        if (nearest := distances[~np.eye(len(points), dtype=bool)].min()) > distances.max() / 100:
            points = points * [1, -1]  # y is up
            return (points - points.min(axis=0)) * _PITCH / nearest + _PITCH / 2, True
    rows, columns = np.divmod(np.arange(len(channels)), max(8, math.isqrt(len(channels))))
    return (np.column_stack([columns, rows]) + 0.5) * _PITCH, False


def _channels(result: Result, electrodes: Electrodes) -> Html:
    figures = [figure for figure in result._figures.values() if figure.measured]
    rows = [
        [
            f"{channel} {electrodes.of(channel).label or ''}",
            *(
                html.cell(f.text(column), "number" + " fail" * int(f.failing[column]))
                for f in figures
            ),
        ]
        for column, channel in enumerate(result._facts["channels"])
    ]
    return html.table(["channel", *(f"{f.kind.title} ({f.kind.unit})" for f in figures)], rows)
