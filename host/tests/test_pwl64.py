"""pwl64 without a board: its vectors, settings, detector, queue and calibration."""

import json

import numpy as np
import pytest

from neurorelay import Recording, SettingError
from neurorelay.chips import chip_type
from neurorelay.chips._calibration import Goal
from neurorelay.chips.model import Conditions
from neurorelay.chips.pwl64 import registers as reg
from neurorelay.chips.pwl64.analogue import mismatch
from neurorelay.chips.pwl64.detector import SPIKE_TICKS, Event, Sender, Vector, features
from neurorelay.signals._source import BlockSource

CHIP = chip_type("pwl64")


@pytest.fixture(scope="module")
def vectors(fixtures):
    return json.loads((fixtures / "pwl64-v1.json").read_text())


def stored(text):
    return np.frombuffer(bytes.fromhex(text), np.uint8)[None].copy()


def started(chip, uv, ideal=True, seed=0):
    """`uv` repeats. It has one column for all channels, or 64."""
    uv = np.broadcast_to(np.reshape(uv, (len(uv), -1)), (len(uv), 64))
    source = BlockSource(lambda _: uv, len(uv), 64)
    model = CHIP.emulator(Conditions(lambda *_: source, ideal, seed))
    for name, value in chip.register_values().items():
        model.transfer(chip.spi_write(name, value))
    return model


def spikes_from(chip, uv, **conditions):
    count = len(uv) // 120
    frames = np.packbits(started(chip, uv, **conditions).frames(0, count), axis=1)
    assert chip.check_frames(frames).intact.all()
    return chip.spikes(frames, np.arange(count))


def with_spikes(uv, times_s, peak_uv):
    ms = (np.arange(len(uv))[:, None] / 30_000 - times_s) * 1000
    shape = np.exp(-((ms / 0.18) ** 2)) - 0.4 * np.exp(-(((ms - 0.6) / 0.25) ** 2))
    return uv + (peak_uv * shape).sum(axis=1)


def test_tracking_vectors(vectors):
    chip = CHIP(vectors["tracking"]["settings"])
    for frame in vectors["tracking"]["frames"]:
        assert chip.decode(stored(frame["stored"])).tolist() == [frame["counts"]]
        uv = np.zeros((1, 64))
        uv[0, chip.channels] = np.multiply(frame["counts"], chip.uv_per_count)
        [sent] = started(chip, uv).frames(0, 1)
        assert "".join(map(str, sent)) == frame["bits"].replace(" ", "")


def test_the_host_reads_the_spike_vectors(vectors):
    given, waveform = vectors["spikes"], vectors["waveform"]
    chip, frame, events = CHIP(given["settings"]), stored(given["stored"]), given["events"]
    assert chip.check_frames(frame).intact.all()
    assert chip.spike_counts(frame).tolist() == [[2, given["overflowed"]]]
    found, scale = chip.spikes(frame, np.array([given["frame_number"]])), chip.uv_per_count[0]
    *physical, bits = found.features.values()
    units = [scale, scale, 1 / 90e3, 1 / 90e3, 1 / 90e3, scale]
    assert np.allclose(np.transpose(physical) / units, [each["features"] for each in events])
    assert [f"{each:047b}" for each in bits] == [each["vector"].replace(" ", "") for each in events]
    assert found.channel_ids.tolist() == [each["channel"] for each in events]
    assert np.allclose(found.times_s * 90e3, [each["peak_tick"] for each in events])
    drawn = np.interp(9 + 3 * np.arange(-30, 60), waveform["ticks"], waveform["counts"])
    assert np.allclose(found.waveforms()[1], drawn * scale, atol=1e-3)


def test_the_emulator_sends_the_spike_vectors(vectors):
    given, waveform = vectors["spikes"], vectors["waveform"]
    events = [
        Event(ready, each["channel"], each["crossing_tick"], Vector(*each["features"]))
        for ready, each in enumerate(given["events"])
    ]
    too_old_to_wait = [events[0]._replace(ready_tick=9)] * given["overflowed"]
    sent = Sender(2).frame(given["frame_number"], events + too_old_to_wait)
    assert sent == bytes.fromhex(given["stored"])
    counts = np.ceil(np.interp(np.arange(SPIKE_TICKS), waveform["ticks"], waveform["counts"]))
    assert features(counts.astype(int), 20) == events[1].vector


def test_register_vectors_and_the_way_back(vectors):
    chip = CHIP(vectors["registers"]["settings"])
    values = chip.register_values()
    assert {name: f"{values[name]:08x}" for name in vectors["registers"]["values"]} == (
        vectors["registers"]["values"]
    )
    other = CHIP({"channels": 5})
    for name, value in values.items():
        other = other.changed(other.settings_from(name, value))
    assert other.settings == chip.settings


def test_any_wrong_bit_fails_a_spike_frame(vectors):
    frame = np.unpackbits(stored(vectors["spikes"]["stored"]))
    flipped = np.packbits(frame ^ np.eye(len(frame), dtype=np.uint8), axis=1)
    stuck = np.full((2, flipped.shape[1]), [[0], [255]], np.uint8)
    checked = CHIP(vectors["spikes"]["settings"]).check_frames(np.vstack([flipped, stuck]))
    assert not checked.intact.any()


def test_channels_are_traded_against_rate():
    chips = [CHIP().changed({"channels": range(count)}) for count in range(1, 65)]
    assert [chips[count - 1].rate_hz for count in (16, 17, 33, 34, 64)] == [
        *(30_000, 15_000, 15_000, 10_000, 7500)
    ]
    assert max(chip.capture.bit_rate_hz for chip in chips) < 4e6
    assert CHIP({"mode": "spikes", "link_spikes_per_s": 60_000}).capture.bit_rate_hz < 4e6


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"rate_hz": 30_000}, "rate_hz=7500, or 16 channels"),
        ({"mode": "spikes", "rate_hz": 4000}, "30000 S/s only"),
        ({"gain_db": [3, 6]}, "a list of 64"),
        ({"threshold_sigma": "nan"}, "3 to 15"),
        ({"link_spikes_per_s": 300}, "steps of 250"),
    ],
)
def test_bad_settings_are_refused(settings, remedy):
    with pytest.raises(SettingError, match=remedy):
        CHIP(settings)


@pytest.mark.parametrize("settings", [{"rate_hz": 4000}, {"rate_hz": 10_000}, {"mode": "spikes"}])
def test_the_stream_is_the_same_however_it_is_cut(settings):
    chip = CHIP({"channels": "1,8", **settings})
    uv = with_spikes(np.zeros(3000), np.array([0.0199, 0.06]), -300)
    whole, cut = (started(chip, uv, ideal=False) for _ in range(2))
    pieces = [cut.frames(first, count) for first, count in ((0, 1), (1, 4), (5, 94), (99, 1))]
    assert np.array_equal(np.vstack(pieces), whole.frames(0, 100))


def test_4000_samples_a_second_are_evenly_spaced():
    chip = CHIP({"channels": 0, "rate_hz": 4000})
    uv = 900 * np.sin(2 * np.pi * 1000 * np.arange(3000) / 30_000 + 1)
    counts = chip.decode(np.packbits(started(chip, uv, ideal=False).frames(0, 800), axis=1))
    cycle = counts[400:].reshape(-1, 4).mean(axis=0)
    assert np.hypot(cycle[0], cycle[1]) * chip.uv_per_count[0] == pytest.approx(900, rel=0.05)
    assert counts[400:].reshape(-1, 4).std(axis=0).max() < 1


@pytest.mark.parametrize("peak_uv", [-400, 400])
def test_the_threshold_follows_the_noise_and_not_the_spikes(peak_uv):
    sigma_uv = np.repeat([12.0, 30.0], [15_000, 75_000])
    times_s = np.arange(0.05, 2.95, 0.050003)
    noise = np.convolve(np.random.default_rng(1).normal(size=90_000), np.full(4, 0.5), "same")
    chip = CHIP({"mode": "spikes", "channels": 0, "gain_db": 12})
    found = spikes_from(chip, with_spikes(100 + sigma_uv * noise, times_s, peak_uv))
    nearest = np.abs(found.times_s[:, None] - times_s).argmin(axis=0)
    assert np.abs(found.times_s[nearest] - times_s).max() < 1.5e-4
    in_sigmas = found.features["threshold_uv"] / sigma_uv[found.samples]
    settled = (found.times_s < 0.5) | (found.times_s > 2.5)
    assert 5 <= in_sigmas[settled].min() <= in_sigmas[settled].max() < 6.2
    assert settled.sum() == ((times_s < 0.5) | (times_s > 2.5)).sum()


def measure_on(chip, seed, uv=(0.0,) * 600):
    def measure(settings, seconds):
        tried = chip.changed(settings)
        bits = started(tried, np.array(uv), False, seed).frames(0, round(seconds * tried.rate_hz))
        return tried.decode(np.packbits(bits, axis=1)) * np.float32(tried.uv_per_count)

    return measure


@pytest.mark.parametrize(
    "band_hz", [(200, 7000), pytest.param((15, 10_000), marks=pytest.mark.exhaustive)]
)
def test_calibration_picks_the_best_steps_and_names_who_cannot_reach(band_hz):
    chip, truth = CHIP(), mismatch(5)
    found = chip.calibrate(measure_on(chip, 5), Goal(band_hz, 480, 1))
    right, shortfall = np.ones(64, bool), np.zeros(64)
    for key, table, wanted_hz in zip(
        ("highpass_hz", "lowpass_hz"), (reg.HIGHPASS_HZ, reg.LOWPASS_HZ), band_hz, strict=True
    ):
        ratios = getattr(truth, key) / wanted_hz
        right &= np.take(table, np.abs(np.log(ratios)).argmin(axis=1)) == found.settings[key]
        shortfall = np.max([shortfall, ratios[:, 0], 1 / ratios[:, -1]], axis=0)
    assert right.mean() >= 0.95
    surely, perhaps = (set(np.flatnonzero(shortfall > limit)) for limit in (1.11, 1.09))
    assert surely <= set(found.out_of_band) <= perhaps
    assert found.out_of_band
    assert np.allclose(found.settings["gain_trim"], truth.gain, atol=0.003)
    range_uv = 127 * np.array(chip.changed(found.settings).uv_per_count)
    assert 480 <= range_uv.min() <= range_uv.max() < 480 * 1.42


def test_gain_suits_what_each_electrode_carries():
    peaks_uv = np.zeros(64)
    peaks_uv[[0, 8, 16]] = 100, 700, 4000
    uv = np.sin(2 * np.pi * np.arange(600) / 30)[:, None] * peaks_uv
    chip = CHIP({"channels": "0,8,16"})
    found = chip.calibrate(measure_on(chip, 0, uv), Goal((200, 7000), None, 0.05))
    assert [found.settings["gain_db"][channel] for channel in (0, 8, 16, 1)] == [18, 9, 0, 9]
    assert found.clipping == [16]


def test_a_stored_spike_recording_still_opens(fixtures):
    spikes = Recording(fixtures / "recording-spikes-v1", check=True).spikes()
    assert spikes.samples.tolist() == [2511, 2749, 4958, 5137]
    assert spikes.channel_ids.tolist() == [2, 0, 0, 0]
    assert spikes.features["vector"][0] == 129207758820874
    assert spikes.features["peak1_uv"][0] == pytest.approx(-115.872, abs=0.001)
