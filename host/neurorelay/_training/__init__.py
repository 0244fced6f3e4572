"""Trains a chip's waveform model, and scores it on what it did not train on."""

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
from ..chips.trained import Trained
from .material import Material, load_material
from .scoring import sndr_db, squared_errors

_LEAST_SCORED_FRAMES = 4
_CLIPPED_SHARE = 0.002
_FAINT_COUNTS = 16  # peak to peak
_FAR_UP = 1.5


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
    untrained = chip_type(chip)(settings)
    if not any(untrained.recovered):
        raise SettingError(
            f"{untrained.name} sends its samples as they are with these settings, so there is "
            "nothing to train; give the settings that it is to compress with"
        )
    material = load_material(signal, untrained, signal_rate, signal_scale)
    learned, held = _split(material.stretches, holdout)
    _check_amount(untrained, learned, held, holdout)
    sources, notes = _screen(untrained, material, learned)
    notes = [*material.notes, *_rate_notes(untrained, material), *notes]
    for note in notes:
        warnings.warn(note, NeurorelayWarning, stacklevel=2)
    used = sorted({source for source in sources if source is not None})
    sources = [None if source is None else used.index(source) for source in sources]
    learned, held = ([each[:, used] for each in part] for part in (learned, held))
    trained = untrained.train(learned, sources)
    chosen = {key: untrained.settings[key] for key in settings or {} if key not in trained.settings}
    trained = replace(trained, defaults={**chosen, **trained.defaults})
    facts = {
        **_scores(type(untrained)(None, trained), untrained, held, sources),
        "trained_samples": sum(map(len, learned)),
        "signal": os.path.basename(os.path.abspath(signal)),
        "signal_rate_hz": material.rate_hz,
        "notes": notes,
        "host_version": __version__,
    }
    return replace(trained, facts={**trained.facts, **facts})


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


def _screen(
    chip: Chip, material: Material, learned: Sequence[NDArray[np.int16]]
) -> tuple[list[int | None], list[str]]:
    """Each column's signal, with None for a flat one, and what the user should know."""
    counts = np.concatenate(learned)
    low, high = counts.min(axis=0), counts.max(axis=0)
    # A signal may have been clipped before it got here, at levels of its own.
    at_ends = ((counts == low) | (counts == high)).mean(axis=0)
    at_rails = np.isin(counts, chip.count_range).mean(axis=0)
    clipped_share = np.where(high - low > 4 * _FAINT_COUNTS, at_ends, at_rails)
    is_clipped = (at_rails > _CLIPPED_SHARE) | (clipped_share > 10 * _CLIPPED_SHARE)
    is_flat = high - low <= 1

    def named(flags: NDArray[np.bool_]) -> str:
        names = [material.names[at] for at in np.flatnonzero(flags)]
        return f"channel {names[0]} is" if len(names) == 1 else f"channels {', '.join(names)} are"

    scale = f"check --signal-scale and the gain: a count is {min(chip.uv_per_count):g} µV"
    if is_flat.all():
        how = "clipped throughout, and so flat" if is_clipped.all() else "flat"
        raise SettingError(f"{named(is_flat)} {how}, so there is nothing to learn from; {scale}")
    notes = []
    if is_flat.any():
        notes.append(f"{named(is_flat)} flat, and left out of training and of the score")
    if is_clipped.any():
        worst = clipped_share[is_clipped].max()
        notes.append(f"{named(is_clipped)} clipped, in up to {worst:.1%} of samples; {scale}")
    if (is_faint := (high - low < _FAINT_COUNTS) & ~is_flat).any():
        notes.append(f"{named(is_faint)} nearly flat, within {_FAINT_COUNTS} counts; {scale}")
    return [None if at is None or is_flat[at] else at for at in material.sources], notes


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
