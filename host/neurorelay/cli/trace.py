"""`neurorelay trace`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def trace(
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="Written by any command, if NEURORELAY_TRACE names it."),
    ],
    follow: Annotated[bool, Option("--follow", help="Wait for more, until Ctrl-C.")] = False,
    samples: Annotated[bool, Option(help="Whether blocks of samples get a line each.")] = True,
) -> None:
    """Print a protocol trace in readable form."""
    from .._trace_text import trace_lines
    from ..links.trace import read_trace

    for line in trace_lines(read_trace(file, follow), samples):
        print(line, flush=follow)
