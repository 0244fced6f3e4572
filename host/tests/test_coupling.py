"""Band power, PLV and PAC against closed forms, and against scipy and tensorpac."""

import numpy as np
import pytest
from scipy import signal, special

from neurorelay import SettingError
from neurorelay.analysis import band_power, comodulogram, pac, plv

RATE = 1000.0
T = np.arange(20_000) / RATE
THETA, GAMMA = (4, 8), (60, 100)


def noise(seed):
    return np.random.default_rng(seed).standard_normal(len(T))


def coupled(depth, rhythm_hz=6.1, carrier_hz=80.0):
    slow = np.cos(2 * np.pi * rhythm_hz * T)
    return 100 * slow + 10 * (1 + depth * slow) * np.cos(2 * np.pi * carrier_hz * T)


def test_band_power_of_a_sine_and_of_white_noise():
    tone = 500 + 30 * np.sin(2 * np.pi * 20 * T)
    assert band_power(tone, RATE, (13, 30)) == pytest.approx(450, rel=1e-3)
    assert band_power(tone[:400], RATE, (13, 30)) == pytest.approx(450, rel=0.02)
    assert band_power(tone, RATE, GAMMA) < 1e-3
    assert band_power(noise(0), RATE, (100, 300)) == pytest.approx(0.4, rel=0.03)


def test_band_power_is_the_area_under_scipys_spectrum():
    x = signal.lfilter([1], [1, -0.9], noise(1))
    hertz, density = signal.welch(x, RATE, nperseg=1000)
    inside = (hertz >= 13) & (hertz <= 30)
    expected = np.trapezoid(density[inside], hertz[inside])
    assert band_power(x, RATE, (13, 30)) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("swing", [0, 1, 2])
def test_plv_of_a_swinging_lag_is_a_bessel_function(swing):
    x = np.cos(2 * np.pi * 20 * T)
    y = 1000 + 7 * np.cos(2 * np.pi * 20 * T + 1 + swing * np.sin(2 * np.pi * T))
    assert plv(x, y, RATE, (10, 30)) == pytest.approx(special.j0(swing), abs=0.01)


def test_plv_agrees_with_scipys_hilbert_transform():
    sections = signal.butter(4, (13, 30), "bandpass", fs=RATE, output="sos")
    for share in (0, 0.5, 2):
        x, y = noise(2), share * noise(2) + noise(3)
        a, b = np.angle(signal.hilbert(signal.sosfiltfilt(sections, [x, y])))
        expected = abs(np.exp(1j * (a - b)).mean())
        assert plv(x, y, RATE, (13, 30)) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("band", [GAMMA, (78, 82)], ids=["wide", "narrower than the side bands"])
@pytest.mark.parametrize("depth", [0, 0.3, 0.9])
def test_pac_of_a_modulated_carrier(depth, band):
    centres = (np.arange(18) + 0.5) * 2 * np.pi / 18
    shares = (1 + depth * np.sinc(1 / 18) * np.cos(centres)) / 18
    index = 1 + shares @ np.log(shares) / np.log(18)
    x = coupled(depth)
    assert pac(x, RATE, THETA, band) == pytest.approx(index, rel=0.02, abs=1e-5)
    assert pac(x, RATE, THETA, band, method="mvl") == pytest.approx(5 * depth, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
def test_pac_agrees_with_tensorpac_on_hippocampal_lfp(shared_recordings):
    from tensorpac.methods import mean_vector_length, modulation_index

    def analytic(band, taps):
        kernel = signal.firwin(taps, band, pass_zero=False, fs=1250)
        return signal.hilbert(signal.fftconvolve(x, kernel, "same"))[None, None, 312:-312]

    x = np.load(shared_recordings / "lfp" / "ca1.npy").astype(float).ravel()
    phase, amplitude = np.angle(analytic((6, 10), 625)), np.abs(analytic((55, 105), 413))
    for method, theirs in (("mvl", mean_vector_length), ("tort", modulation_index)):
        expected = theirs(phase, amplitude).item()
        assert pac(x, 1250, (6, 10), GAMMA, method=method) == pytest.approx(expected, rel=0.02)


def test_the_comodulogram_peaks_at_the_coupled_pair():
    slow, fast = [(2, 4), (5, 7), (10, 14)], [(18, 22), (40, 50), (75, 85), (120, 130)]
    x = coupled(0.8) + 5 * noise(4)
    values = comodulogram(x, RATE, slow, fast)
    assert np.unravel_index(np.nanargmax(values), values.shape) == (2, 1)
    assert values[2, 1] == pac(x, RATE, slow[1], fast[2])
    assert np.argwhere(np.isnan(values)).tolist() == [[0, 2]]  # its side bands reach the rhythm


def test_a_step_hidden_in_a_gap_changes_nothing():
    x = coupled(0.5)
    broken = x + 1e5 * (T > 10)
    broken[10_000] = np.nan
    assert pac(broken, RATE, THETA, GAMMA) == pytest.approx(pac(x, RATE, THETA, GAMMA), rel=0.01)
    assert band_power(broken, RATE, THETA) == pytest.approx(5000, rel=0.01)
    assert plv(broken, x, RATE, THETA) == pytest.approx(1)


def test_nothing_to_measure_is_nan():
    riddled, flat = coupled(0.5), np.full(len(T), 3.0)
    riddled[::300] = np.nan
    assert np.isnan(band_power(riddled, RATE, THETA))
    assert band_power(flat, RATE, THETA) == 0
    for x in (riddled, flat):
        assert np.isnan([pac(x, RATE, THETA, GAMMA), plv(x, x, RATE, THETA)]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: band_power(T, RATE, (8, 4)), "no band of 8-4 Hz"),
        (lambda: band_power(T, RATE, (400, 600)), "below half the rate"),
        (lambda: band_power(T, RATE, "theta"), "is no band"),
        (lambda: band_power(T, 0, THETA), "is no rate"),
        (lambda: band_power(T[:100], RATE, THETA), "needs 0.5 s"),
        (lambda: plv(T[:900], T[:900], RATE, THETA), "needs 1 s"),
        (lambda: plv(T, T[1:], RATE, THETA), "same stretch"),
        (lambda: pac(np.zeros((5000, 2)), RATE, THETA, GAMMA), "one channel"),
        (lambda: pac([], RATE, THETA, GAMMA), "the trace has 0"),
        (lambda: pac(T, RATE, GAMMA, THETA), "reaches the phase band"),
        (lambda: pac(T, RATE, THETA, (494, 498)), "reaches half the rate"),
        (lambda: pac(T, RATE, THETA, GAMMA, method="x"), "tort, mvl"),
    ],
)
def test_what_cannot_be_measured_is_refused(call, message):
    with pytest.raises(SettingError, match=message):
        call()
