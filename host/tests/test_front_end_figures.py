"""The measurements on arrays whose truth is known by construction, with no emulator."""

import numpy as np
import pytest
from scipy import signal

from neurorelay.analysis import _front_end as figures
from neurorelay.analysis._front_end import Estimate

RATE_HZ = 2000.0
TIME_S = np.arange(8192)[:, None] / RATE_HZ


def noise(rms, shape=TIME_S.shape, seed=0):
    return np.random.default_rng(seed).normal(0, rms, shape)


def sine(peak, hz, phase=0.7):
    return peak * np.sin(2 * np.pi * hz * TIME_S + phase)


@pytest.mark.parametrize("clock_error", [0, 1e-4, -0.012])
def test_a_tone_is_measured_though_the_clocks_differ(clock_error):
    hz = 73.1 * (1 + clock_error)
    x = sine(1000, hz) + sine(6, 2 * hz, 2) + sine(8, 5 * hz) + 300 + 20 * TIME_S + noise(2)
    tone = figures.fit_tone(x, RATE_HZ, 73.1, harmonics=True)
    assert tone.frequency_hz == pytest.approx(hz, rel=1e-6)
    assert tone.peak == pytest.approx([1000], rel=1e-3)
    assert tone.thd_db().values == pytest.approx([-40], abs=0.1)
    assert tone.sndr_db() == pytest.approx([10 * np.log10(500_000 / 54)], abs=0.1)


def test_what_the_noise_hides_is_a_bound():
    tone = figures.fit_tone(sine([1000, 0], 73.1) + noise(4, (8192, 2)), RATE_HZ, 73.1, True)
    assert tone.thd_db().bounds[0] == -1
    assert list(tone.resolved_peak().bounds) == [0, -1]
    assert tone.error == pytest.approx([4 * np.sqrt(2 / 8192)] * 2, rel=0.05)


def test_white_noise_has_its_density():
    hz, density = figures.noise_spectrum(noise(5, (8192, 8)) + 100, RATE_HZ)
    assert density[hz > 100].mean() == pytest.approx(5 / np.sqrt(RATE_HZ / 2), rel=0.03)


@pytest.mark.parametrize(
    ("highpass_hz", "lowpass_hz", "order"), [(0.3, 480, 2), (7, 210, 4), (100, 400, 2), (2, 300, 1)]
)
def test_corners_of_filters_of_other_orders_and_narrow_bands(highpass_hz, lowpass_hz, order):
    hz = np.array([0.5, 1.5, 4.5, 11, 28, 70, 175, 250, 350, 425, 500, 540, 610])
    gains = 0.8 / np.sqrt((1 + (highpass_hz / hz) ** 2) * (1 + (hz / lowpass_hz) ** (2 * order)))
    middle, highpass, lowpass = figures.corners(hz, gains[:, None])
    found = [middle[0], highpass.values[0], lowpass.values[0]]
    assert found == pytest.approx([0.8, highpass_hz, lowpass_hz], rel=0.05)


def test_a_flat_response_has_only_bounds_for_corners():
    _, highpass, lowpass = figures.corners(np.array([1.0, 10, 100]), np.ones((3, 1)))
    assert (highpass.bounds[0], lowpass.bounds[0], lowpass.values[0]) == (-1, 1, 100)


def test_the_linear_range_ends_at_one_percent():
    thd_db = [Estimate.of([db, -30, -60, -30], [0, 0, 0, -1]) for db in (-58, -46, -34)]
    found = figures.linear_range(np.array([1.0, 2, 4]), thd_db)
    assert found.values == pytest.approx([2**1.5, 1, 4, 4])
    assert list(found.bounds) == [0, -1, 1, 1]


def test_a_histogram_finds_the_converters_thresholds():
    edges = np.arange(63.0) + 0.8 * np.cos(np.linspace(-np.pi, np.pi, 63))
    edges[40] += 0.5
    step = 1 / 21.618034
    swing = np.sin(2 * np.pi * step * np.arange(40_000))[:, None] * [36, 20]
    inl, dnl, _ = figures.code_errors(np.searchsorted(edges, 30 + swing), 64, step)
    truth = edges - np.polyval(np.polyfit(np.arange(63), edges, 1), np.arange(63))
    assert inl[:, 0] == pytest.approx(truth, abs=0.03)
    assert dnl[:, 0] == pytest.approx(np.diff(edges) - 1, abs=0.03)
    assert np.isnan(inl[:, 1]).all()  # it never reached the ends


def test_input_impedance_of_a_resistor_a_capacitor_and_neither():
    admittance = np.array([1 / 2e7, 1j / 2e7, 0])

    def through(ohm):
        x = sine(500 / abs(1 + ohm * admittance), 73.1) + noise(3, (8192, 3), int(ohm))
        return figures.fit_tone(x, RATE_HZ, 73.1)

    found = figures.input_impedance(through(0), [(ohm, through(ohm)) for ohm in (1e7, 3e7)])
    assert found.values[:2] == pytest.approx([2e7, 2e7], rel=0.01)
    assert list(found.bounds) == [0, 0, 1]


@pytest.mark.parametrize("phase", [0, 5, 700, 1995])
def test_recovery_wherever_the_pulse_falls(phase):
    since = (np.arange(4004)[:, None] + phase) % 2000 - 10
    x = np.where(since < 0, 1600, -800 * np.exp(-np.maximum(since, 0) / [100, 2000]))
    found, _ = figures.recovery(x + noise(0.2, x.shape), 2000, 10, 32)
    assert found.values[0] == pytest.approx(100 * np.log(25), rel=0.02)
    assert list(found.bounds) == [0, 1]


def test_playback_forgives_delay_and_gain_but_not_noise():
    spectrum = np.fft.rfft(signal.lfilter([1], [1, -0.9], noise(50), axis=0), axis=0)
    spectrum[2000:] = 0
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(8192)[:, None] * 3210.4)
    played, late = np.fft.irfft(spectrum, axis=0), np.fft.irfft(spectrum * delay, axis=0)
    snr_db, _ = figures.playback_fidelity(0.5 * late + noise(1, seed=1) + 9, played)
    assert snr_db == pytest.approx([20 * np.log10(0.5 * played.std())], abs=0.2)
