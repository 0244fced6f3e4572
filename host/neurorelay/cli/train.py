"""The `train` commands, and `train waveform` itself."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from .._files import check_new_file
from . import options as opt
from .display import size
from .train_seizures import seizures


def waveform(
    model: Annotated[Path, Argument(metavar="MODEL", help="A new file for the model.")],
    signal: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="An uncompressed recording's folder, or an EDF, BDF, BrainVision, WAV, NPY or "
            "CSV file.",
        ),
    ],
    chip: opt.ChipName = None,
    settings: opt.Settings = None,
    signal_rate: opt.FileRate = None,
    signal_scale: opt.FileScale = None,
    holdout: Annotated[
        float, Option(metavar="SHARE", help="How much of its end is kept for the score.")
    ] = 0.5,
    as_json: Annotated[bool, Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Learn how a chip is to compress and recover a signal, and score that on unseen data."""
    from .._training import train_waveform

    check_new_file(model)
    trained = train_waveform(
        signal,
        chip=opt.require_chip(chip),
        settings=opt.parse_settings(settings),
        signal_rate=signal_rate,
        signal_scale=signal_scale,
        holdout=holdout,
    )
    trained.save(model)
    summary, facts = trained.summary(), trained.facts
    if as_json:
        print(json.dumps({"model": str(model), **summary.pop("facts"), **summary}, indent=2))
        return
    print(f"{model}: {size(model.stat().st_size)}, from {facts['trained_samples']} samples")
    print(
        f"SNDR {facts['sndr_db']:.2f} dB on {facts['scored_samples']} samples held out from "
        f"training; {facts['untrained_sndr_db']:.2f} dB with no model"
    )
    scores = facts["channel_sndr_db"]
    worst, best = min(scores, key=scores.get), max(scores, key=scores.get)
    if scores[worst] != scores[best]:
        print(f"worst is channel {worst} at {scores[worst]:.2f}, best {best} at {scores[best]:.2f}")


app = Typer(help="Train a model for a compressing chip.", rich_markup_mode=None)
app.command()(waveform)
app.command()(seizures)
