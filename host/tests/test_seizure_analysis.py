"""Trees, the detector's rule, selection, scoring and spreading depolarisation, on arrays."""

import numpy as np
import pytest

from neurorelay.analysis.depolarisation import epochs, find_waves
from neurorelay.analysis.seizure_scoring import score, sequences
from neurorelay.analysis.seizure_training import boost, fit, plain_trees
from neurorelay.analysis.seizures import Features, Rule, SeizureDetector
from neurorelay.analysis.trees import Trees
from neurorelay.analysis.walsh import transform
from neurorelay.signals import load_signal, synthetic

LOUD = Trees(np.zeros((1, 1), int), np.float32([[8000]]), np.float32([[-1, 1]]))


@pytest.mark.parametrize("noise", [0, 30], ids=["shallow trees", "full trees"])
def test_plain_trees_predict_as_xgboost_does(noise):
    rng = np.random.default_rng(0)
    values = rng.integers(0, 50, (3000, 12)).astype(np.uint16)  # so that many equal a threshold
    labels = values[:, 3] + rng.normal(0, noise, 3000) > 30
    booster = boost(values[:1500], labels[:1500], nthread=1)
    trees = plain_trees(booster)
    assert trees.leaves.shape == (8, 16)
    expected = booster.inplace_predict(values, predict_type="margin")
    np.testing.assert_array_equal(trees.log_odds(values), expected)


def test_selection_finds_the_channels_and_rows_that_matter():
    rng = np.random.default_rng(1)
    labels = np.arange(600) % 5 == 0
    features = rng.normal(5000, 300, (600, 4, 64))
    features[labels, 1, 40] += 500
    features[labels, 3, 17] += 500
    fitted = fit(features.astype(np.uint16), labels, channels=2, rows=8)
    assert fitted.channels.tolist() == [1, 3]
    assert 40 in fitted.rows[0]
    assert 17 in fitted.rows[1]


def test_a_feature_is_the_mean_log_magnitude():
    sums = np.int16([1, -7, -32768, 0]).reshape(-1, 1, 1)
    features, whole = Features(2)(sums, np.array([True, True, True, False]))
    assert whole.tolist() == [False, True, True, False]
    assert features[whole].ravel().tolist() == [2 * 1024, 9 * 1024]


def detect(loud, present, step):
    detector, sums = SeizureDetector(LOUD, Rule(1, 4, 3, 5)), 1000 * loud.reshape(-1, 1, 1)
    starts = range(0, len(sums), step)
    news = [n for at in starts for n in detector.feed(sums[at:][:step], present[at:][:step])]
    return news + detector.finish()


@pytest.mark.parametrize("step", [1, 3, 100])
def test_the_rule(step):
    text = "##....#####..####........####_####"
    loud, present = np.array([c != "." for c in text]), np.array([c != "_" for c in text])
    assert detect(loud, present, step) == [
        *[(8, None), (8, 17)],  # a brief burst is nothing, and a brief lull is bridged
        *[(27, None), (27, 29)],  # a gap ends it
        *[(30, None), (30, 34)],
    ]


def test_how_windows_are_cut_changes_nothing():
    rng = np.random.default_rng(2)
    loud, present = rng.random(1500) < 0.5, rng.random(1500) > 0.03
    whole = detect(loud, present, 1500)
    assert len(whole) > 40
    assert all(present[start:stop].all() for start, stop in whole if stop)
    assert all(detect(loud, present, step) == whole for step in (1, 2, 7, 64))


def test_scores_are_by_event():
    seizures = [(1000, 1040), (3000, 3050)]
    detections = [(1010, 1020), (1030, 1030.01), (2000, 2005), (2020, 2025), (5000, 5001)]
    facts = score(seizures, detections, 7200, recorded_s=3600).facts()
    assert (facts["sensitivity"], facts["false_alarms_per_hour"]) == (0.5, 2)


def test_sequences_last_an_hour_and_hold_a_seizure():
    seizures = [(at, at + 40) for at in (500, 900, 3000, 9000, 9100, 20_000, 29_000)]
    spans = sequences(seizures, 30_000)
    assert len(spans) == 4
    assert all(stop - start >= 3600 for start, stop in spans)
    assert [sum(a <= s and e <= b for s, e in seizures) for a, b in spans] == [3, 2, 1, 1]
    assert sequences([(10, 20), (60, 70)], 100) == [(0, 40), (40, 100)]


def waves(uv, rate_hz):
    counts = np.rint(uv / 4).clip(-512, 511).astype(np.int16)
    level_uv, fast_uv = epochs(transform(counts, range(8)) * (4 / 64), round(rate_hz / 64))
    return [find_waves(*each) for each in zip(level_uv.T, fast_uv.T, strict=True)]


def test_a_depolarisation_needs_both_the_shift_and_the_depression():
    background = synthetic(512, 1, 0).read(0, 300 * 512)[:, 0]
    at_s = np.arange(len(background)) / 512
    shift = np.interp(at_s, [150, 160, 190, 210], [0, -1500, -1500, 0])
    quiet = background * np.interp(at_s, [150, 160, 220, 260], [1, 0.25, 0.25, 1])
    saturated = background + 10 * np.interp(at_s, [150, 151, 190, 191], [0, 1500, 1500, 0])
    cases = [quiet + shift, quiet - shift, background + shift, quiet, background, saturated]
    large, down, up, *others = waves(np.column_stack([quiet + 8 * shift, *cases]), 512)
    assert len(large) == 1
    for [(start, stop)] in (down, up):
        assert 155 < start < 175
        assert 240 < stop < 265
    assert others == [[]] * 4


@pytest.mark.parametrize(
    ("pattern", "rate_hz"),
    [("lfp/hc2.npy", 1000), ("lfp/ca1.npy", 1250), ("ecog/*.vhdr", 1000), ("eeg/*.edf", 256)],
)
def test_real_signals_show_no_depolarisation(shared_recordings, pattern, rate_hz):
    files = sorted(shared_recordings.glob(pattern))
    uv = np.concatenate([load_signal(file, rate_hz).samples_uv for file in files])
    uv = np.resize(uv - uv.mean(axis=0), (200 * rate_hz, uv.shape[1]))  # repeated, for a baseline
    assert not any(waves(uv * 2040 / np.abs(uv).max(axis=0), rate_hz))
