import dataclasses
import json
import tomllib

import numpy as np
import pytest
from scipy.signal import lfilter

from neurorelay import SettingError
from neurorelay.analysis.walsh import walsh_matrix
from neurorelay.chips import chip_type
from neurorelay.chips.model import Conditions
from neurorelay.chips.trained import Trained

Cht16 = chip_type("cht16")
LOW, BAND = list(range(8)), list(range(8, 16))


class Samples:
    def __init__(self, counts):
        self.uv = np.asarray(counts, np.float32).reshape(len(counts), -1) * 4

    def read(self, start, count):
        return np.broadcast_to(self.uv[start : start + count], (count, 16))


def sent(chip, counts, ideal=True):
    """The frames of an emulator that the driver has set up over SPI."""
    model = chip.emulator(Conditions(lambda *_: Samples(counts), ideal))
    for name, value in chip.register_values().items():
        model.transfer(chip.spi_write(name, value))
    assert model.output == chip.capture
    return np.packbits(model.frames(0, len(counts) // 64), axis=1)


def recovered(chip, counts, missing=()):
    frames, context = sent(chip, counts), chip.context_frames
    present = ~np.isin(np.arange(len(frames)), missing)
    frames[~present] = 0
    out = np.empty((len(counts), len(chip.channels)), np.float32)
    chip.recover_uv(np.pad(frames, [(context,), (0,)]), np.pad(present, context), out)
    return out / 4


def sndr_db(x, estimate):
    return 20 * np.log10(np.linalg.norm(x) / np.linalg.norm(x - estimate))


def resonance(row, seed=0, radius=0.97):
    """512 windows of noise around that row's frequency, near full scale."""
    poles = [1, -2 * radius * np.cos(np.pi * row / 64), radius**2]
    x = lfilter([1], poles, np.random.default_rng(seed).standard_normal(512 * 64))
    return np.rint(x / np.abs(x).max() * 500).astype(np.int16)


def trained(signal, **settings):
    model = Cht16({"channels": 0} | settings).train([signal[:, None]], [0])
    return Trained.from_json(model.to_json())


@pytest.fixture(scope="module")
def model():
    return trained(resonance(2))


@pytest.fixture
def vectors(fixtures):
    return json.loads((fixtures / "cht16-v1.json").read_text())


def inputs_of(vector):
    counts = np.zeros((64, 16))
    counts[:, vector["settings"]["channels"]] = np.transpose(vector["counts"])
    return counts


def test_decoder_and_emulator_each_match_the_vectors(vectors):
    for vector in vectors["frames"]:
        chip = Cht16(vector["settings"])
        frames = np.array([list(bytes.fromhex(vector["hex"]))], np.uint8)
        raw = np.transpose(vector["counts"]) * ~np.array(chip.recovered)
        assert chip.capture.frame_bits == vector["frame_bits"]
        assert chip.capture.bit_rate_hz == vector["bit_rate_hz"]
        assert chip.measurements(frames)[0].tolist() == vector["sums"]
        assert np.array_equal(chip.decode(frames), raw)
        assert np.array_equal(sent(chip, inputs_of(vector)), frames)


def test_the_register_port_matches_the_vectors(vectors):
    mixed = vectors["frames"][2]
    model = Cht16.emulator(Conditions(lambda *_: Samples(inputs_of(mixed)), ideal=True))
    for step in vectors["spi"]:
        assert model.output is None
        received = model.transfer(bytes.fromhex(step["sent"])).hex()
        assert received == step.get("received", received)
    assert np.packbits(model.frames(0, 1)).tobytes().hex() == mixed["hex"]


def test_an_input_beyond_the_range_clips_before_the_sums():
    chip = Cht16({"channels": 0})
    sums = chip.measurements(sent(chip, np.repeat([-9000, 9000], 64)))
    assert sums[:, 0].tolist() == [[-32768] + [0] * 7, [32704] + [0] * 7]


def test_the_wire_carries_what_the_modes_need_at_exactly_the_rate():
    assert Cht16({"mode": "raw"}).capture.bit_rate_hz == 3_200_000
    assert Cht16().capture.bit_rate_hz == 650_000
    for rate_hz in 100, 174, 256, 625, 1000, 1250, 19_999:
        assert Cht16({"rate_hz": rate_hz, "channels": "0-2", "mode": "1:raw"}).rate_hz == rate_hz


@pytest.mark.parametrize(
    ("mode", "rows"),
    [
        ("2:raw", "5,9:8-15"),
        ("raw/5,9:CHT", "8-15;0-4,6-8,10-15:0-7"),
        ("2:raw,5-9:cht", "0-7/8-15/8,9,10-15"),
        ("raw, cht, cht", [range(8), np.arange(8, 16), "8-15"]),
        ({2: "raw"}, {"all": BAND, 2: LOW}),
        (["cht", "cht", "raw", *["cht"] * 13], [LOW] * 3 + [BAND] * 13),
        tomllib.loads('mode.2 = "raw"\nrows = {"5,9" = "8-15"}').values(),
    ],
)
def test_every_way_to_write_settings_per_channel(mode, rows):
    chip = Cht16({"channels": "2,5,9", "mode": mode, "rows": rows})
    assert chip.recovered == [False, True, True]
    assert [chip.rows(channel) for channel in chip.channels] == [LOW, BAND, BAND]
    assert Cht16(json.loads(json.dumps(chip.settings))).settings == chip.settings


def test_one_value_holds_for_channels_that_are_added_later():
    chip = Cht16({"channels": 3, "mode": "raw"}).changed({"channels": "0-1"})
    assert chip.recovered == [False, False]
    assert Cht16({"channels": "0-7", "rows": BAND}).settings["rows"] == BAND


@pytest.mark.parametrize(
    ("key", "value"),
    [("rows", each) for each in ["0-6", "0-8", "57-64", "0,0,1-6", "all", "", "16:0-7", 3, None]]
    + [("rows", each) for each in [[0.5, *range(1, 8)], [LOW, BAND], {"x": LOW}, [LOW[:4]] * 2]]
    + [("mode", each) for each in ["fft", "raw,cht", "0-3:raw/3:cht", "3:", [], True]]
    + [("rate_hz", each) for each in [173.61, 99, 20_001]],
)
def test_a_bad_setting_is_explained(key, value):
    with pytest.raises(SettingError, match=f"cht16 cannot take {key}=.*; use "):
        Cht16({key: value})


def test_settings_follow_a_direct_write_to_each_register():
    settings = {"channels": "1-4", "mode": "2:raw", "rows": "3:0-3,20-23", "rate_hz": 256}
    wanted, chip = Cht16(settings | {"highpass_hz": 0.01}), Cht16()
    for name, value in wanted.register_values().items():
        chip = chip.changed(chip.settings_from(name, value))
    assert chip.settings == wanted.settings


def test_the_front_end_has_its_noise_and_its_corner():
    chip = Cht16({"mode": "raw"})
    assert chip.decode(sent(chip, np.zeros(6400), False)).std(0).mean() == pytest.approx(1, 0.1)
    tone = 400 * np.sin(2 * np.pi * 0.4 * np.arange(6400))
    assert chip.decode(sent(chip, tone, False)).std() == pytest.approx(200, 0.02)


def test_the_inverse_is_an_exact_low_pass_or_band_pass_beside_exact_raw_channels():
    x = np.random.default_rng(1).integers(-512, 512, 640)
    out = recovered(Cht16({"channels": "0-2", "mode": "1:raw", "rows": "2:8-15"}), x)
    band = walsh_matrix()[BAND].astype(float)
    assert np.array_equal(out[:, 0], x.reshape(-1, 8).mean(axis=1).repeat(8))
    assert np.array_equal(out[:, 1], x)
    assert np.array_equal(out[:, 2], (x.reshape(-1, 64) @ band.T @ band / 64).ravel())


def test_the_learned_decoder_beats_the_inverse_and_leaves_raw_channels_exact(model):
    x, settings = resonance(2, seed=1), {"channels": "0,1,15", "mode": "1:raw"}
    learned = recovered(Cht16(settings, model), x)
    inverse = recovered(Cht16(settings | {"recovery": "inverse"}, model), x)
    assert np.array_equal(inverse, recovered(Cht16(settings), x))
    assert np.array_equal(learned[:, 1], x)
    for column in 0, 2:  # channel 15 had no signal to train on
        assert sndr_db(x, learned[:, column]) > sndr_db(x, inverse[:, column]) + 8


def test_each_channel_gets_the_rows_of_its_own_signal_unless_rows_are_set():
    signals = [np.stack([resonance(2), resonance(28, radius=0.99)], axis=1)]
    chip = Cht16({"channels": "3,6"}).changed({"rate_hz": 256})
    chip = Cht16({"channels": "3,6"}, chip.train(signals, [0, 1]))
    assert chip.rows(3) == LOW
    assert {27, 28} <= set(chip.rows(6))
    x = resonance(28, seed=1, radius=0.99)
    assert sndr_db(x, recovered(chip, x)[:, 1]) > 10
    assert Cht16({"channels": 0, "rows": LOW}).train(signals, [1]).settings["rows"] == LOW


def test_band_recovery_gives_the_rows_band_alone():
    def parts(seed):
        return resonance(40, seed, 0.995) // 2, resonance(12, seed + 1, 0.995) // 2

    model = trained(sum(parts(0)), rows=BAND)
    outside, inside = parts(2)
    band, inverse = (
        recovered(Cht16({"channels": 0, "recovery": way}, model), outside + inside)[:, 0]
        for way in ("band", "inverse")
    )
    assert sndr_db(inside, band) > sndr_db(inside, inverse) + 4


def test_a_gap_changes_only_the_windows_beside_it_and_those_stay_good(model):
    chip, x = Cht16({"channels": 0}, model), resonance(2, seed=1)
    whole = recovered(chip, x).reshape(-1, 64)
    gapped = recovered(chip, x, missing=[10, 20, 22]).reshape(-1, 64)
    beside = [9, 11, 19, 21, 23]
    assert set(np.flatnonzero((whole != gapped).any(axis=1))) == {10, 20, 22, *beside}
    assert sndr_db(x.reshape(-1, 64)[beside], gapped[beside]) > 17


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rate_hz": 256}, "made for rate_hz=20000"),
        ({"rows": "8-15"}, "made for rows="),
        ({"mode": "raw"}, "nothing to recover"),
    ],
)
def test_a_model_for_other_settings_is_refused(model, settings, message):
    with pytest.raises(SettingError, match=message):
        Cht16(settings, model)


@pytest.mark.parametrize("name", ["entry_of_channel", "autocovariance"])
def test_a_model_with_impossible_arrays_is_refused(model, name):
    wrong = dataclasses.replace(model, arrays=model.arrays | {name: 9 - 99.0 * model.arrays[name]})
    with pytest.raises(SettingError, match=name):
        recovered(Cht16({"channels": 0}, wrong), resonance(2))
