"""bbci64 alone: its vectors, its settings, and its emulator driven through its registers."""

import json
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from neurorelay import SettingError
from neurorelay.chips._pulses import PulseFlags
from neurorelay.chips.bbci64 import CHIP, _frames
from neurorelay.chips.bbci64._chain import CancellerSetup, Chain
from neurorelay.chips.model import Conditions
from neurorelay.emulator.options import Options

VECTORS = json.loads((Path(__file__).parents[2] / "fixtures" / "bbci64-v1.json").read_text())
UV = 250_000 / 1023 / 64
RESISTOR = {"resistance_ohm": 5000, "capacitance_nf": 1e9}


class Chip:
    """The emulated chip and its driver, with no board between them."""

    def __init__(self, signal_uv=(0,), tissue=(), ideal=True, **settings):
        def source(rate_hz, channels):
            def read(start, count):
                rows = np.take(signal_uv, np.arange(start, start + count), mode="wrap")
                return np.tile(rows.astype("f4")[:, None], channels)

            return SimpleNamespace(read=read)

        self.driver, self.made = CHIP({"channels": 0} | settings), 0
        self.model = CHIP.emulator(Conditions(source, ideal, tissue=dict(tissue)))
        for name, value in self.driver.register_values().items():
            self.model.transfer(self.driver.spi_write(name, value))
        self.model.stimulators.enable(0, 1e9)

    def start(self, pulses, current_ua=1000, phase_us=2000, period_us=25_000, stimulator=0):
        code = current_ua // 10 << 24
        words = {0: phase_us * 0x10001, 1: 200, 2: period_us, 3: pulses << 12, 4: code, 8: code}
        for at, word in words.items():
            self.model.stimulators.write(0x50 + 12 * stimulator + at, word)
        self.model.stimulators.write(0x42, 1 << stimulator)

    def frames(self, count):
        self.made += count
        return np.packbits(self.model.frames(self.made - count, count), axis=1)

    def uv(self, count):
        return self.driver.decode(self.frames(count)) * UV


@pytest.mark.parametrize("vector", VECTORS["frames"], ids=lambda vector: vector["about"])
def test_frames_are_as_worked_out(vector):
    chip, sent = CHIP(vector["settings"]), bytes.fromhex(vector["frame"])
    capture = chip.capture
    assert (capture.frame_bits, capture.bit_rate_hz) == (
        vector["frame_bits"],
        vector["bit_rate_hz"],
    )
    frames = np.frombuffer(sent.ljust(capture.frame_bytes, b"\0"), np.uint8)[None]
    masks = [sum(1 << number for number in vector[key]) for key in ("began", "limited")]
    flags = PulseFlags(*np.uint8(masks)[:, None], np.uint32([vector["pulse_count"]]))
    assert chip.decode(frames).tolist() == [vector["counts"]]
    assert np.array_equal(chip.pulse_flags(frames), flags)
    bits = _frames.encode(np.int32([vector["dac"]]), np.int32([vector["adc"]]), flags)
    assert np.packbits(bits).tobytes() == sent
    one_bit_wrong = frames ^ np.packbits(np.eye(frames.size * 8, dtype=np.uint8), axis=1)
    assert chip.check_frames(frames).intact.all()
    assert not chip.check_frames(one_bit_wrong).intact.any()


@pytest.mark.parametrize("vector", VECTORS["chains"], ids=lambda vector: vector["about"])
def test_the_loops_are_as_worked_out(vector):
    chain = Chain(CancellerSetup((0,), vector["taps"], vector["shift"]))
    began = np.isin(np.arange(len(vector["input"])), vector["pulses"]).astype(np.uint8)
    dac, adc = chain.convert(np.int32(vector["input"])[:, None], began)
    assert (dac[:, 0].tolist(), adc[:, 0].tolist()) == (vector["dac"], vector["adc"])
    assert chain.cancellers[0].tables[0].taps[:2] == vector["table"]


@pytest.mark.parametrize("vector", VECTORS["registers"])
def test_registers_are_as_worked_out_and_give_their_settings_back(vector):
    chip, values = CHIP(vector["settings"]), {k: int(v, 16) for k, v in vector["values"].items()}
    assert chip.register_values() == values
    other = CHIP({"channels": "0,32", "canceller_taps": 9})
    for name, value in values.items():
        other = other.changed(other.settings_from(name, value))
    assert other.settings == chip.settings


def test_the_fast_rate_has_fewer_channels_and_the_canceller_four():
    assert CHIP().changed({"rate_hz": 16_000}).channels == list(range(8))
    assert CHIP({"channels": "9-20"}).settings["canceller_channels"] == [9, 10, 11, 12]
    with pytest.raises(SettingError, match="8 channels, not 9"):
        CHIP({"rate_hz": 16_000, "channels": "0-8"})
    with pytest.raises(SettingError, match="4 channels, not 5"):
        CHIP({"canceller_channels": "0-4"})


@pytest.mark.parametrize(
    ("chip", "tissue", "message"),
    [
        ("bbci64", {"couplin": 1}, "did you mean 'coupling'"),
        ("bbci64", {"coupling": "64:0.1"}, "written like"),
        ("bbci64", {"coupling_1": "nan"}, "from -1 to 1"),
        ("bbci64", {"resistance_ohm": 0}, "from 1 to"),
        ("erec64", {"coupling": 0.1}, "no stimulators"),
    ],
)
def test_a_wrong_tissue_is_refused(chip, tissue, message):
    with pytest.raises(SettingError, match=message):
        Options(chip, tissue=tissue)


def test_slow_signals_are_exact_over_the_whole_range_and_a_jump_saturates():
    counts = np.rint(32_000 * np.sin(np.arange(4000) / 600))
    assert np.array_equal(Chip(counts * UV).uv(4000)[:, 0], counts * UV)
    jump_uv = Chip([0] * 3 + [50_000] * 40).uv(43)[:, 0]
    assert np.diff(jump_uv).max() == pytest.approx(1955, abs=1)
    assert jump_uv[-1] == pytest.approx(50_000, abs=UV / 2)


def test_the_noise_is_the_papers():
    assert Chip(ideal=False, channels="0-7").uv(4000).std(axis=0).mean() == pytest.approx(2.9, 0.03)


def test_an_artifact_follows_from_current_load_and_coupling():
    tissue = {"resistance_ohm": 2000, "capacitance_nf": 1000, "coupling_2": "0:2e-4/1:-1e-4"}
    chip = Chip(tissue=tissue, channels="0-2", canceller=False)
    chip.frames(5)
    chip.start(1, current_ua=200, stimulator=2)
    # 0.4 V on the resistance, and 0.1 V more on the capacitance in each sample.
    load_v = [-0.45, -0.55, -0.65, -0.75, 0.05, 0.15, 0.25, 0.35, 0, 0]
    assert chip.uv(10) == pytest.approx(np.outer(load_v, [200, -100, 0]), abs=UV / 2)


def test_only_the_chosen_channels_and_taps_are_cancelled():
    tissue = RESISTOR | {"coupling": 0.004}
    chip = Chip(tissue=tissue, channels="3-4", canceller_channels=4, canceller_taps=6)
    chip.frames(1)
    chip.start(40)
    last_uv = np.abs(chip.uv(2000)[-50:])
    assert last_uv[:6, 1].max() < 123
    assert min(last_uv[0, 0], last_uv[6, 1]) > 1900


def test_settled_taps_ignore_the_signal_and_learn_a_new_current():
    signal_uv = np.rint(30 * np.sin(np.arange(9000) / 3.1)) * UV
    chip = Chip(signal_uv, RESISTOR | {"coupling": 0.004})
    chip.frames(1)
    for current_ua in 1000, 400:
        chip.start(79, current_ua)
        first = chip.made
        left_uv = (chip.uv(4000)[:, 0] - signal_uv[first : chip.made]).reshape(-1, 50)[50:79]
        assert np.ptp(left_uv, axis=0).max() < 1e-6
        assert np.abs(left_uv).max() < 400


def test_four_stimulators_at_once_converge():
    chip = Chip(tissue=RESISTOR | {"coupling": 0.0051})
    chip.frames(1)
    for stimulator in range(4):
        chip.start(100, stimulator=stimulator)
    assert np.abs(chip.uv(5000)[-500:]).max() < 123


def test_frames_flag_each_pulse_and_the_samples_out_of_compliance():
    chip = Chip(tissue={"resistance_ohm": 5000, "capacitance_nf": 280})
    chip.frames(3)
    chip.start(2, stimulator=1)  # 5 V, and 1.8 V more in each sample: over 11 V in the fourth
    chip.start(3, current_ua=100, stimulator=3)
    flags = chip.driver.pulse_flags(chip.frames(200))
    assert {at: flags.began[at] for at in np.flatnonzero(flags.began)} == {0: 10, 50: 10, 100: 8}
    assert {at: flags.limited[at] for at in np.flatnonzero(flags.limited)} == {3: 2, 53: 2}
    assert flags.total.tolist() == [2] * 50 + [4] * 50 + [5] * 100


def test_frames_are_the_same_however_they_are_cut():
    signal_uv = np.random.default_rng(1).normal(0, 90, 700)
    streams = []
    for cuts in [0, 700], [0, 1, 2, 9, 50, 53, 82, 99, 340, 341, 700]:
        chip = Chip(signal_uv, {"evoked_uv": 50}, ideal=False, channels="2-5")
        chip.frames(1)
        chip.start(9)
        chip.start(20, current_ua=200, period_us=11_000, stimulator=1)
        streams.append(np.vstack([chip.frames(stop - start) for start, stop in pairwise(cuts)]))
    assert np.array_equal(*streams)
