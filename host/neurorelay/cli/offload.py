"""The command that empties a card: `offload`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from .display import progress_bar, size, summary

_SOURCE_HELP = "A card's folder or one of its files, a card image, or a board's address."
_OUT_HELP = "A new folder, the recording to complete, or a folder of recordings."
_ERASE_HELP = "Erase each file from the card once all of it has been read back from the disk."


def offload(
    source: Annotated[str, Argument(metavar="SOURCE", help=_SOURCE_HELP)],
    out: Annotated[Path, Argument(metavar="OUT", help=_OUT_HELP)],
    erase: Annotated[bool, Option("--erase", help=_ERASE_HELP)] = False,
) -> None:
    """Copy a card's recordings, and fill gaps with them. Safe to repeat."""
    from .._offload import offload as copy
    from ..recording import Recording

    with progress_bar("offloading") as advance:
        report = copy(source, out, erase=erase, progress=advance)
    if not report.recordings and not report.problems:
        print(f"{source} holds no recording")
    if apart := sum(each.path != out for each in report.recordings):
        count = "1 recording is" if apart == 1 else f"{apart} recordings are each"
        print(f"{count} in a subfolder of {out}")
    for each in report.recordings:
        added = f"{size(each.added_bytes)} added" if each.added_bytes else "nothing new"
        print(f"{summary(Recording(each.path))}; {added}")
    if erase:
        print(f"erased {len(report.erased)} file{'s' * (len(report.erased) != 1)} from the card")
    for line in report.notes:
        print("note:", line)
    for line in report.problems:
        print("problem:", line)
    raise Exit(1 if report.problems else 0)
