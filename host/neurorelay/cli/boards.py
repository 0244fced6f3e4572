"""The commands that find and prepare boards: `list` and `flash`."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

from typer import Option

from .._errors import SettingError
from .display import say


def list_(
    as_json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
) -> None:
    """Show the attached boards, without disturbing any."""
    from ..flash.targets import list_boards

    boards = list_boards()
    if as_json:
        print(json.dumps([board._asdict() for board in boards], indent=2))
    elif not boards:
        print("no board is attached; one without MicroPython shows if plugged in with BOOTSEL held")
    else:
        rows = [("serial", "state", "address", "port or drive")]
        rows += [(b.serial or "?", b.state, b.address, b.port or b.drive or "") for b in boards]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())


def flash(
    board: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="From `neurorelay list`, or a port, drive or URL. Left out: the one attached.",
        ),
    ] = None,
    uf2: Annotated[
        Path | None, Option(metavar="FILE", help="First write this MicroPython image.")
    ] = None,
    download: Annotated[
        str | None,
        Option(
            metavar="pico|pico_w",
            help="First write the official MicroPython, from the cache or micropython.org.",
        ),
    ] = None,
    pin: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=GPIO",
            help="Move a signal, as in data=10. Repeatable. Replaces earlier overrides.",
        ),
    ] = None,
    default_pins: Annotated[
        bool, Option("--default-pins", help="Remove the board's pin overrides.")
    ] = False,
    download_only: Annotated[
        bool, Option("--download-only", help="With --download: touch no board.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Flash even a board that is capturing.")] = False,
) -> None:
    """Install the firmware, and MicroPython where needed."""
    from .._flashing import flash_board
    from ..flash.images import download_image, load_image
    from ..flash.pins import parse_pins

    if uf2 and download:
        raise SettingError("--uf2 and --download each name an image; give one")
    if download_only and not download:
        raise SettingError("--download-only needs to know which; add --download pico or pico_w")
    if pin and default_pins:
        raise SettingError("--pin and --default-pins contradict each other; give one")
    pins = parse_pins(pin or []) if pin or default_pins else None
    path = uf2 if download is None else download_image(download)
    image = load_image(path) if path else None
    if download_only:
        say(f"the image is kept at {path}")
        return
    with _stages() as progress:
        done = flash_board(board, image, pins=pins, force=force, progress=progress)
    hello, installed = done.hello, done.installed
    if image and done.image_route:
        say(f"MicroPython {image.version} written {done.image_route}")
    if installed.set_aside:
        say(f"the board's own main.py is kept as {installed.set_aside}")
    count = len(installed.written)
    say(f"{count} file{'s' * (count > 1)} written and verified" if count else "already up to date")
    if installed.pins:
        say("pin overrides: " + " ".join(f"{name}={n}" for name, n in installed.pins.items()))
    say(f"ready: {hello.board}, serial {hello.serial}, firmware {hello.firmware}, {hello.runtime}")


@contextlib.contextmanager
def _stages() -> Iterator[Callable[[str, int, int], None]]:
    """A percentage that changes on a terminal, and a line a stage in a log."""
    live, shown = sys.stdout.isatty(), ""

    def show(stage: str, done: int, total: int) -> None:
        nonlocal shown
        if live:
            start = "\n" if shown and stage != shown else "\r"
            print(f"{start}{stage} {100 * done // total:3}%", end="", flush=True)
        elif stage != shown:
            say(stage)
        shown = stage

    try:
        yield show
    finally:
        if live and shown:
            say("")
