"""cs16's driver against its emulator and the vectors, with no board between them."""

import itertools
import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from neurorelay import SettingError
from neurorelay.analysis.sensing import learn_matrix
from neurorelay.analysis.wiener import autocovariance
from neurorelay.chips.cs16 import CHIP as Cs16
from neurorelay.chips.model import Conditions
from neurorelay.chips.trained import Trained

VECTORS = json.loads((Path(__file__).parents[2] / "fixtures/cs16-v1.json").read_text())["vectors"]


def set_up(emulator, chip):
    for step in chip.table_steps():
        if step.read:
            assert chip.spi_value(emulator.transfer(chip.spi_read(step.register))) == step.value
        else:
            emulator.transfer(chip.spi_write(step.register, step.value))
    for register, value in chip.register_values().items():
        emulator.transfer(chip.spi_write(register, value))
    return emulator


def playing(chip, counts, ideal=True):
    """An emulator that has `counts`, for one channel or for all 16, on its electrodes."""
    uv = np.broadcast_to(counts.reshape(len(counts), -1) * chip.uv_per_count[0], (len(counts), 16))
    source = SimpleNamespace(read=lambda at, n: uv.take(range(at, at + n), 0, mode="wrap"))
    return set_up(Cs16.emulator(Conditions(lambda *_: source, ideal)), chip)


def captured(bits):
    body = bits[:, 32:]
    return np.packbits(np.pad(body, [(0, 0), (0, -body.shape[1] % 32)]), axis=1)


def sent(chip, counts, ideal=True):
    return captured(playing(chip, counts, ideal).frames(0, len(counts) // chip.samples_per_frame))


def recovered(chip, frames, missing=()):
    present = ~np.isin(np.arange(len(frames)), missing)
    context = chip.context_frames
    out = np.empty((len(frames) * chip.samples_per_frame, len(chip.channels)), np.float32)
    padded = np.pad(frames * present[:, None], [(context, context), (0, 0)])
    chip.recover_uv(padded, np.pad(present, context), out)
    return out / chip.uv_per_count[0]


def sndr_db(chip, counts):
    error = recovered(chip, sent(chip, counts))[:, 0] - counts
    return 20 * np.log10(np.linalg.norm(counts) / np.linalg.norm(error))


def noise_in(*band_hz, seed=0):
    sections = signal.butter(4, band_hz, "bandpass", fs=20_000, output="sos")
    x = signal.sosfilt(sections, np.random.default_rng(seed).standard_normal(16384))
    return np.rint(x * 511 / np.abs(x).max()).astype(np.int16)


def trained(counts, **settings):
    model = Cs16({"channels": "0"} | settings).train([counts[:, None]], [0])
    return Cs16({"channels": "0"}, Trained.from_json(model.to_json()))


@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])
def test_both_ends_agree_with_the_vectors(vector):
    chip = Cs16(vector["settings"])
    assert chip.register_values() == vector["registers"]
    assert chip.capture.bit_rate_hz == vector["bit_rate_hz"]
    if steps := chip.table_steps():
        assert [step.value for step in steps[1:5]] == vector["first_matrix_words"]
        assert steps[-1].value == vector["matrix_check"]

    wire = np.frombuffer(bytes.fromhex(vector["frame"]), np.uint8)
    frames = wire[None, 4:]
    values = chip.measurements(frames)[0] if steps or any(chip.recovered) else chip.decode(frames).T
    assert values.tolist() == vector["values"]
    assert [each.tolist() for each in chip.check_frames(frames)] == [[True], [vector["counter"]]]

    n = np.arange(chip.samples_per_frame)[:, None]
    emulator = playing(chip, (37 * n**2 + 11 * n + 101 * np.arange(16)) % 1024 - 512)
    emulator.values["frame_count"] = vector["counter"]
    assert np.array_equal(emulator.frames(1, 1)[0], np.unpackbits(wire)[: vector["frame_bits"]])


@pytest.mark.parametrize("entries", ["loaded", "generated"])
@pytest.mark.parametrize("matrix", ["simple", "high-resolution"])
@pytest.mark.parametrize("ratio", [2, 4, 8, 16])
def test_measurements_are_exact_up_to_full_scale(ratio, matrix, entries):
    chip = Cs16({"channels": "0", "ratio": ratio, "matrix": matrix, "entries": entries})
    extremes = np.where(np.vstack([chip.matrix, -chip.matrix]) > 0, 511, -512)
    measured = chip.measurements(sent(chip, extremes.ravel()))[:, 0]
    assert np.array_equal(measured, extremes @ chip.matrix.T)
    assert np.abs(chip.matrix).max() == (1 if matrix == "simple" else 7)


def test_any_wrong_bit_before_the_fill_fails_the_check():
    chip = Cs16({"channels": "0"})
    flips = np.packbits(np.eye(384, 8 * chip.capture.frame_bytes, dtype=np.uint8), axis=1)
    frame = sent(chip, noise_in(10, 500))[5]
    assert not chip.check_frames(frame ^ flips).intact.any()
    assert not chip.check_frames(np.array([frame * 0, frame | 0xFF])).intact.any()


def test_steady_data_cannot_repeat_the_preamble():
    chip = Cs16({"channels": "0", "ratio": 1})
    counts = np.zeros(64, int)
    counts[:4] = [(0xFE6B2840 << 8 >> shift & 1023 ^ 512) - 512 for shift in (30, 20, 10, 0)]
    bits = "".join(map(str, playing(chip, counts).frames(0, 200).ravel()))
    assert bits.count(f"{0xFE6B2840:b}") == 200 + 1  # the first frame's key is 0


def test_every_setting_has_an_exact_rate_or_names_three_that_fit():
    refused = 0
    for rate_hz, ratio, count in itertools.product(
        Cs16.setting_table["rate_hz"].options, [1, 2, 4, 8, 16], [1, 4, 5, 9, 16]
    ):
        settings = {"rate_hz": rate_hz, "ratio": ratio, "channels": range(count)}
        try:
            chip = Cs16(settings)
        except SettingError as error:
            refused += 1
            for remedy in str(error).split("like ")[1].split(", or "):
                Cs16(settings | dict([remedy.split("=")]))
            continue
        assert chip.rate_hz == rate_hz
        assert chip.capture.frame_bits <= chip.capture.bit_rate_hz <= 847_500
    assert refused == 11


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ratio": 1}, "3,230 kb/s .* at most 4 channels"),
        ({"ratio": 3}, "one of 1, 2, 4, 8, 16"),
        ({"rate_hz": 1000, "lowpass_hz": 500}, "use 300 or less"),
        ({"rate_hz": 1000, "highpass_hz": 300}, "no band"),
    ],
)
def test_bad_settings_are_explained(settings, words):
    with pytest.raises(SettingError, match=words):
        Cs16(settings)


def test_defaults_follow_other_settings_and_registers_lead_back_to_them():
    chip = Cs16().changed({"rate_hz": 2000, "recovery": "omp", "gain": 8, "channels": "3,9"})
    assert [chip.settings[key] for key in ("lowpass_hz", "matrix")] == [750, "simple"]
    again = {"recovery": "omp"}
    for register, value in chip.register_values().items():
        again |= chip.settings_from(register, value)
    assert Cs16(again).settings == chip.settings


def test_without_power_it_forgets_its_matrix_and_its_count():
    chip, counts = Cs16({"channels": "0"}), noise_in(10, 500)
    emulator = playing(chip, counts)
    before = chip.measurements(captured(emulator.frames(0, 9)))
    emulator.set_power(False)
    emulator.set_power(True)
    assert emulator.output is None
    for register, value in chip.register_values().items():
        emulator.transfer(chip.spi_write(register, value))
    frames = captured(emulator.frames(7, 1))
    assert (chip.check_frames(frames).counters[0], chip.measurements(frames).any()) == (0, False)
    assert np.array_equal(
        chip.measurements(captured(set_up(emulator, chip).frames(8, 1))), before[8:]
    )


def test_the_front_end_has_its_noise_and_its_corners():
    settings = {"channels": "0", "ratio": 1, "gain": 8}

    def rms_uv(counts, **more):
        chip = Cs16(settings | more)
        return chip.decode(sent(chip, counts, ideal=False))[2000:].std() * chip.uv_per_count[0]

    assert rms_uv(np.zeros(8192)) == pytest.approx(2.85, rel=0.05)
    tone = 400 * np.sin(2 * np.pi * 300 / 20_000 * np.arange(8192))
    for corner in "highpass_hz", "lowpass_hz":
        assert rms_uv(tone, **{corner: 300}) / rms_uv(tone) == pytest.approx(0.707, rel=0.02)


@pytest.mark.parametrize(
    ("band_hz", "settings"),
    [
        ((5, 600), {}),
        ((5, 600), {"matrix": "simple"}),
        ((400, 1800), {"ratio": 4, "highpass_hz": 300}),
    ],
)
def test_with_no_model_fields_and_spikes_come_back(band_hz, settings):
    assert sndr_db(Cs16({"channels": "0"} | settings), noise_in(*band_hz)) > 17


def test_a_model_finds_a_band_that_the_default_misses():
    learning, unseen = noise_in(3000, 3600), noise_in(3000, 3600, seed=1)
    assert sndr_db(Cs16({"channels": "0"}), unseen) < 1
    assert sndr_db(trained(learning), unseen) > 25
    assert 5 < sndr_db(trained(learning, recovery="omp"), unseen) < 25
    assert sndr_db(Cs16({"channels": "0", "recovery": "omp"}), noise_in(5, 300)) > 5


def test_each_channel_has_its_own_spectrum():
    both = np.column_stack([noise_in(100, 400), noise_in(5000, 5300)])
    settings = {"channels": "2,4,7", "entries": "generated"}
    model = Cs16(settings).train([both[:5000], both[5000:5003], both[5003:]], [0, None, 1])
    for own, counts in zip((2, 7), both.T, strict=True):
        untrained_db = sndr_db(Cs16({"channels": 4}, model), counts)
        assert sndr_db(Cs16({"channels": own}, model), counts) > untrained_db + 3 > 13


def test_a_gap_changes_only_the_windows_beside_it_and_those_little():
    chip, counts = Cs16({"channels": "0"}), noise_in(5, 600) // 2 + 200
    frames = sent(chip, counts)
    whole, broken = (recovered(chip, frames, gaps).reshape(-1, 128) for gaps in ([], [20, 22]))
    assert np.flatnonzero((whole != broken).any(axis=1)).tolist() == [19, 20, 21, 22, 23]
    assert (broken - counts.reshape(-1, 128))[[19, 21, 23]].std() < 0.2 * counts.std()


def test_a_model_that_does_not_fit_is_refused():
    model = trained(noise_in(5, 600), matrix="simple").trained
    with pytest.raises(SettingError, match="made for ratio=8, not ratio=16"):
        Cs16({"ratio": 16}, model)
    with pytest.raises(SettingError, match="from -1 to 1"):
        Cs16({}, replace(model, arrays=model.arrays | {"matrix": 2 * model.arrays["matrix"]}))
    with pytest.raises(SettingError, match="ratio=1 sends samples as they are"):
        trained(noise_in(5, 600), ratio=1)


@pytest.mark.parametrize("levels", [1, 7])
def test_rows_learned_on_a_high_band_sum_to_zero(levels):
    high, low = (
        learn_matrix(autocovariance([noise_in(*hz)], 192), 16, 64, levels)
        for hz in [(1000, 4000), (5, 3000)]
    )
    assert not high.sum(axis=1).any()
    assert (np.abs(high).max(), np.linalg.matrix_rank(high)) == (levels, 16)
    assert low.sum(axis=1).any()


@pytest.mark.parametrize("ratio", [2, 4])
def test_an_offset_does_not_spoil_a_model_of_a_band(ratio):
    chip, counts = trained(noise_in(300, 6000), ratio=ratio), noise_in(300, 6000, seed=1) // 2
    errors = [np.std(recovered(chip, sent(chip, counts + dc))[:, 0] - counts) for dc in (0, 50)]
    assert errors[1] < 1.05 * errors[0]
