"""Trains a chip's waveform model, and scores it on what it did not train on."""

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import NeurorelayWarning, SettingError
from .._version import __version__
from ..chips import chip_type
from ..chips.base import Chip
from ..chips.settings import resolve
from ..chips.trained import Trained
from .material import Material, load_material
from .scoring import sndr_db, squared_errors

_LEAST_SCORED_FRAMES = 4
_CLIPPED_SHARE = 0.002
_FAINT_COUNTS = 16  # peak to peak
_FAR_UP = 1.5
_WORSE = (
    "the model scores {sndr_db:.2f} dB on the part held out, worse than {untrained_sndr_db:.2f} dB "
    "with no model; record without it, or train on a longer and more typical signal"
)


def train_waveform(
    signal: str | os.PathLike[str],
    *,
    chip: str,
    settings: Mapping[str, object] | None = None,
    signal_rate: float | None = None,
    signal_scale: float | None = None,
    holdout: float = 0.5,
) -> Trained:
    """Learn from a signal file or a raw recording, all but its last share `holdout`.

    The model's `facts` have the SNDR on that rest, and its `save` writes it.
    """
    if not 0 < holdout < 1:
        raise SettingError(f"cannot hold out {holdout:g}; give a share between 0 and 1, like 0.25")
    untrained, given, fit_notes = _fitting(chip_type(chip), dict(settings or {}))
    if not any(untrained.recovered):
        raise SettingError(
            f"{untrained.name} sends its samples as they are with these settings, so there is "
            "nothing to train; give the settings that it is to compress with"
        )
    material = load_material(signal, untrained, signal_rate, signal_scale)
    learned, held = _split(material.stretches, holdout)
    _check_amount(untrained, learned, held, holdout)
    sources, notes = _screen(untrained, material, holdout)
    notes = [*fit_notes, *material.notes, *_rate_notes(untrained, material), *notes]
    for note in notes:
        warnings.warn(note, NeurorelayWarning, stacklevel=2)
    used = sorted({source for source in sources if source is not None})
    sources = [None if source is None else used.index(source) for source in sources]
    learned, held = ([each[:, used] for each in part] for part in (learned, held))
    trained = untrained.train(learned, sources)
    chosen = {key: untrained.settings[key] for key in given if key not in trained.settings}
    trained = replace(trained, defaults={**chosen, **trained.defaults})
    scores = _scores(type(untrained)(None, trained), untrained, held, sources)
    if scores["sndr_db"] < scores["untrained_sndr_db"]:
        notes.append(_WORSE.format(**scores))
        warnings.warn(notes[-1], NeurorelayWarning, stacklevel=2)
    facts = {
        **scores,
        "trained_samples": sum(map(len, learned)),
        "signal": os.path.basename(os.path.abspath(signal)),
        "signal_rate_hz": material.rate_hz,
        "notes": notes,
        "host_version": __version__,
    }
    return replace(trained, facts={**trained.facts, **facts})


def _fitting(
    kind: type[Chip], given: dict[str, object]
) -> tuple[Chip, dict[str, object], list[str]]:
    """The chip, its settings and a note: channels that were not chosen are the most that fit."""
    try:
        return kind(given), given, []
    except SettingError:
        if "channels" in given:
            raise
        every = resolve(kind.name, kind.setting_table, {})["channels"]
        for count in range(len(every) - 1, 0, -1):
            fewer = given | {"channels": every[:count]}
            note = (
                f"{kind.name} can send only {count} channels with these settings, so the model "
                f"learns from channels={every[0]}-{every[count - 1]} and records those by default; "
                "give --set channels= to train or record others"
            )
            with contextlib.suppress(SettingError):
                return kind(fewer), fewer, [note]
        raise


def _split(
    stretches: list[NDArray[np.int16]], holdout: float
) -> tuple[list[NDArray[np.int16]], list[NDArray[np.int16]]]:
    left = round(sum(map(len, stretches)) * (1 - holdout))
    learned, held = [], []
    for stretch in stretches:
        learned.append(stretch[:left])
        held.append(stretch[left:])
        left = max(0, left - len(stretch))
    return [each for each in learned if len(each)], [each for each in held if len(each)]


def _check_amount(
    chip: Chip, learned: Sequence[NDArray], held: Sequence[NDArray], holdout: float
) -> None:
    window = chip.samples_per_frame
    have = sum(len(each) for each in learned if len(each) >= window)
    scored = sum(len(each) // window * window for each in held)
    if have < chip.training_samples or scored < _LEAST_SCORED_FRAMES * window:
        least = max(chip.training_samples / (1 - holdout), _LEAST_SCORED_FRAMES * window / holdout)
        raise SettingError(
            f"too little training data: {have} samples to learn from and {scored} to score on, "
            f"where {chip.name} needs {chip.training_samples} and {_LEAST_SCORED_FRAMES * window}; "
            f"give over {least / chip.rate_hz:.3g} s without gaps, and better far more"
        )


def _screen(chip: Chip, material: Material, holdout: float) -> tuple[list[int | None], list[str]]:
    """Each column's signal, with None for a flat one, and what the user should know."""
    parts = [np.concatenate(part) for part in _split(material.stretches, holdout)]
    unfiltered = (np.concatenate(part) for part in _split(material.unfiltered, holdout))
    shares = [_clipped_share(chip, *part) for part in zip(parts, unfiltered, strict=True)]
    clipped_share = np.max(shares, axis=0)
    span, held_span = (np.ptp(part, axis=0) for part in parts)
    is_flat, is_clipped = span <= 1, clipped_share > 0
    wakes = is_flat & (held_span > 1)

    def named(flags: NDArray[np.bool_]) -> str:
        names = [material.names[at] for at in np.flatnonzero(flags)]
        return f"channel {names[0]} is" if len(names) == 1 else f"channels {', '.join(names)} are"

    scale = f"check --signal-scale and the gain: a count is {min(chip.uv_per_count):g} µV"
    earlier, later = "flat in the part trained on", "give a smaller --holdout, or a later start"
    if is_flat.all() and wakes.any():
        raise SettingError(
            f"{named(is_flat)} {earlier}, so there is nothing to learn from; {later}"
        )
    if is_flat.all():
        how = "clipped throughout, and so flat" if is_clipped.all() else "flat"
        seen = "the signal lies between {:.4g} and {:.4g} µV".format(*material.range_uv)
        raise SettingError(
            f"{named(is_flat)} {how}, so there is nothing to learn from: {seen}; {scale}"
        )
    notes, left_out = [], "and left out of training and of the score"
    if (is_flat & ~wakes).any():
        notes.append(f"{named(is_flat & ~wakes)} flat, {left_out}")
    if wakes.any():
        notes.append(f"{named(wakes)} {earlier}, {left_out}; {later}")
    if is_clipped.any():
        part = "trained on" if shares[0].max() >= shares[1].max() else "held out"
        how = f"in up to {clipped_share.max():.1%} of the samples {part}"
        notes.append(f"{named(is_clipped)} clipped, {how}; {scale}")
    if (is_faint := (span < _FAINT_COUNTS) & ~is_flat).any():
        notes.append(f"{named(is_faint)} nearly flat, within {_FAINT_COUNTS} counts; {scale}")
    return [None if at is None or is_flat[at] else at for at in material.sources], notes


def _clipped_share(chip: Chip, counts: NDArray[np.int16], unfiltered: NDArray[np.int16]) -> NDArray:
    """Of each signal's samples, and 0 where too few are clipped to matter."""
    at_rails = np.isin(counts, chip.count_range).mean(axis=0)
    # A signal may have been clipped before it got here, at levels of its own.
    low, high = unfiltered.min(axis=0), unfiltered.max(axis=0)
    at_ends = ((unfiltered == low) | (unfiltered == high)).mean(axis=0)
    own = (high - low > 4 * _FAINT_COUNTS) & (at_ends > 10 * _CLIPPED_SHARE)
    return np.asarray(np.maximum(at_rails * (at_rails > _CLIPPED_SHARE), at_ends * own))


def _rate_notes(chip: Chip, material: Material) -> list[str]:
    note = (
        f"the signal was resampled from {material.rate_hz:g} S/s up to {chip.rate_hz:g}, which "
        "makes it easy to compress, so this SNDR proves nothing; use a signal at the chip's rate, "
        f"or --signal-rate {chip.rate_hz:g} to play it sample for sample"
    )
    return [note] * (chip.rate_hz >= _FAR_UP * material.rate_hz)


def _scores(
    chip: Chip, untrained: Chip, held: Sequence[NDArray[np.int16]], sources: Sequence[int | None]
) -> dict[str, Any]:
    columns = [at for at, source in enumerate(sources) if source is not None and chip.recovered[at]]
    signal, error, samples = squared_errors(chip, held, sources)
    _, untrained_error, _ = squared_errors(untrained, held, sources)
    if not signal[columns].any():
        raise SettingError(
            "the part that was held out is flat in every compressed channel, so there is no "
            "score; give another signal, or another --holdout"
        )
    return {
        "sndr_db": sndr_db(signal[columns].sum(), error[columns].sum()),
        "untrained_sndr_db": sndr_db(signal[columns].sum(), untrained_error[columns].sum()),
        "channel_sndr_db": {
            str(chip.channels[at]): sndr_db(signal[at], error[at]) for at in columns if signal[at]
        },
        "scored_samples": samples,
    }
