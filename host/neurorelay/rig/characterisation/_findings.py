"""Channels that are broken or miswired, whatever is published of the chip."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...analysis._front_end import Values

_SILENT_GAIN = 0.03
_GAIN_TOLERANCE = 0.1
_NOISY = 1.5  # times the median channel's noise
_QUIET = 0.6
_JOINED = 0.2  # of the response to every input at once
_WHOLE = 0.75


class Finding(NamedTuple):
    channel: int
    kind: str
    """dead, shorted, swapped, low-gain, high-gain or noisy."""
    text: str
    other: int | None = None
    """The channel that it is shorted to or swapped with, if that is among those measured."""


def silent_columns(gain: Values | None, noise_uv: Values | None, count: int) -> NDArray[np.bool_]:
    """Those that pass no signal, whose other figures would mean nothing."""
    if gain is not None:
        return gain < _SILENT_GAIN
    return np.zeros(count, np.bool_) if noise_uv is None else (noise_uv == 0) & noise_uv.any()


def findings(
    channels: list[int], gain: Values | None, noise_uv: Values | None, coupling: Values | None
) -> Iterator[Finding]:
    """`noise_uv` is as recorded. `coupling[d, c]` is column c's response to input d alone."""
    silent = silent_columns(gain, noise_uv, len(channels))
    usual_uv = 0.0 if noise_uv is None or silent.all() else float(np.median(noise_uv[~silent]))
    for column, channel in enumerate(channels):
        ratio = noise_uv[column] / usual_uv if usual_uv and noise_uv is not None else 0.0
        if silent[column] and ratio > _QUIET:
            text = "passes no signal but has its noise: shorted to the reference, or not connected"
            yield Finding(channel, "shorted", text)
        elif silent[column]:
            yield Finding(channel, "dead", "passes no signal")
        else:
            own_gain = 1.0 if gain is None else gain[column]
            if abs(own_gain - 1) > _GAIN_TOLERANCE:
                kind = "low-gain" if own_gain < 1 else "high-gain"
                yield Finding(channel, kind, f"has {own_gain:.2f} times the nominal gain")
            if (ratio := ratio / max(1, own_gain)) > _NOISY:
                yield Finding(channel, "noisy", f"has {ratio:.1f} times the median channel's noise")
            if coupling is not None:
                yield from _miswired(channels, column, coupling[:, column])


def _miswired(channels: list[int], column: int, shares: Values) -> Iterator[Finding]:
    others = np.where(np.arange(len(shares)) == column, 0, shares)
    other = channels[int(others.argmax())] if others.max() > _JOINED else None
    name = "an input that was not measured" if other is None else f"input {other}"
    if shares[column] < _JOINED:
        yield Finding(channels[column], "swapped", f"carries {name}, and not its own", other)
    elif shares[column] < _WHOLE or other is not None:
        yield Finding(channels[column], "shorted", f"is joined to {name}", other)
