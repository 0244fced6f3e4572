"""NumPy's .npy files."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from neurorelay.signals._array import array_traces
from neurorelay.signals._trace import Trace, UnusableError


def read_npy(path: Path) -> list[Trace]:
    try:
        # Mapping never unpickles, and never allocates what a damaged header asks for.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError) as error:
        raise UnusableError(
            f"cut short, or not a plain NumPy array ({error}); save numbers with numpy.save"
        ) from None
    return array_traces(array)
