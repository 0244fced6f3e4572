"""The command that measures a chip's front end: `characterize`."""

import json
import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from .._errors import SettingError
from . import options as opt


def characterize(
    board: opt.Address = None,
    chip: opt.ChipName = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
    report: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A new HTML file. Left out: CHIP-DATE-TIME.html, here; or with --json, none.",
        ),
    ] = None,
    source: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The signal source: emulated, prompt, module:Class or file.py:Class. "
            "Left out: emulated for an emulator, and otherwise prompt.",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        Option(
            metavar="NAME,...",
            help="Measure only these, of gain, corners, noise, range, linearity, crosstalk, cmrr, "
            "psrr, impedance, recovery and playback.",
        ),
    ] = None,
    length: Annotated[
        float, Option(metavar="FACTOR", help="Capture this much longer, for finer figures.")
    ] = 1.0,
    settings: opt.Settings = None,
    config: opt.ConfigFile = None,
    signal: Annotated[
        Path | None, Option(metavar="FILE", help="The recording to play back, on any bench.")
    ] = None,
    signal_rate: opt.FileRate = None,
    signal_scale: opt.FileScale = None,
    faults: Annotated[
        list[str] | None,
        Option(
            "--fault",
            metavar="SPEC",
            help="Emulator: plant a defect, as in dead,channel=3 or noisy,channel=5,uv=20. "
            "Repeatable.",
        ),
    ] = None,
    ideal: opt.Ideal = False,
    speed: Annotated[
        str | None, Option(metavar="FACTOR|max", help="Emulator: its speed. Left out: max.")
    ] = None,
    seed: opt.Seed = 0,
    take_over: opt.TakeOver = False,
) -> None:
    """Measure each channel against the chip's specification. Exits with 1 if it fails."""
    from .._connect import connect
    from .._html import check_new
    from ..chips import chip_type
    from ..emulator.options import emulated_board
    from ..rig.characterisation import _bench, _run
    from ..rig.sources import open_source
    from ..signals import load_signal

    chosen = opt.parse_settings(settings)
    if config:
        from ..recording.config import load_config

        file = load_config(config)
        board, chip, chosen = board or file.board, chip or file.chip, file.settings | chosen
    driver = chip_type(opt.require_chip(chip))(chosen)
    _bench.specification_of(driver)
    names = _run.chosen_measurements(",".join(only) if only else None, length)
    if signal is None and (signal_rate, signal_scale) != (None, None):
        raise SettingError("--signal-rate and --signal-scale describe a file; add --signal FILE")
    played = None if signal is None else load_signal(signal, signal_rate, signal_scale)
    for note in played.notes if played else ():
        _tell(f"note: {note}")
    if report := report or (None if as_json else _unused_name(driver.name)):
        check_new(report)
    with (
        connect(
            board,
            chip=driver._reference(),
            settings=chosen,
            ideal=ideal,
            speed=speed or ("max" if emulated_board(board) else 1),
            faults=faults or (),
            seed=seed,
            take_over=take_over,
        ) as connected,
        open_source(source, connected) as opened,
    ):
        result = _run.characterize(
            connected,
            opened,
            only=names,
            signal=played,
            length=length,
            progress=lambda name: _tell(f"measuring {name} ({names.index(name) + 1}/{len(names)})"),
        )
    try:
        if report:
            result.write_report(report, config=config)
    except BaseException:
        print(json.dumps(result.as_dict()) if as_json else result)  # it may have taken an hour
        raise
    if as_json:
        print(json.dumps(result.as_dict() | {"report": report and str(report)}))
    else:
        print(f"{result}\nreport: {report}")
    raise Exit(0 if result.passed else 1)


def _unused_name(chip: str) -> Path:
    stem = f"{chip}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (Path(f"{stem}{f'-{n}' if n else ''}.html") for n in range(1000))
    return next(name for name in names if not name.exists())


def _tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
