"""The command `pair`."""

from typing import Annotated

from typer import Option

from .._errors import SettingError
from .display import say


def pair(
    board: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="usb:SERIAL, a port or a URL. Left out: the one attached."),
    ] = None,
    name: Annotated[
        str | None,
        Option(
            "--name",
            metavar="NAME",
            help="For its address, ble:NAME. Left out: the one it has, or one from its serial.",
        ),
    ] = None,
    forget: Annotated[
        bool, Option("--forget", help="Remove the key, which switches the radio off.")
    ] = False,
) -> None:
    """Give a board a new key for BLE, over USB."""
    from .. import _pairing
    from ..links.keys import key_path

    if forget and name is not None:
        raise SettingError("--forget acts on the board that is plugged in; leave out --name")
    if forget:
        _pairing.unpair(board)
        say("the key is removed, and the radio is off")
        return
    paired = _pairing.pair(board, name)
    say(f"paired: use --board ble:{paired.name}")
    revoked = "; the old one no longer works" if paired.revoked else ""
    say(f"the key is in {key_path(paired.name)}{revoked}")
