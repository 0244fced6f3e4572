import json

import numpy as np
import pytest

from neurorelay.chips import chip_type
from neurorelay.chips.model import Conditions

Erec64 = chip_type("erec64")
RATE_HZ = 1562.5


class Samples:
    def __init__(self, uv):
        self.uv = np.asarray(uv, np.float32)

    def read(self, start, count):
        return np.broadcast_to(self.uv[start : start + count], (count, 64))


def emulated(uv, ideal=False, **settings):
    """The driver, and an emulator that it has set up over SPI."""
    chip = Erec64(settings)
    model = chip.emulator(Conditions(lambda *_: Samples(uv), ideal))
    for name, value in chip.register_values().items():
        model.transfer(chip.spi_write(name, value))
    return chip, model


def recorded_uv(uv, ideal=False, **settings):
    chip, model = emulated(uv, ideal, **settings)
    return chip.decode(np.packbits(model.frames(0, len(uv)), axis=1)) * chip.uv_per_count


@pytest.fixture
def vectors(fixtures):
    return json.loads((fixtures / "erec64-v1.json").read_text())


def test_decoder_and_emulator_each_match_the_vectors(vectors):
    counts = np.array([frame["counts"] for frame in vectors["frames"]])
    frames = np.array([list(bytes.fromhex(frame["hex"])) for frame in vectors["frames"]], np.uint8)
    chip, model = emulated(counts * 3.125, ideal=True)
    assert np.array_equal(chip.decode(frames), counts)
    assert np.array_equal(np.packbits(model.frames(0, len(counts)), axis=1), frames)


def test_the_register_port_matches_the_vectors(vectors):
    model = Erec64.emulator(Conditions(lambda *_: None))
    assert model.output is None
    for step in vectors["spi"]:
        assert model.transfer(bytes.fromhex(step["send"])).hex() == step["receive"], step["about"]
    assert Erec64({"gain": 4, "highpass_hz": 0.5}).register_values()["control"] == 0x63
    assert len(Erec64.registers) == 10


def test_ideal_keeps_gain_clipping_and_quantisation():
    uv = recorded_uv([[0.7], [0.8], [-100.1], [5000], [-5000]], ideal=True, gain=2)
    assert uv[:, 5].tolist() == [0, 1.5625, -100, 511 * 1.5625, -800]


@pytest.mark.parametrize(("chopping", "published_uv"), [(True, 3.8), (False, 27.1)])
def test_noise_is_as_published(chopping, published_uv):
    noise_uv = recorded_uv(np.zeros((20_000, 1)), gain=8, chopping=chopping).std(axis=0)
    assert noise_uv.mean() == pytest.approx(published_uv, rel=0.03)


@pytest.mark.parametrize(("hz", "gain"), [(1, 0.707), (50, 1.0), (500, 0.707)])
def test_the_band_is_as_published(hz, gain):
    tone = 1000 * np.sin(2 * np.pi * hz * np.arange(12_500) / RATE_HZ)[:, None]
    gains = recorded_uv(tone)[3125:].std(axis=0) / tone.std()
    assert gains.mean() == pytest.approx(gain, rel=0.01)
    assert 0.002 < gains.std() / gains.mean() < 0.01


def test_an_electrodes_offset_is_rejected_from_the_first_sample():
    assert np.abs(recorded_uv(np.full((200, 1), 100_000))).max() < 25


def test_samples_do_not_depend_on_how_time_is_cut():
    _, model = emulated(np.zeros((300, 1)), chopping=False)
    whole = model.frames(0, 300)
    assert np.array_equal(np.vstack([model.frames(0, 1), model.frames(1, 299)]), whole)
