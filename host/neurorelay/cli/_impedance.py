"""The `impedance` command."""

import json
import math
from typing import Annotated

from typer import Option

from . import options as opt


def impedance(
    board: opt.Address = None,
    chip: opt.ChipName = None,
    settings: opt.Settings = None,
    negative: Annotated[
        bool, Option("--negative", help="Test each differential amplifier's other input.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print JSON; null stands for open.")] = False,
    tissue: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="Emulator: its electrodes, as in electrode_ohm=1e4,1e6."),
    ] = None,
    seed: opt.Seed = 0,
) -> None:
    """Measure each electrode's impedance. This uses the chip's own test current."""
    from .._connect import connect
    from ..emulator.options import emulated_board

    with connect(
        board,
        chip=opt.require_chip(chip),
        settings=opt.parse_settings(settings),
        tissue=opt.parse_settings(tissue, "--tissue"),
        speed="max" if emulated_board(board) else 1,
        seed=seed,
    ) as connected:
        found = connected.impedance(negative=negative)
        emulated = connected._connection.emulator_summary is not None
    if as_json:
        values = {
            name: [value if math.isfinite(value) else None for value in each.tolist()]
            for name, each in (("ohm", found.ohm), ("phase_deg", found.phase_deg))
        }
        print(json.dumps(vars(found) | values | {"emulated": emulated}))
        return
    print(f"channel      kΩ   phase   at {found.frequency_hz:g} Hz" + ", emulated" * emulated)
    for channel, ohm, degrees in zip(found.channel_ids, found.ohm, found.phase_deg, strict=True):
        text = f"{ohm / 1e3:7.1f} {round(degrees):6}°" if math.isfinite(ohm) else "   open"
        print(f"{channel:7} {text}")
