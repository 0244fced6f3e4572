from itertools import pairwise

import numpy as np
import pytest

from neurorelay._errors import SettingError
from neurorelay.signals import Signal, playback, synthetic

YEAR_S = 365 * 86_400
RATES = [(173.61, 1562.5), (256, 1562.5), (20_000, 1562.5), (1600, 1562.5), (30_000, 20_000)]


def signal(values, rate_hz):
    return Signal(np.asarray(values, np.float32).reshape(len(values), -1), rate_hz)


def tone(hz, rate_hz, count):
    return 100 * np.sin(2 * np.pi * hz * np.arange(count) / rate_hz + 1)


def noise(count, channels):
    return np.random.default_rng(0).normal(0, 50, (count, channels)).astype(np.float32)


def analytic(x, rate_hz, low_hz, high_hz):
    hz = np.fft.fftfreq(len(x), 1 / rate_hz)[:, None]
    return np.fft.ifft(2 * np.fft.fft(x, axis=0) * ((hz > low_hz) & (hz < high_hz)), axis=0)


def test_equal_rates_repeat_the_file_exactly_over_time_and_channels():
    x = noise(100, 3)
    out = playback(signal(x, 1562.5), 1562.5, 7).read(95, 3000)
    assert out.dtype == np.float32
    np.testing.assert_array_equal(out, x[np.arange(95, 3095) % 100][:, np.arange(7) % 3])


@pytest.mark.parametrize(("file_hz", "chip_hz"), RATES)
def test_a_tone_keeps_its_size_and_time(file_hz, chip_hz):
    hz = 0.39 * min(file_hz, chip_hz)
    source = playback(signal(tone(hz, file_hz, int(3 * file_hz)), file_hz), chip_hz, 1)
    count = int(2.5 * chip_hz)
    error = source.read(0, count)[:, 0] - tone(hz, chip_hz, count)
    assert abs(error[0]) < 1e-3
    assert np.abs(error[count // 10 :]).max() < 0.02


@pytest.mark.parametrize("hz", [790, 1500, 6000])
def test_what_lies_above_the_new_nyquist_is_removed(hz):
    source = playback(signal(tone(hz, 20_000, 20_000), 20_000), 1562.5, 1)
    assert np.abs(source.read(100, 1000)).max() < 0.02


@pytest.mark.parametrize(("file_hz", "chip_hz"), RATES)
@pytest.mark.parametrize("length", [7, 1000])
def test_an_offset_ramp_does_not_ring_at_either_end_of_any_pass(file_hz, chip_hz, length):
    source = playback(signal(5000 + np.arange(length), file_hz), chip_hz, 1)
    count = int(2.5 * length * chip_hz / file_hz) + 1
    expected = 5000 + np.arange(count) * file_hz / chip_hz % length
    np.testing.assert_allclose(source.read(0, count)[:, 0], expected, atol=0.05)


def test_a_year_on_the_signal_has_not_drifted():
    source = playback(signal(noise(17_361, 2), 173.61), 1562.5, 2)  # 100 s a pass
    later = source.read(int(YEAR_S * 1562.5), 3000)
    np.testing.assert_allclose(later, source.read(0, 3000), atol=1e-3)


def test_an_absurd_ratio_of_rates_is_refused():
    with pytest.raises(SettingError, match="--signal-rate"):
        playback(signal(noise(10, 1), 1e9), 1562.5, 1)


@pytest.mark.parametrize("start", [0, YEAR_S * 20_000 + 17])
@pytest.mark.parametrize(
    "make",
    [
        lambda: playback(signal(noise(500, 3), 173.61), 1562.5, 4),
        lambda: playback(signal(noise(500, 3), 20_000), 1562.5, 4),
        lambda: synthetic(1562.5, 4, 1),
        lambda: synthetic(20_000, 4, 1),
    ],
)
def test_values_do_not_depend_on_how_reads_are_cut_or_ordered(make, start):
    cuts = [0, 0, 1, 81, 2048, 7000, 7169, 60_000]
    source = make()
    source.read(start + cuts[-2], 10)[:] = 0  # the caller owns what it is given
    parts = [source.read(start + a, b - a) for a, b in reversed(list(pairwise(cuts)))]
    np.testing.assert_array_equal(np.concatenate(parts[::-1]), make().read(start, cuts[-1]))


@pytest.fixture(scope="module")
def cortex():
    return synthetic(1562.5, 64, 0).read(0, 62_500)


def test_synthetic_channels_are_plausible_distinct_and_like_their_neighbours(cortex):
    assert np.abs(cortex).max() < 500
    assert 25 < cortex.std(axis=0).min() < cortex.std(axis=0).max() < 70
    correlation = np.corrcoef(cortex.T)
    assert np.abs(correlation - np.eye(64)).max() < 0.5
    assert np.diag(correlation, 1).mean() > 0.15 > np.abs(np.diag(correlation, 5)).mean()


def test_synthetic_signal_follows_its_seed_and_does_not_repeat(cortex):
    assert np.abs(synthetic(1562.5, 64, 1).read(0, 1000) - cortex[:1000]).mean() > 20
    lags = np.fft.irfft((np.abs(np.fft.rfft(cortex, 125_000, axis=0)) ** 2).sum(axis=1))
    assert np.abs(lags[2000:62_500]).max() < 0.1 * lags[0]


def test_synthetic_gamma_swells_in_the_troughs_of_a_rhythm_that_waxes_and_wanes(cortex):
    rhythm = analytic(cortex[:, :8], 1562.5, 4, 12)
    gamma = np.abs(analytic(cortex[:, :8], 1562.5, 35, 110))
    phase = np.cos(np.angle(rhythm))
    assert gamma[phase < -0.7].mean() > 1.4 * gamma[phase > 0.7].mean()
    assert np.abs(rhythm).std() > 0.3 * np.abs(rhythm).mean()


@pytest.mark.parametrize(("rate_hz", "has_spikes"), [(9000, False), (20_000, True)])
def test_only_fast_synthetic_signals_have_spikes(rate_hz, has_spikes):
    fast = analytic(synthetic(rate_hz, 4, 0).read(0, 5 * rate_hz), rate_hz, 300, 4000).real
    fast = fast[100:-100]
    sigma = np.median(np.abs(fast), axis=0) / 0.6745
    assert list(fast.min(axis=0) < -7 * sigma) == [has_spikes] * 4
