"""WAV files, through SciPy."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np

from neurorelay.signals._trace import Trace, UnusableError, note

_EXTENSIBLE = 0xFFFE


def read_wav(path: Path) -> list[Trace]:
    from scipy.io import wavfile

    raw = path.read_bytes()
    if raw[8:12] != b"WAVE":
        raise UnusableError("not a WAV file; check its format and suffix")
    try:
        bits, end = _layout(raw)
        with warnings.catch_warnings(action="ignore"):  # about chunks that hold no samples
            rate_hz, data = wavfile.read(io.BytesIO(raw[:end]))
    except (ValueError, TypeError, ArithmeticError, UnboundLocalError, struct.error) as error:
        raise UnusableError(
            f"damaged, cut short or compressed ({error}); save it as PCM or float WAV"
        ) from None
    if data.dtype.kind != "f":
        # Counts lie at the top of SciPy's integers, and 8-bit ones are unsigned.
        spare_bits = max(0, 8 * data.itemsize - bits)
        data = (data.astype(np.int16) - 128 if data.dtype.kind == "u" else data) >> spare_bits
    channels = np.atleast_2d(data.T)
    return [Trace(f"ch{i}", values, rate_hz) for i, values in enumerate(channels)]


def _layout(raw: bytes) -> tuple[int, int]:
    """Return the bit depth, which SciPy keeps to itself, and where the last whole frame ends."""
    order = ">" if raw.startswith(b"RIFX") else "<"
    position, bits, frame_bytes = 12, 0, 0
    while True:
        name, size = struct.unpack_from(order + "4sI", raw, position)
        position += 8
        if name == b"fmt ":
            tag, frame_bytes, bits = struct.unpack_from(order + "H10xHH", raw, position)
            if tag == _EXTENSIBLE:
                bits = struct.unpack_from(order + "H", raw, position + 18)[0] or bits
        elif name == b"data":
            present = len(raw) - position
            if present >= size or raw.startswith(b"RF64"):  # RF64 keeps its sizes elsewhere
                return bits, len(raw)
            note(f"the file is cut short; its {present // frame_bytes} whole samples were read")
            return bits, len(raw) - present % frame_bytes
        position += size + size % 2
