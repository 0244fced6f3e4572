"""erec64's frames to counts.

A frame's even bits are `da` (channels 0-31) and its odd bits `db` (channels 32-63). Each sends its
channels in order, as 10 bits of offset binary, most significant first.
"""

import numpy as np
from numpy.typing import NDArray


def decode(frames: NDArray[np.uint8]) -> NDArray[np.int16]:
    bits = np.unpackbits(frames, axis=1).reshape(len(frames), 32, 10, 2).transpose(0, 3, 1, 2)
    codes = bits.reshape(len(frames), 64, 10) @ (1 << np.arange(9, -1, -1))
    return (codes - 512).astype(np.int16)
