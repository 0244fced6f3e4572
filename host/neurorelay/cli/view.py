"""`neurorelay view`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def view(
    recording: Annotated[Path, Argument(metavar="RECORDING", help="Finished, or still growing.")],
    channels: Annotated[
        str | None, Option(metavar="LIST", help="Numbers or labels, like 0-3,8. Left out: all.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="1h30m into the recording, or 14:05 by the clock.")
    ] = None,
    span: Annotated[
        str | None, Option(metavar="TIME", help="How much to show: 20ms, 1h. Left out: 5s.")
    ] = None,
) -> None:
    """Show a recording in a window, also while it grows."""
    from .._view.app import view

    view(recording, channels, start, span)
