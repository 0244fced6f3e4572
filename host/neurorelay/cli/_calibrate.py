"""The `calibrate` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._files import check_new_file
from . import options as opt


def calibrate(
    out: Annotated[
        Path, Argument(metavar="OUT.toml", help="A new configuration file, for `record --config`.")
    ],
    board: opt.Address = None,
    chip: opt.ChipName = None,
    band: Annotated[
        str, Option(metavar="LOW-HIGH", help="The wanted corners, in hertz.")
    ] = "200-7000",
    peak_uv: Annotated[
        float | None,
        Option(
            metavar="UV", help="The largest input that must not clip. Left out: it is measured."
        ),
    ] = None,
    listen: Annotated[
        str, Option(metavar="TIME", help="How long each column's electrodes are measured for.")
    ] = "1s",
    settings: opt.Settings = None,
    signal: opt.Signal = None,
    signal_rate: opt.SignalRate = None,
    signal_scale: opt.SignalScale = None,
    speed: opt.Speed = "1",
    seed: opt.Seed = 0,
) -> None:
    """Tune each channel's corners and gain. This uses the chip's own tones."""
    from .._connect import connect

    band_hz = opt.parse_band(band, "--band")
    check_new_file(out)
    with connect(
        board,
        chip=opt.require_chip(chip),
        settings=opt.parse_settings(settings),
        signal=signal,
        signal_rate=signal_rate,
        signal_scale=signal_scale,
        speed=speed,
        seed=seed,
    ) as connected:
        found = connected.calibrate(band_hz, peak_uv=peak_uv, listen=listen)
    found.save(out)
    count = len(found.channel_ids)
    print(f"{out}: {count - len(found.out_of_band)} of {count} channels reach {band} Hz")
    for channel, low, high in zip(
        found.channel_ids, found.highpass_hz, found.lowpass_hz, strict=True
    ):
        if channel in found.out_of_band:
            print(
                f"channel {channel} cannot reach the band: its nearest is {low:.0f}-{high:.0f} Hz"
            )
        if channel in found.clipping:
            print(f"channel {channel} may clip even at the least gain")
