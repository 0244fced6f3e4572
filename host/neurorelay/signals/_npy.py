"""NumPy's .npy files."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from neurorelay.signals._trace import Trace, UnusableError, note


def read_npy(path: Path) -> list[Trace]:
    try:
        # Mapping never unpickles, and never allocates what a damaged header asks for.
        array = np.lib.format.open_memmap(path, mode="r").squeeze()
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError) as error:
        raise UnusableError(
            f"cut short, or not a plain NumPy array ({error}); save numbers with numpy.save"
        ) from None
    if array.dtype.kind not in "iuf" or array.ndim > 2:
        raise UnusableError(
            f"the array is {array.dtype} of shape {array.shape}; "
            "save real numbers as (samples, channels)"
        )
    if array.size == 0:
        return []
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    elif array.shape[1] > array.shape[0]:
        note(f"the array's shape is {array.shape}, so each row is taken as a channel")
        array = array.T
    return [Trace(f"ch{i}", values) for i, values in enumerate(array.T)]
