"""Runs the measurements in order, and gathers their result."""

import math
import os
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..._board import Board
from ..._errors import SettingError
from ..._version import __version__
from ...analysis._front_end import Estimate
from ...chips.settings import suggest
from ...signals import Signal, load_signal
from ..sources import SignalSource, StimulusError
from ._bench import Bench
from ._findings import findings, silent_columns
from ._measurements import MEASUREMENTS, Measurer
from ._result import FIGURES, Figure, Result

_LONGEST = 16


def characterize(
    board: Board,
    source: SignalSource,
    *,
    only: Iterable[str] | None = None,
    signal: str | os.PathLike[str] | Signal | None = None,
    length: float = 1.0,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Measure the board's chip as it is configured. The settings are as before afterwards.

    `only` names the measurements to make. `signal` is what to play back, in place of a synthetic
    one. `length` stretches every capture. `progress` is told each measurement as it begins.
    """
    chosen = chosen_measurements(only, length)
    played = signal if signal is None or isinstance(signal, Signal) else load_signal(signal)
    bench = Bench(board, source, length)
    facts, measurer = _facts(board, bench), Measurer(bench, played)
    reasons = dict.fromkeys(MEASUREMENTS, "not asked for")
    for name in chosen:
        if progress:
            progress(name)
        try:
            MEASUREMENTS[name](measurer)
        except StimulusError as error:
            reasons[name] = " ".join(str(error).split()) or "the source cannot give its stimulus"
    return _result(bench, facts, measurer, reasons)


def chosen_measurements(only: Iterable[str] | None, length: float) -> list[str]:
    """Checks both options, which a command can do before it opens a board."""
    if not 1 <= length <= _LONGEST:
        raise SettingError(f"captures cannot be {length:g} times as long; use 1 to {_LONGEST}")
    if isinstance(only, str):
        only = only.split(",")
    names = list(MEASUREMENTS) if only is None else [name.strip().lower() for name in only]
    for name in names:
        if name not in MEASUREMENTS:
            raise SettingError(f"there is no measurement '{name}'; {suggest(name, MEASUREMENTS)}")
    return [name for name in MEASUREMENTS if name in names]


def _facts(board: Board, bench: Bench) -> dict[str, Any]:
    status = board.status()
    return {
        "chip": board.chip,
        "emulated": bench.emulated,
        "board": {key: status[key] for key in ("board", "serial", "firmware")},
        "host": __version__,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "settings": board.settings,
        "rate_hz": bench.rate_hz,
        "channels": bench.channels,
    }


def _result(
    bench: Bench, facts: dict[str, Any], measurer: Measurer, reasons: dict[str, str]
) -> Result:
    found, curves, count = measurer.figures, measurer.curves, len(bench.channels)
    gain = found["gain"].values if "gain" in found else None
    noise_uv = curves.get("recorded_noise_uv")
    silent = silent_columns(gain, noise_uv, count)
    figures = {}
    for name, kind in FIGURES.items():
        values, bounds = found.get(name) or Estimate.of(np.full(count, math.nan))
        void = silent & (name != "gain")
        estimate = Estimate.of(np.where(void, math.nan, values), np.where(void, 0, bounds))
        note = measurer.conditions.get(name, reasons[kind.measurement])
        if name in found and np.isnan(estimate.values).all():
            note = "no channel responded as it needs"
        figures[name] = Figure(kind, estimate, bench.specification.limits.get(name), note, silent)
    broken = list(findings(bench.channels, gain, noise_uv, curves.get("coupling")))
    for name, curve in curves.items():
        if curve.ndim == 2:
            curves[name] = np.where(silent, math.nan, curve)
    return Result(facts, figures, broken, curves)
