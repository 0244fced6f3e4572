"""The `wire` commands."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from .._errors import SettingError
from .._units import seconds
from . import options as opt
from .display import losses, size


def export(
    file: Annotated[Path, Argument(metavar="FILE.vcd", help="A new file.")],
    chip: opt.ChipName = None,
    duration: Annotated[str, Option(metavar="TIME", help="Of the stream.")] = "20ms",
    settings: opt.Settings = None,
    model: opt.Model = None,
    signal: opt.Signal = None,
    signal_rate: opt.SignalRate = None,
    signal_scale: opt.SignalScale = None,
    ideal: opt.Ideal = False,
    faults: Annotated[
        list[str] | None,
        Option(
            "--fault", metavar="SPEC", help="slip, noise or silent, as in slip@5ms. Repeatable."
        ),
    ] = None,
    seed: opt.Seed = 0,
) -> None:
    """Write an emulated chip's pins as VCD: its set-up over SPI, then its stream."""
    from .._wire.export import export as write
    from ..chips import chip_type
    from ..chips.trained import Trained
    from ..emulator.options import Options

    if file.suffix.lower() != ".vcd":
        raise SettingError(f"the pins are written as VCD; name the file {file.stem}.vcd")
    kind = chip_type(opt.require_chip(chip, model))
    driver = kind(opt.parse_settings(settings), Trained.load(model) if model else None)
    played = str(signal) if signal else None, signal_rate, signal_scale
    options = Options(
        kind._reference(), *played, ideal=ideal, faults=tuple(faults or ()), seed=seed
    )
    frames = write(file, driver, seconds(duration), options)
    print(f"{file}: {frames} frame{'s' * (frames > 1)}, {size(file.stat().st_size)}")


def decode(
    capture: Annotated[Path, Argument(metavar="CAPTURE", help="VCD, or sigrok's or Saleae's CSV.")],
    out: Annotated[Path, Argument(metavar="OUT", help="A new folder for the recording.")],
    chip: opt.ChipName = None,
    settings: opt.Settings = None,
    wires: Annotated[
        list[str] | None,
        Option(
            "--wire",
            metavar="WIRE=CHANNEL",
            help="Where data, clock, sync, cs, sck or mosi is, as in data=D0. Repeatable.",
        ),
    ] = None,
    sample_rate: Annotated[
        float | None, Option(metavar="HZ", help="The analyser's, where the file does not say.")
    ] = None,
    config: opt.ConfigFile = None,
    model: opt.Model = None,
) -> None:
    """Turn a logic analyser's capture of a chip into a recording."""
    from .._wire.decode import decode as read
    from ..chips.trained import Trained

    chosen, stored, names = opt.parse_settings(settings), {}, {}
    if config:
        from ..recording.config import load_config

        file = load_config(config)
        chip, chosen, stored = chip or file.chip, file.settings | chosen, file.stored()
    for pair in wires or []:
        wire, equals, name = pair.partition("=")
        if not equals:
            raise SettingError(f"--wire {pair} names no channel; write it like --wire data=D0")
        names[wire.strip().lower()] = name.strip()
    recording = read(
        capture,
        out,
        opt.require_chip(chip, model),
        chosen,
        trained=Trained.load(model) if model else None,
        names=names,
        sample_rate_hz=sample_rate,
        config=stored,
    )
    print(
        f"{out}: {recording.samples} samples of {recording.channels} channels; "
        f"{losses(recording)}; settings from {recording.info()['board']['settings_from']}"
    )


app = Typer(help="Export a chip's pins, or decode a logic analyser's.", rich_markup_mode=None)
app.command()(export)
app.command()(decode)
