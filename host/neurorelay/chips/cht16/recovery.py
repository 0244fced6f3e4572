"""From cht16's sums to microvolts, and the arrays of its waveform model."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._errors import SettingError
from ...analysis import walsh_decoder
from ...analysis.walsh import inverse_matrix
from ...analysis.walsh_decoder import LAGS, SECOND_ORDER_SHAPE
from ...analysis.walsh_rows import choose_rows
from ...analysis.wiener import autocovariance
from ..trained import Trained
from .registers import CHANNELS, ROWS, UV_PER_COUNT

Recover = Callable[[NDArray[np.int16], NDArray[np.bool_]], NDArray[np.float32]]
"""(windows with their context, channels, 8) and which came, to (channels, windows, 64)."""


class Learned(NamedTuple):
    """A model's arrays. Channels that had the same signal and rows share an entry."""

    entry_of_channel: NDArray
    autocovariance: NDArray
    second_order: NDArray

    @classmethod
    def of(cls, model: Trained) -> "Learned":
        lags = model.array("autocovariance", (None, LAGS))
        return cls(
            model.array("entry_of_channel", (CHANNELS,), within=(0, len(lags) - 1)),
            lags,
            model.array("second_order", (len(lags), *SECOND_ORDER_SHAPE)),
        )


def by_inverse(rows: Sequence[Sequence[int]]) -> Recover:
    weights = inverse_matrix(rows) * np.float32(UV_PER_COUNT)
    return lambda sums, _: sums.transpose(1, 0, 2).astype(np.float32, order="C") @ weights


def by_model(learned: Learned, rows: Mapping[int, Sequence[int]], band_only: bool) -> Recover:
    """`rows` are those of each channel that is to be recovered."""
    keys = [(learned.entry_of_channel[channel], tuple(own)) for channel, own in rows.items()]
    try:
        decoders = {
            (entry, own): walsh_decoder.ChannelDecoder(
                own, learned.autocovariance[entry], learned.second_order[entry], band_only
            )
            for entry, own in set(keys)
        }
        return walsh_decoder.Decoder([decoders[key] for key in keys], UV_PER_COUNT)
    except np.linalg.LinAlgError:
        raise SettingError(
            "the model's array 'autocovariance' is that of no signal; train it again"
        ) from None


def learn(
    stretches: Sequence[NDArray[np.int16]],
    sources: Mapping[int, int],
    fixed_rows: Mapping[int, Sequence[int]],
) -> tuple[list[list[int]], Learned]:
    """Rows and a decoder for all 16 channels. One with no source gets the others' mean spectrum."""
    traces = {signal: [each[:, signal] for each in stretches] for signal in set(sources.values())}
    lags: dict[int | None, NDArray] = {
        signal: autocovariance(traces[signal], LAGS) for signal in sorted(traces)
    }
    lags[None] = np.mean(list(lags.values()), axis=0)
    free = {sources.get(channel) for channel in range(CHANNELS) if channel not in fixed_rows}
    best = {signal: choose_rows(lags[signal], ROWS) for signal in free}
    rows = [list(fixed_rows.get(each) or best[sources.get(each)]) for each in range(CHANNELS)]
    keys = [(sources.get(channel), tuple(rows[channel])) for channel in range(CHANNELS)]
    entries = list(dict.fromkeys(keys))
    second_order = [
        walsh_decoder.fit_second_order([] if signal is None else traces[signal], own, lags[signal])
        for signal, own in entries
    ]
    return rows, Learned(
        np.array([entries.index(key) for key in keys], np.uint8),
        np.array([lags[signal] for signal, _ in entries]),
        np.array(second_order, np.float32),
    )
