"""One channel's spectrogram of any span. A long one is sampled, and says how thinly."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .envelopes import Patience, Recent, nearest, power_of_two, spread
from .messages import Spectra, Values
from .source import Source

_TIMES = 128  # at least, and up to twice as many
_BANDS = 128
_LEAST_WINDOW, _MOST_WINDOW = 64, 1 << 14
_WINDOWS_IN_SPAN = 6
_BLOCK = 4096


class Channels:
    """Reads one channel in blocks and keeps them, since windows overlap and views move little."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._recent = Recent()

    def read(self, start: int, stop: int, column: int) -> Values:
        edges = np.arange(start // _BLOCK * _BLOCK, stop + _BLOCK, _BLOCK)
        blocks = [np.empty(0, np.float32)]
        for at, key in zip(edges.tolist(), self.source.keys(edges).tolist(), strict=False):
            block = self._recent.get((at, column, key))
            if block is None:
                block = self.source.read(at, at + _BLOCK)[:, column].copy()
                self._recent.put((at, column, key), block)
            blocks.append(block)
        return np.concatenate(blocks)[start % _BLOCK :][: stop - start]


class Spectrogram:
    def __init__(self, channels: Channels) -> None:
        self._channels, self._source = channels, channels.source
        self._recent = Recent()

    def of(self, start: int, stop: int, column: int, patience: Patience) -> Spectra | None:
        """None where the recording is too short."""
        source, span = self._source, stop - start
        longest = min(span / _WINDOWS_IN_SPAN, 2 * source.rate_hz, source.samples, _MOST_WINDOW)
        window = max(_LEAST_WINDOW, power_of_two(longest))
        hop = max(power_of_two(span / _TIMES), window // 16)
        length = min(max(hop, window), 2 * window, source.samples)
        numbers = np.arange(max(0, start) // hop, -(-min(stop, source.samples) // hop))
        if length < window or not len(numbers):
            return None
        firsts = np.clip(numbers * hop + (hop - length) // 2, 0, source.samples - length)
        keys = source.keys(np.column_stack([firsts, firsts + length]).ravel())[::2]
        edges_hz = np.geomspace(source.rate_hz / window, source.rate_hz / 2, _BANDS + 1)
        found: dict[int, Values] = {}
        for n in spread(len(numbers)):
            key = int(firsts[n]), length, window, column, int(keys[n])
            power = self._recent.get(key)
            if power is None and (not found or patience()):
                uv = self._channels.read(key[0], key[0] + length, column)
                power = self._recent.put(key, _bands(uv, window, source.rate_hz, edges_hz))
            if power is not None:
                found[n] = power
        known = sorted(found)
        rows = np.array([found[n] for n in known])[nearest(np.array(known), numbers - numbers[0])]
        place = int(numbers[0]) * hop, int(numbers[-1] + 1) * hop
        return Spectra(
            column, *place, edges_hz, rows, min(1, length / hop), len(known) == len(rows)
        )


def _bands(uv: Values, window: int, rate_hz: float, edges_hz: NDArray[np.float64]) -> Values:
    """Welch's density with a Hann window, leaving out windows that touch a gap."""
    windows = sliding_window_view(uv, window)[:: window // 2]
    windows = windows[~np.isnan(windows).any(axis=1)]
    if not len(windows):
        return np.full(_BANDS, np.nan, np.float32)
    taper = np.hanning(window + 1)[:-1]
    spectra = np.fft.rfft((windows - windows.mean(axis=1, keepdims=True)) * taper)
    density = 2 * np.mean(np.abs(spectra) ** 2, axis=0) / (rate_hz * np.sum(taper**2))
    # By the running sum, each band is the mean of whatever bins, or parts of one, it covers.
    bin_hz = rate_hz / window
    total = np.interp(edges_hz / bin_hz, np.arange(len(density)) + 0.5, np.cumsum(density))
    return (np.diff(total) * bin_hz / np.diff(edges_hz)).astype(np.float32)
