"""`card` and `autostart`."""

from typing import Annotated

from typer import Option

from .._errors import BoardError, SettingError
from .._units import seconds
from . import options as opt


def autostart(
    board: opt.Address = None,
    chip: opt.ChipName = None,
    duration: Annotated[
        str | None, Option(metavar="TIME", help="Of each recording. Left out: until stopped.")
    ] = None,
    settings: opt.Settings = None,
    config: opt.ConfigFile = None,
    model: opt.Model = None,
    off: Annotated[bool, Option("--off", help="Have the board wait for a host again.")] = False,
    take_over: opt.TakeOver = False,
) -> None:
    """Set a board to record to its card from power-on."""
    from .._card import card_status, clear_autostart, open_session, stop_logging
    from .._connect import connect

    chosen = opt.parse_settings(settings)
    if off:
        if duration or chosen or config or model:
            raise SettingError("--off takes no settings; leave them out, or leave --off out")
        with open_session(board) as session:
            if card_status(session).state == "logging" and not take_over:
                raise BoardError("the board is recording to its card; end that with --take-over")
            if take_over:
                stop_logging(session)
            clear_autostart(session)
        print("autostart is off")
        return
    if config:
        from ..recording.config import load_config

        file = load_config(config)
        board, chip, duration = board or file.board, chip or file.chip, duration or file.duration
        chosen = file.settings | chosen
        model = model or (config.parent / file.model if file.model else None)
    duration_s = None if duration is None else seconds(duration)
    with connect(
        board, chip=opt.require_chip(chip, model), settings=chosen, model=model, take_over=take_over
    ) as found:
        found.autostart(duration_s, config=config)
        print(f"autostart is on: the board records {found.chip} to its card from its next start")


def card(
    board: opt.Address = None,
    stop: Annotated[
        bool, Option("--stop", help="End the board's recording, so that the card can be taken out.")
    ] = False,
) -> None:
    """Show the state of a board's SD card."""
    from .._card import card_status, open_session, stop_logging

    with open_session(board) as session:
        if stop:
            stop_logging(session)
        status = card_status(session)
    print(f"card       {status.state}" + (f" to {status.file:08d}.NRL" if status.file else ""))
    if status.state in ("ready", "logging", "full"):
        print(f"free       {status.free_bytes / 1e6:,.0f} MB")
    if status.skipped_frames:
        print(f"skipped    {status.skipped_frames} frames of the last run")
    print(f"autostart  {'on' if status.autostart else 'off'}")
