"""`train seizures`: leave-one-out over a patient's sequences, then one model from them all.

The sources are read twice, a piece at a time: for a bounded sample of examples, and to test.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import SettingError
from .._extras import require_extra
from ..analysis.seizure_scoring import SEQUENCE_S, Score, Span, score, sequences
from ..analysis.seizure_training import Fitted, fit
from ..analysis.seizures import AVERAGE_S, Features, Rule, SeizureDetector
from ..analysis.walsh import WINDOW_SAMPLES, transform
from ..chips import chip_type
from ..chips.base import Chip
from ..chips.trained import Trained
from ..signals._trace import listed
from .model import seizure_model
from .sources import Converter, Source, common_electrodes, note, open_sources

_EXAMPLE_VALUES = 32 << 20  # of 2 bytes each
_MAX_EXAMPLES = 24_000
_SEIZURE_SHARE = 0.25  # of the examples, at most
_LEAST_EXAMPLES = 8
_LONGEST_AVERAGE_S = 10
_CLIPPED_SHARE = 0.01


class _Stretch(NamedTuple):
    """The part of a sequence that lies in one source."""

    converter: Converter
    windows: range
    seizures: list[Span]
    """In seconds from its first window."""

    @property
    def length_s(self) -> float:
        return len(self.windows) * self.converter.window_s


class _Examples(NamedTuple):
    features: NDArray[np.uint16]
    is_seizure: NDArray[np.bool_]
    fold: NDArray[np.intp]


def train_seizures(
    sources: Sequence[str | os.PathLike[str]] | str | os.PathLike[str],
    *,
    chip: str,
    settings: Mapping[str, object] | None = None,
    label: str | None = None,
    average_s: float = AVERAGE_S,
    signal_rate: float | None = None,
    signal_scale: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Trained:
    """One patient's detector. Its `facts` hold the leave-one-out scores, and the `inputs`."""
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    given = dict(settings or {})
    driver = chip_type(chip)(given)
    _check_request(driver, given, paths, signal_rate, signal_scale)
    if not 0 <= average_s <= _LONGEST_AVERAGE_S:
        raise SettingError(f"cannot average over {average_s:g} s; give 0 to {_LONGEST_AVERAGE_S}")
    opened, electrodes = common_electrodes(open_sources(paths, label, signal_rate, signal_scale))
    _check_seizures(opened, label)
    rate_hz = driver.rate_hz if "rate_hz" in given else min(s.signal.rate_hz for s in opened)
    driver = driver.changed(driver.walsh_settings(rate_hz))
    folds = _folds(opened, driver)
    steps, total = itertools.count(1), 2 * sum(map(len, folds)) + len(folds) + 1
    rule = Rule.at(driver.rate_hz, average_s)
    run = _Run(driver, electrodes, rule, lambda: progress(next(steps), total) if progress else None)
    examples = run.examples(folds)
    scores = [run.test(run.fit(examples, without=n), fold) for n, fold in enumerate(folds)]
    facts = sum(scores, Score()).facts() | {
        "folds": [
            {"files": [each.converter.source.signal.path.name for each in fold], **result.facts()}
            for fold, result in zip(folds, scores, strict=True)
        ]
    }
    return run.model(run.fit(examples), opened[0], list(given), facts)


def _check_request(
    chip: Chip, given: Mapping[str, object], paths: list, rate: float | None, scale: float | None
) -> None:
    chosen = set(chip.walsh_settings(chip.rate_hz)) - {"rate_hz", "channels"}
    if fixed := sorted(chosen & set(given)):
        raise SettingError(f"training chooses {' and '.join(fixed)}; leave that setting out")
    if not paths:
        raise SettingError("there is nothing to train on; give a patient's folder or a recording")
    if not all(value is None or 0 < value < math.inf for value in (rate, scale and abs(scale))):
        raise SettingError(
            "--signal-rate and --signal-scale must be finite and above 0; check them"
        )
    require_extra("seizures", "training a seizure detector", "xgboost", "timescoring")


def _check_seizures(sources: list[Source], label: str | None) -> None:
    count = sum(len(source.seizures) for source in sources)
    if count == 1:
        raise SettingError(
            "the sources hold only one seizure, and leave-one-out needs one to learn from and "
            "another to test on; add a recording with a second"
        )
    if not count:
        texts = list(dict.fromkeys(f"'{a.text}'" for s in sources for a in s.signal.annotations))
        named = f" as '{label}'" if label else ""
        found = f" (the annotations are {listed(texts)})" if texts else ""
        raise SettingError(
            f"no seizure is annotated{named} in the sources{found}; add recordings with at least "
            "two, give their annotations' text with --label, or list them in FILE.seizures.csv "
            "under the heading onset,duration"
        )


def _folds(sources: list[Source], chip: Chip) -> list[list[_Stretch]]:
    """The sources, laid end to end, and cut into sequences."""
    *origins_s, length_s = itertools.accumulate((s.length_s for s in sources), initial=0.0)
    placed = list(zip(origins_s, sources, strict=True))
    spans = sequences([(at + a, at + b) for at, s in placed for a, b in s.seizures], length_s)
    if any(stop - start < SEQUENCE_S - 1 for start, stop in spans):
        note("there is too little for two sequences of an hour, so each seizure has a shorter one")
    folds: list[list[_Stretch]] = [[] for _ in spans]
    for origin_s, source in placed:
        converter = Converter(source, chip.rate_hz, chip.uv_per_count[0], chip.count_range)
        for fold, span in zip(folds, spans, strict=True):
            first, stop = (round((edge - origin_s) / converter.window_s) for edge in span)
            if windows := range(max(0, first), min(stop, converter.windows)):
                at_s = windows.start * converter.window_s
                inside = [
                    (max(0, a - at_s), b - at_s)
                    for a, b in source.seizures
                    if span[0] <= origin_s + (a + b) / 2 < span[1]
                ]
                fold.append(_Stretch(converter, windows, inside))
    return folds


class _Run:
    def __init__(
        self, chip: Chip, electrodes: list[str], rule: Rule, advance: Callable[[], None]
    ) -> None:
        self._chip, self._electrodes, self._advance = chip, electrodes, advance
        self._rule = rule
        self._clipped = np.zeros(len(electrodes), np.int64)
        self._samples = 0

    def examples(self, folds: list[list[_Stretch]]) -> _Examples:
        """Evenly spaced windows of each class, with all their rows."""
        shape = (len(self._electrodes), WINDOW_SAMPLES)
        budget = min(_MAX_EXAMPLES, _EXAMPLE_VALUES // math.prod(shape))
        stretches = [(n, each) for n, fold in enumerate(folds) for each in fold]
        windows = sum(len(each.windows) for _, each in stretches)
        during = sum((b - a) / s.converter.window_s for _, s in stretches for a, b in s.seizures)
        strides = (
            max(1, math.ceil((windows - during) / (budget * (1 - _SEIZURE_SHARE)))),
            max(1, math.ceil(during / (budget * _SEIZURE_SHARE))),
        )
        parts = []
        for number, stretch in stretches:
            for features, is_seizure in self._sampled(stretch, strides):
                parts.append((features, is_seizure, np.full(len(features), number)))
            self._advance()
        if not parts:
            raise SettingError("the sources are shorter than one window; give longer ones")
        examples = _Examples(*map(np.concatenate, zip(*parts, strict=True)))
        self._check_scale(examples)
        return examples

    def _sampled(
        self, stretch: _Stretch, strides: tuple[int, int]
    ) -> Iterator[tuple[NDArray[np.uint16], NDArray[np.bool_]]]:
        averaged, window_s = Features(self._rule.average), stretch.converter.window_s
        for first, counts, present in stretch.converter.pieces(stretch.windows, self._electrodes):
            self._clipped += np.isin(counts, self._chip.count_range).sum(axis=0)
            self._samples += len(counts)
            features, whole = averaged(transform(counts), present)
            ends = first - stretch.windows.start + np.arange(1, len(features) + 1)
            from_s, to_s = (ends - self._rule.average) * window_s, ends * window_s
            within, touching = np.zeros((2, len(features)), bool)
            for start_s, stop_s in stretch.seizures:
                within |= (start_s <= from_s) & (to_s <= stop_s)
                touching |= (start_s < to_s) & (from_s < stop_s)
            # A feature that straddles a seizure's edge is an example of neither class.
            keep = whole & (within == touching) & (ends % np.take(strides, within) == 0)
            yield features[keep], within[keep]

    def _check_scale(self, examples: _Examples) -> None:
        names = np.array(self._electrodes)
        flat = ~examples.features[:, :, 1:].any(axis=(0, 2))
        if flat.all() and len(examples.features):
            raise SettingError(
                f"every channel is flat at the chip's {self._chip.uv_per_count[0]:g} µV a count; "
                "check the signals, and give --signal-scale if their unit is wrong"
            )
        if flat.any() and not flat.all():
            note(f"flat, so of no use to the detector: {listed(names[flat].tolist())}")
        if (clipped := self._clipped > _CLIPPED_SHARE * self._samples).any():
            note(
                f"over {_CLIPPED_SHARE:.0%} of the samples clip at the chip's range, so check "
                f"--signal-scale: {listed(names[clipped].tolist())}"
            )

    def fit(self, examples: _Examples, without: int | None = None) -> Fitted:
        """Selection and trees alike see nothing of the fold that is left out."""
        used = examples.fold != without
        is_seizure = examples.is_seizure[used]
        for name, count in (("in", is_seizure.sum()), ("outside", (~is_seizure).sum())):
            if count < _LEAST_EXAMPLES:
                raise SettingError(
                    f"too little training data: with a sequence left out, {count} windows lie "
                    f"{name} seizures and clear of gaps; add recordings"
                )
        channels, rows = np.shape(self._chip.walsh_rows)
        fitted = fit(examples.features[used], is_seizure, channels, rows)
        self._advance()
        return fitted

    def test(self, fitted: Fitted, fold: list[_Stretch]) -> Score:
        return sum((self._test(fitted, stretch) for stretch in fold), Score())

    def _test(self, fitted: Fitted, stretch: _Stretch) -> Score:
        detector, window_s = SeizureDetector(fitted.trees, self._rule), stretch.converter.window_s
        chosen = [self._electrodes[channel] for channel in fitted.channels]
        news, recorded = [], 0
        for _, counts, present in stretch.converter.pieces(stretch.windows, chosen):
            news += detector.feed(transform(counts, fitted.rows), present)
            recorded += int(present.sum())
        found = [(a * window_s, b * window_s) for a, b in news + detector.finish() if b]
        self._advance()
        return score(stretch.seizures, found, stretch.length_s, recorded * window_s)

    def model(
        self, fitted: Fitted, first: Source, given: list[str], facts: dict[str, Any]
    ) -> Trained:
        labels = [self._electrodes[channel] for channel in fitted.channels]
        inputs = _inputs(labels, first, self._chip.channels)
        order = np.argsort(inputs)
        rows = {inputs[n]: fitted.rows[n].tolist() for n in order}
        chosen = self._chip.walsh_settings(self._chip.rate_hz, rows)
        chip = self._chip.changed(chosen)
        # The chip sends its channels in the order of their inputs.
        place, row = np.divmod(fitted.trees.features, fitted.rows.shape[1])
        columns = (np.argsort(order)[place] * fitted.rows.shape[1] + row).astype(np.int32)
        trees = replace(fitted.trees, features=columns)
        wiring = [
            {"input": inputs[n], "electrode": labels[n], "rows": rows[inputs[n]]} for n in order
        ]
        facts = facts | {"rate_hz": chip.rate_hz, "uv_per_count": chip.uv_per_count[0]}
        settings = {key: chip.settings[key] for key in (*chosen, *given)}
        return seizure_model(chip.name, settings, trees, self._rule, facts | {"inputs": wiring})


def _inputs(labels: list[str], source: Source, available: list[int]) -> list[int]:
    """An input for each electrode. Where it can, one keeps the place that it had in the source."""
    homes = [source.inputs[label] for label in labels]
    free = (each for each in available if each not in homes)
    return [home if home in available else next(free) for home in homes]
