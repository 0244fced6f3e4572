"""What was measured, and its verdicts."""

import math
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...analysis._front_end import Estimate
from ...chips.specification import Limit
from ._findings import Finding

_VERSION = 1
_SIGNS = {-1: "<", 0: "", 1: ">"}


class Kind(NamedTuple):
    title: str
    unit: str
    measurement: str
    decimals: int = 1


FIGURES = {
    "noise_uv_rms": Kind("noise", "µV rms", "noise", 2),
    "gain": Kind("gain", "× nominal", "gain", 3),
    "highpass_hz": Kind("high-pass corner", "Hz", "corners", 2),
    "lowpass_hz": Kind("low-pass corner", "Hz", "corners", 0),
    "linear_range_mv_pp": Kind("linear range", "mV pp", "range", 2),
    "thd_db": Kind("THD", "dB", "gain"),
    "sndr_db": Kind("SNDR", "dB", "range"),
    "enob_bits": Kind("ENOB", "bits", "range", 2),
    "inl_lsb": Kind("INL", "LSB", "linearity", 2),
    "dnl_lsb": Kind("DNL", "LSB", "linearity", 2),
    "crosstalk_db": Kind("crosstalk", "dB", "crosstalk"),
    "cmrr_db": Kind("CMRR", "dB", "cmrr"),
    "psrr_db": Kind("PSRR", "dB", "psrr"),
    "input_impedance_mohm": Kind("input impedance", "MΩ", "impedance"),
    "recovery_ms": Kind("recovery", "ms", "recovery", 0),
    "playback_snr_db": Kind("playback SNR", "dB", "playback"),
}


@dataclass(frozen=True)
class Figure:
    kind: Kind
    estimate: Estimate
    limit: Limit | None
    note: str
    """The conditions of the measurement, or why there was none."""
    silent: NDArray[np.bool_]

    @property
    def measured(self) -> bool:
        return bool(np.isfinite(self.estimate.values).any())

    @property
    def judged(self) -> bool:
        return bool(self.limit and (self.limit.low, self.limit.high) != (-math.inf, math.inf))

    @property
    def failing(self) -> NDArray[np.bool_]:
        (values, bounds), (_, low, high) = self.estimate, self.limit or Limit("")
        return np.asarray(((values < low) & (bounds <= 0)) | ((values > high) & (bounds >= 0)))

    @property
    def verdict(self) -> str:
        """A bound passes only where everything beyond it would."""
        if not self.measured:
            return "not measured"
        if not self.limit or not self.judged:
            return "no limit"
        if self.failing.any():
            return "fail"
        values, bounds = self.estimate
        least, most = np.where(bounds < 0, -np.inf, values), np.where(bounds > 0, np.inf, values)
        within = (least >= self.limit.low) & (most <= self.limit.high)
        return "pass" if (within | self.silent).all() else "undecided"

    @property
    def passes(self) -> str:
        if not self.limit or not self.judged:
            return ""
        _, low, high = self.limit
        if math.isinf(low) or math.isinf(high):
            return f"up to {high:.3g}" if math.isinf(low) else f"from {low:.3g}"
        return f"{low:.4g} to {high:.4g}"

    def text(self, column: int) -> str:
        value, bound = (each[column] for each in self.estimate)
        return "" if np.isnan(value) else f"{_SIGNS[bound]}{value:.{self.kind.decimals}f}"

    def spread(self) -> list[str]:
        """The least, the median and the greatest channel's value."""
        order = np.argsort(self.estimate.values)[: np.isfinite(self.estimate.values).sum()]
        return [self.text(order[at]) if len(order) else "" for at in (0, len(order) // 2, -1)]


@dataclass(frozen=True)
class Result:
    """Made by `characterize`. Its methods and `passed` are its interface."""

    _facts: dict[str, Any]
    _figures: dict[str, Figure]
    _findings: list[Finding]
    _curves: dict[str, NDArray]

    @property
    def passed(self) -> bool:
        """Something was measured, no figure is outside its limit, and no channel is broken."""
        verdicts = {figure.verdict for figure in self._figures.values()}
        return not self._findings and "fail" not in verdicts and verdicts != {"not measured"}

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        values = {name: _plain(each.estimate.values) for name, each in self._figures.items()}
        spectrum = None
        if "noise" in self._curves:
            density = [_plain(column) for column in self._curves["noise"].T]
            spectrum = {"hz": _plain(self._curves["noise_hz"]), "uv_per_root_hz": density}
        return {
            "version": _VERSION,
            "passed": self.passed,
            "complete": not self._open(),
            **self._facts,
            "findings": [finding._asdict() for finding in self._findings],
            **values,
            "figures": {name: self._describe(each) for name, each in self._figures.items()},
            "noise_spectrum": spectrum,
        }

    def write_report(
        self, path: str | os.PathLike[str], *, config: str | os.PathLike[str] | None = None
    ) -> None:
        """One HTML file. A configuration file gives the electrodes' labels and positions."""
        from ._report import write_report

        write_report(self, path, config)

    def __str__(self) -> str:
        rows = [["figure", "unit", "least", "median", "greatest", "published", "passes", "verdict"]]
        for figure in self._figures.values():
            published = figure.limit.published if figure.limit else ""
            cells = [*figure.spread(), published, figure.passes, self._verdict_text(figure)]
            rows.append([figure.kind.title, figure.kind.unit, *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines += ["", *(f"channel {f.channel}: {f.kind}: {f.text}" for f in self._findings)]
        return "\n".join([*lines, self._headline()])

    def _open(self) -> list[str]:
        """The figures that have a limit, but no verdict."""
        unsettled = ("not measured", "undecided")
        return [f.kind.title for f in self._figures.values() if f.judged and f.verdict in unsettled]

    def _channels(self, chosen: NDArray[np.bool_]) -> list[int]:
        return [self._facts["channels"][column] for column in np.flatnonzero(chosen)]

    def _verdict_text(self, figure: Figure) -> str:
        if figure.verdict != "fail":
            return figure.verdict if figure.measured else f"not measured: {figure.note}"
        failing = self._channels(figure.failing)
        listed = ", ".join(map(str, failing)) if len(failing) <= 6 else f"{len(failing)} channels"
        return f"FAIL on {listed}"

    def _headline(self) -> str:
        facts, figures = self._facts, self._figures.values()
        count, emulated = len(facts["channels"]), " (emulated)" * facts["emulated"]
        parts = [f"{facts['chip']}{emulated}, {count} channel{'s' * (count != 1)}"]
        if broken := len({finding.channel for finding in self._findings}):
            parts.append(f"{broken} faulty")
        if failed := [figure.kind.title for figure in figures if figure.verdict == "fail"]:
            parts.append(f"out of specification: {', '.join(failed)}")
        if not any(figure.measured for figure in figures):
            parts.append("no figure could be measured")
        elif self._open():
            parts.append(f"not checked: {', '.join(self._open())}")
        elif not any(figure.judged for figure in figures):
            parts.append("no limit is published, so only faulty channels were looked for")
        return f"{'PASS' if self.passed else 'FAIL'}: {'; '.join(parts)}"

    def _describe(self, figure: Figure) -> dict[str, Any]:
        published, low, high = figure.limit or Limit("")
        return {
            "verdict": figure.verdict,
            "published": published or None,
            "passes": _plain(np.array([low, high])),
            "failing": self._channels(figure.failing),
            "at_least": self._channels(figure.estimate.bounds > 0),
            "at_most": self._channels(figure.estimate.bounds < 0),
            "note": figure.note,
        }


def _plain(values: NDArray) -> list[float | None]:
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in values.tolist()]
