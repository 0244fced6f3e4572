import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.signal import lfilter

from neurorelay.analysis.walsh import row_hz, transform, walsh_matrix
from neurorelay.analysis.walsh_decoder import LAGS, ChannelDecoder, Decoder, fit_second_order
from neurorelay.analysis.walsh_rows import choose_rows
from neurorelay.analysis.wiener import autocovariance

LOW = list(range(8))


def test_the_rows_are_hadamards_in_sequency_order():
    matrix = walsh_matrix()
    assert sorted(matrix.tolist()) == sorted(hadamard(64).tolist())
    assert np.count_nonzero(np.diff(matrix), axis=1).tolist() == list(range(64))


def test_a_tone_shows_in_the_row_that_stands_for_it():
    tone = np.rint(500 * np.cos(2 * np.pi * row_hz(18, 256) * np.arange(64) / 256)).astype(int)
    assert np.abs(transform(tone[:, None])).argmax() == 18


def test_the_transform_is_exact_for_every_rows_worst_input():
    matrix = walsh_matrix().astype(int)
    worst = np.where(np.vstack([matrix, -matrix]) > 0, 511, -512)
    assert np.array_equal(transform(worst.T)[0], worst @ matrix.T)
    with pytest.raises(ValueError, match="10-bit"):
        transform(worst.T + 1)


def decoded(x, lags, second_order=None):
    sums = transform(x[:, None], LOW)
    decoder = Decoder([ChannelDecoder(LOW, lags, second_order)])
    return decoder(sums, np.ones(len(sums), bool)).ravel()


def smooth_noise(seed):
    x = lfilter([1], np.poly([0.9] * 3), np.random.default_rng(seed).standard_normal(64 * 400))
    return x / np.abs(x).max()


def test_the_second_order_term_learns_sharp_troughs_at_any_amplitude_and_keeps_the_sums():
    def troughs(seed, peak):
        x = np.abs(smooth_noise(seed))
        return np.rint(peak * (x - x.mean())).astype(int)

    lags = autocovariance([troughs(0, 500)], LAGS)
    second_order = fit_second_order([troughs(0, 500)], LOW, lags)
    for peak in 500, 100:
        x = troughs(1, peak)
        linear, both = decoded(x, lags), decoded(x, lags, second_order)
        assert np.std(both - x[64:-64]) < 0.96 * np.std(linear - x[64:-64])
        sums = both.reshape(-1, 64) @ walsh_matrix()[LOW].T
        assert np.allclose(sums, transform(x[64:-64, None], LOW)[:, 0], atol=0.1)


def test_the_second_order_term_stays_off_where_it_cannot_help():
    x = np.rint(500 * smooth_noise(0))
    lags = autocovariance([x], LAGS)
    assert not fit_second_order([x], LOW, lags).any()
    assert not fit_second_order([x[:100], x[:200]], LOW, lags).any()


def test_rows_stay_the_lowest_unless_others_are_better():
    assert choose_rows(np.eye(LAGS)[0], 8) == LOW
    slow = 0.98 ** np.arange(LAGS)
    assert choose_rows(slow, 8) == LOW
    with_hum = choose_rows(slow + np.cos(np.pi * 50 / 64 * np.arange(LAGS)), 8)
    assert with_hum[:4] == LOW[:4]
    assert with_hum[-1] > 8
