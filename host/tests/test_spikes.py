import numpy as np
import pytest

from neurorelay import NeurorelayWarning, SettingError
from neurorelay.analysis import detect_spikes

RATE_HZ = 20_000
TIMES = np.array([300, 5000, 5060, 12_345, 20_000, 31_000, 39_900])


def trace(peak=100.0, noise=8.0):
    ms = np.arange(-30, 31) / 20
    shape = np.exp(-((ms / 0.18) ** 2)) - 0.4 * np.exp(-(((ms - 0.6) / 0.4) ** 2))
    x = noise * np.random.default_rng(0).standard_normal(40_000)
    x[TIMES[:, None] + np.arange(-30, 31)] += peak * shape
    return x


def assert_found(x, times=TIMES, **options):
    found = detect_spikes(x, RATE_HZ, **options)
    assert found.dtype.kind == "i"
    assert found.tolist() == pytest.approx(times.tolist(), abs=1)


@pytest.mark.parametrize("peak", [70, -70, 3000, -3000])
def test_each_spike_is_found_once_at_its_peak(peak):
    assert_found(trace(peak))


def test_a_field_potential_an_offset_and_the_type_do_not_matter():
    x = trace() + 5000 + 800 * np.sin(2 * np.pi * 8 * np.arange(40_000) / RATE_HZ)
    assert_found(x.astype(np.int16)[:, None])
    assert_found(trace() + 5000, band=None)


def test_a_row_is_a_channel_and_what_is_masked_is_a_gap():
    x = trace()
    x[8000:8100] = 1e5
    assert_found(np.ma.masked_greater(x, 1e4)[None])


def test_a_trace_with_no_noise():
    assert_found(trace(noise=0))


def test_gaps_make_no_spikes_and_hide_only_their_own():
    x = trace()
    x[15_000:] += 900
    x[:100] = x[13_000:30_000] = x[32_000:39_000:7] = np.nan
    assert_found(x, np.delete(TIMES, 4))
    assert np.isnan(x[0])


def test_a_dead_stretch_does_not_lower_the_threshold():
    x = trace()
    x[13_000:] = 0
    assert_found(x, TIMES[:4])


def test_threshold_and_polarity():
    assert_found(trace(), TIMES[:0], threshold=30)
    assert_found(trace(-100), polarity="negative", threshold=15)
    assert_found(trace(-100), TIMES[:0], polarity="positive", threshold=15)


@pytest.mark.parametrize("x", [[], [3], np.full(500, 7.0), np.full(500, np.nan)])
def test_a_flat_trace_is_said_to_be_so(x):
    with pytest.warns(NeurorelayWarning, match="flat"):
        assert len(detect_spikes(x, RATE_HZ)) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones((9, 2)), RATE_HZ), "one channel"),
        (("text", RATE_HZ), "real numbers"),
        (([1j, 2], RATE_HZ), "real numbers"),
        (([1, 2], 0), "no rate"),
        (([1, 2], 500), "no band"),
    ],
)
def test_bad_arguments_are_explained(arguments, words):
    with pytest.raises(SettingError, match=words):
        detect_spikes(*arguments)


def test_a_negative_threshold_is_explained():
    with pytest.raises(SettingError, match="above 0"):
        detect_spikes([1, 2], RATE_HZ, threshold=-5)


@pytest.mark.parametrize("band", [(300, 3000), None])
@pytest.mark.parametrize("noise", [0.17, 0.3])
def test_noise_below_a_count_makes_no_spikes(noise, band):
    assert_found(np.float32(0.195) * np.rint(trace(0, noise)), TIMES[:0], band=band)
    assert_found(np.float32(0.195) * np.rint(trace(6, noise)), band=band)
