"""Model files, and `train waveform`."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import neurorelay
from neurorelay import NeurorelayWarning, SettingError
from neurorelay._training.material import _added_highpass_hz, _excerpts
from neurorelay._training.scoring import squared_errors
from neurorelay.chips import chip_type
from neurorelay.chips.trained import Trained, _digest
from neurorelay.cli.options import require_chip

NOISE = np.random.default_rng(5).standard_normal(40_015)
SLOW_UV = 100 * np.convolve(NOISE, np.ones(16), "valid")
QUICK = {"ratio": 2}
SMALL = Trained("cs16", "other", {"ratio": 4}, {"a": np.eye(2, dtype="f4")}, {"channels": [1]})


@pytest.fixture
def train(tmp_path):
    def run(uv, chip="cs16", rate_hz=20_000, holdout=0.5, **settings):
        np.save(tmp_path / "signal.npy", uv)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NeurorelayWarning)
            return neurorelay.train_waveform(
                tmp_path / "signal.npy",
                chip=chip,
                settings={k: v for k, v in ({"channels": "0-1"} | settings).items() if v},
                signal_rate=rate_hz,
                signal_scale=1,
                holdout=holdout,
            )

    return run


def resealed(**changes):
    values = json.loads(SMALL.to_json()) | changes
    del values["sha256"]
    return json.dumps(values | {"sha256": _digest(values)}).encode()


def array(**changes):
    return resealed(arrays={"a": {"type": "float32", "shape": [1], "data": "AAAAAA=="} | changes})


def test_a_model_is_kept_exactly_and_never_overwritten(tmp_path):
    SMALL.save(tmp_path / "model")
    loaded = Trained.load(tmp_path / "model")
    assert loaded.summary() == SMALL.summary()
    assert loaded.array("a", (2, None)).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(SettingError, match="never overwritten"):
        replace(SMALL, kind="third").save(tmp_path / "model")
    assert Trained.load(tmp_path / "model").kind == "other"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a neurorelay model"),
        (pickle.dumps({"chip": "cs16"}), "not a neurorelay model"),
        (b"[" * 100_000, "not a neurorelay model"),
        (SMALL.to_json().encode()[:-9], "cut short"),
        (SMALL.to_json().replace('"ratio":4', '"ratio":8').encode(), "checksum"),
        (resealed(version=2), "upgrade"),
        (resealed(settings=[]), "damaged"),
        (resealed(chip="a\nb"), "damaged"),
        (array(type="object"), "damaged"),
        (array(shape=[10**12, 10**12]), "shape"),
        (array(data="AADAfw=="), "not finite"),
        (resealed(settings={"ratio": [[]]}), "does not fit"),
        (resealed(kind="waveform"), "is missing"),
        (resealed(chip="cht16"), "made for cht16, not cs16"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_model_gets_one_line(tmp_path, content, cause):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(SettingError, match=cause) as error:
        neurorelay.connect("emulated", chip="cs16", model=tmp_path / "model")
    assert "\n" not in str(error.value)


def test_a_model_brings_its_settings_and_refuses_others():
    chip = chip_type("cs16")({"ratio": "4"}, SMALL)
    assert (chip.settings["ratio"], chip.channels) == (4, [1])
    assert chip.changed({"channels": "2-3"}).trained is SMALL
    with pytest.raises(SettingError, match="made for ratio=4, not ratio=8"):
        chip.changed({"ratio": 8})


def test_the_score_is_of_the_part_that_was_held_out(train):
    white = 400 * NOISE[:10_000]
    alike, unlike = (
        train(np.r_[SLOW_UV[:30_000], end], holdout=0.25) for end in (SLOW_UV[30_000:], white)
    )
    assert all(np.array_equal(alike.arrays[name], unlike.arrays[name]) for name in alike.arrays)
    assert alike.facts["sndr_db"] > 10 > 1 > unlike.facts["sndr_db"]
    assert (alike.facts["trained_samples"], alike.facts["notes"]) == (30_000, [])


@pytest.mark.parametrize("chip", ["cs16", "cht16"])
def test_flat_clipped_and_resampled_signals_are_pointed_out(train, chip):
    trained = train(np.c_[np.full(40_000, 80.0), 3 * SLOW_UV], chip, rate_hz=10_000)
    resampled, flat, clipped = trained.facts["notes"]
    assert "proves nothing" in resampled
    assert "channel 0 is flat" in flat
    assert "channel 1 is clipped" in clipped
    assert list(trained.facts["channel_sndr_db"]) == ["1"]


@pytest.mark.parametrize(
    ("uv", "options", "cause"),
    [
        (np.zeros(40_000), {}, "channel 0 is flat"),
        (np.sin(np.arange(40_000)), {}, "between -1 and 1 µV; check --signal-scale"),
        (np.r_[np.zeros(20_000), SLOW_UV[:20_000]], {}, "in the part trained on.*--holdout"),
        (SLOW_UV, {"ratio": 4, "channels": "0-15"}, "at most 8 channels"),
        (SLOW_UV, {"ratio": 3, "channels": None}, "one of 1, 2, 4"),
        (np.full(40_000, 9000.0), {}, "clipped throughout"),
        (np.r_[SLOW_UV[:20_000], np.zeros(20_000)], {}, "held out is flat"),
        (SLOW_UV[:900], {}, "too little training data"),
        (SLOW_UV, {"holdout": 1}, "between 0 and 1"),
        (SLOW_UV, {"ratio": 1}, "nothing to train"),
        (SLOW_UV, {"chip": "erec64"}, "nothing to train"),
    ],
)
def test_what_cannot_be_trained_on_is_refused(train, uv, options, cause):
    with pytest.raises(SettingError, match=cause):
        train(uv, **options)


def test_both_parts_are_screened(train):
    first, second = SLOW_UV[:4000], SLOW_UV[4000:8000]
    uv = np.c_[np.r_[0 * first, second], np.r_[first, 4 * second]]
    flat, clipped, *_ = train(uv, **QUICK).facts["notes"]
    assert "channel 0 is flat in the part trained on" in flat
    assert "channel 1 is clipped" in clipped
    assert "held out" in clipped


def test_a_model_worse_than_none_is_pointed_out(train):
    uv = np.r_[SLOW_UV[:4000] * (-1) ** np.arange(4000), SLOW_UV[4000:8000]]
    [note] = train(uv, **QUICK).facts["notes"]
    assert "worse than" in note


def test_training_sees_what_the_high_pass_leaves(train):
    slow = np.clip(4000 * np.sin(np.arange(8000) / 600), -3000, 3000)
    facts = train(slow + 60 * NOISE[:8000], highpass_hz=300, **QUICK).facts
    assert facts["sndr_db"] < 10
    assert "high-pass of 300 Hz" in facts["notes"][0]
    assert "clipped" in train(slow, highpass_hz=300, **QUICK).facts["notes"][1]
    kind = chip_type("cs16")
    added = [_added_highpass_hz(kind({"highpass_hz": 300}), hz) for hz in (1, 300)]
    assert [*added, _added_highpass_hz(kind(), 0)] == [300, 0, 0]


def test_channels_left_open_are_the_most_that_fit(train):
    trained = train(SLOW_UV[:4000], channels=None, **QUICK)
    assert chip_type("cs16")(None, trained).channels == [0, 1, 2, 3]
    assert "channels=0-3" in trained.facts["notes"][0]


@pytest.mark.parametrize(("chip", "settings"), [("cs16", QUICK), ("cht16", {})])
def test_a_mono_signal_trains_every_channel(train, chip, settings):
    trained = train(SLOW_UV[:8000], chip, channels="0", **settings)
    counts = np.rint(SLOW_UV[8000:9024, None] / 4).astype(np.int16)
    _, errors, _ = squared_errors(chip_type(chip)({"channels": "0,15"}, trained), [counts], [0, 0])
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


def test_a_model_names_the_chip_where_none_is_given(tmp_path):
    SMALL.save(tmp_path / "model")
    assert [require_chip(name, tmp_path / "model") for name in (None, "x")] == ["cs16", "x"]


def test_a_long_signal_is_sampled_evenly_and_outside_its_gaps():
    spans, [note] = _excerpts([(0, 1000), (5000, 7200)], 320)
    assert sum(stop - start for start, stop in spans) == 320
    assert (spans[9:11], spans[-1]) == ([(900, 910), (5000, 5010)], (7100, 7110))
    assert "10.0%" in note
