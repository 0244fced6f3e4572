"""The `train seizures` command, and how a detector is shown while recording."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .._files import check_new_file
from . import options as opt
from .display import clock_time, progress_bar, say

if TYPE_CHECKING:
    from ..chips.trained import Trained
    from ..recording import Event


def seizures(
    model: Annotated[Path, Argument(metavar="MODEL", help="A new file for the detector.")],
    sources: Annotated[
        list[Path],
        Argument(
            metavar="SOURCE...",
            help="Of one patient: a CHB-MIT folder, EDF+ files, recordings with marks, "
            "or signal files with a FILE.seizures.csv.",
        ),
    ],
    chip: opt.ChipName = None,
    settings: opt.Settings = None,
    label: Annotated[
        str | None,
        Option(metavar="TEXT", help="What a seizure's annotation holds, if not seizure or sz."),
    ] = None,
    average: Annotated[
        float,
        Option(metavar="SECONDS", help="Over which features are averaged; 0: each window alone."),
    ] = 2.0,
    signal_rate: opt.FileRate = None,
    signal_scale: opt.FileScale = None,
    as_json: Annotated[bool, Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Train a seizure detector, and score it on seizures that it did not train on."""
    from .._detectors.training import train_seizures

    check_new_file(model)
    with progress_bar("training") as advance:
        trained = train_seizures(
            sources,
            chip=opt.require_chip(chip),
            settings=opt.parse_settings(settings),
            label=label,
            average_s=average,
            signal_rate=signal_rate,
            signal_scale=signal_scale,
            progress=advance,
        )
    trained.save(model)
    if as_json:
        print(json.dumps({"model": str(model), "chip": trained.chip, **trained.facts}, indent=2))
    else:
        print("\n".join(_report(model, trained)))


def _report(model: Path, trained: "Trained") -> list[str]:
    facts = trained.facts
    return [
        f"{model}: a seizure detector for {trained.chip} at {facts['rate_hz']:g} S/s",
        "",
        "input  electrode     rows",
        *(
            f"{each['input']:>5}  {each['electrode']:<12}  {','.join(map(str, each['rows']))}"
            for each in facts["inputs"]
        ),
        "",
        "left out   hours  seizures found  false alarms  from",
        *(_fold_line(number, fold) for number, fold in enumerate(facts["folds"], 1)),
        "",
        f"sensitivity {facts['sensitivity']:.1%} ({facts['detected']} of {facts['seizures']}); "
        f"{facts['false_alarms_per_hour']:.3g} false alarms an hour ({facts['false_alarms']} in "
        f"{facts['hours']:.3g} h); {facts['share_of_time_flagged']:.1%} of the time flagged",
    ]


def _fold_line(number: int, fold: dict[str, Any]) -> str:
    found, files = f"{fold['detected']} of {fold['seizures']}", fold["files"]
    span = " to ".join(dict.fromkeys(files[:1] + files[-1:]))
    return f"{number:>8}  {fold['hours']:>6.2f}  {found:>14}  {fold['false_alarms']:>12}  {span}"


def announcer(model: "Trained | None", rate_hz: float) -> Callable[["Event"], None]:
    """Say how a detector's electrodes are to be wired. Returns what shows its detections."""
    from .._detectors.model import electrodes

    if wiring := electrodes(model):
        listed = ", ".join(f"{number}={label}" for number, label in wiring.items())
        say(f"detecting seizures; the electrode for each input: {listed}")
    return lambda event: say(detection_line(event.text, event.sample, event.stop, rate_hz))


def detection_line(text: str | None, sample: int, stop: int | None, rate_hz: float) -> str:
    until = f", until {clock_time(stop / rate_hz)}" if stop else ""
    return f"{text} detected at {clock_time(sample / rate_hz)}{until}"
