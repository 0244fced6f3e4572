"""The RHD2132 and RHD2216, driver against emulator with no board between them."""

import json

import numpy as np
import pytest

from neurorelay import SettingError
from neurorelay._wire.decode import decode
from neurorelay._wire.export import export
from neurorelay.chips import chip_type
from neurorelay.chips._polled import Timing
from neurorelay.chips.base import SpiStep
from neurorelay.chips.model import Conditions
from neurorelay.emulator.options import Options

CHIPS = ["rhd2132", "rhd2216"]
Rhd2132 = chip_type("rhd2132")
CALIBRATION = [0x5500] + [0xFF00] * 9
SWAPPED = {"mosi": "miso", "miso": "mosi"}
IN_TIME = Timing(96, 96, 96, 96, 96, 800)


class Rows:
    def __init__(self, uv):
        self.uv = np.asarray(uv, np.float32)

    def read(self, start, count):
        return self.uv[np.arange(start, start + count) % len(self.uv)]


class Wired:
    def __init__(self, chip, uv=None, ideal=True):
        uv = np.zeros((1, chip.amplifiers)) if uv is None else uv
        self.chip, self.rejections = chip, []
        self.model = chip.emulator(Conditions(lambda *_: Rows(uv), ideal))
        self.port = self.model.polled
        self.port.on_rejection = self.rejections.append

    def send(self, words):
        return [int.from_bytes(self.model.transfer(word.to_bytes(2))) for word in words]

    def writes(self):
        steps = [SpiStep(*item) for item in self.chip.register_values().items()]
        return [int.from_bytes(each.send) for s in steps for each in self.chip.spi_transfers(s)]

    def set_up(self):
        self.send(self.writes() + CALIBRATION)
        return self

    def uv(self, count):
        self.port.poll(self.chip.capture)
        frames = np.packbits(self.model.frames(0, count)[:, 32:], axis=1)
        return self.chip.decode(frames) * 0.195


def words(text):
    return [int(word, 16) for word in text.split()]


@pytest.mark.parametrize("name", CHIPS)
def test_the_vectors(fixtures, name):
    vectors = json.loads((fixtures / "intan-v1.json").read_text())
    chip, rounds = chip_type(name)(vectors["settings"]), vectors["rounds"]
    uv = np.zeros((2, chip.amplifiers))
    uv[:, chip.channels] = [each["uv"] for each in rounds]
    wired = Wired(chip, uv)
    asked = chip.spi_transfers(SpiStep("id", chip.identity, read=True))
    assert [int.from_bytes(each.send) for each in asked] == words(vectors["identify"]["sent"])
    assert [int.from_bytes(each.expect) for each in asked[2:]] == words(vectors["identify"][name])
    assert wired.send(words(vectors["identify"]["sent"]))[2:] == words(vectors["identify"][name])
    ram = wired.set_up().send([0xC000 | address << 8 for address in range(20)])[2:]
    assert ram == words(vectors["registers"]["from_address_0"])
    assert list(chip.capture.commands) == words(vectors["commands"])

    answers = []
    for number, command in enumerate(chip.capture.commands * 3):  # the first round is no frame
        wired.port.now_s = number * 10e-6
        answers += wired.send([command])
    assert answers[5:] == words(" ".join(each["miso"] for each in rounds))
    wired.port.poll(chip.capture)
    assert np.packbits(wired.model.frames(0, 2)).view(">u2").tolist() == answers[5:]
    stored = np.array([list(bytes.fromhex(each["stored"])) for each in rounds], np.uint8)
    assert chip.decode(stored).tolist() == [each["counts"] for each in rounds]
    assert wired.rejections == []


@pytest.mark.parametrize(
    ("sequence", "reason"),
    [
        (lambda writes: writes, "CONVERT came before"),
        (lambda writes: writes[:-1] + CALIBRATION, "CONVERT came before"),
        (lambda writes: CALIBRATION[:1] + writes, "CALIBRATE came before"),
        (lambda writes: writes + CALIBRATION[:-1], "nine of them"),
        (lambda writes: [*writes, *CALIBRATION, 0x6A00], "CONVERT came before"),
        (lambda writes: [*writes, *CALIBRATION, 0x2800], "no amplifier"),
    ],
)
def test_a_wrong_sequence_is_rejected(sequence, reason):
    wired = Wired(Rhd2132({"channels": 3}))
    wired.send(sequence(wired.writes()))
    assert wired.send([0x0300, 0xC500, 0xC700, 0x0300])[2:] == [0, 0]  # no sample, no preamble
    assert reason in wired.rejections[0]


@pytest.mark.parametrize(
    ("bits", "apart_s", "timing", "reason"),
    [
        (16, 950.1e-9, Timing(20.8, 20.8, 20.8, 20.8, 10.4, 154), None),
        (15, 4e-6, IN_TIME, "15 clock cycles"),
        (16, 900e-9, IN_TIME, "950 ns"),
        (16, 4e-6, IN_TIME._replace(deselected_ns=152), "deselected_ns"),
        *((16, 4e-6, IN_TIME._replace(**{name: 8}), name) for name in Timing._fields),
    ],
)
def test_wrong_timing_is_rejected(bits, apart_s, timing, reason):
    wired = Wired(Rhd2132()).set_up()
    for wired.port.now_s, step in ((0.0, (16, IN_TIME)), (apart_s, (bits, timing))):
        wired.port.receive(0xE800, *step)
    assert wired.port.coming() == [ord("I"), 0 if reason else ord("I")]
    assert [reason in each for each in wired.rejections] == [True] * bool(reason)


def test_calibration_must_wait_for_the_references():
    for wait_s, count in (90e-6, 1), (110e-6, 0):
        wired = Wired(Rhd2132())
        wired.port.now_s = 0.0
        wired.send(wired.writes())
        wired.port.now_s = wait_s
        wired.send(CALIBRATION)
        assert ["100 µs" in each for each in wired.rejections] == [True] * count


@pytest.mark.parametrize(
    ("settings", "hz"),
    [
        ({"lowpass_hz": 700}, 700),
        ({"highpass_hz": 100}, 100),
        ({"offset_removal_hz": 50}, 5000 * np.log(16 / 15) / 2 / np.pi),
    ],
)
def test_each_corner_is_3_db_down(settings, hz):
    sine = 1000 * np.sin(2 * np.pi * hz * np.arange(3000) / 5000)
    chip = Rhd2132({"channels": "0-1", "offset_removal_hz": "off"} | settings)
    uv = Wired(chip, np.tile(sine[:, None], 32), ideal=False).set_up().uv(3000)[1000:]
    assert uv.std(axis=0) / sine.std() == pytest.approx(0.5**0.5, rel=0.05)


def test_offset_removal_removes_the_amplifiers_offsets():
    kept, removed = (
        Wired(Rhd2132({"offset_removal_hz": hz}), ideal=False).set_up().uv(1000)
        for hz in ("off", 10)
    )
    assert np.abs(kept.mean(axis=0)).max() > 50
    assert np.abs(removed.mean(axis=0)).max() < 0.5
    assert removed.std() == pytest.approx(2.4, rel=0.1)


def test_a_register_written_directly_changes_the_settings_or_is_refused():
    chip = Rhd2132()
    assert chip.settings_from("lowpass", 0x1100_1000) == {"lowpass_hz": 10_000}
    assert chip.settings_from("highpass", 0x107C) == {"highpass_hz": 0.1}
    assert chip.settings_from("power", 0x8000_0002) == {"channels": [1, 31]}
    for name, value in ("format", 0xC0), ("test", 0), ("adc", 256), ("highpass", 0x7F7F):
        with pytest.raises(SettingError):
            chip.settings_from(name, value)
    for key, value in ("lowpass_hz", 99), ("highpass_hz", "nan"), ("offset_removal_hz", "on"):
        with pytest.raises(SettingError, match=f"cannot take {key}"):
            Rhd2132({key: value})


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"rate_hz": 1000, "highpass_hz": 300}, "not below the low-pass at 300 Hz"),
        ({"lowpass_hz": 100, "highpass_hz": 250}, "not below the low-pass at 100 Hz"),
        ({"rate_hz": 1000, "offset_removal_hz": 300}, "out of reach.*use 110,"),
        ({"rate_hz": 30_000, "offset_removal_hz": 0.01}, "out of reach.*use 0.146,"),
    ],
)
def test_a_band_that_the_chip_would_not_give_is_refused(settings, told):
    with pytest.raises(SettingError, match=told):
        Rhd2132(settings)


def test_a_capture_of_the_pins_gives_settings_samples_and_gaps(tmp_path):
    settings = {"channels": "2,7,9", "rate_hz": 30_000, "highpass_hz": 300, "lowpass_hz": 5000}
    chip = chip_type("rhd2216")(settings | {"offset_removal_hz": "off"})
    counts = np.random.default_rng(1).integers(-32768, 32768, (30, 16))
    np.save(tmp_path / "signal.npy", counts * 0.195)
    faults = ("slip@0.12ms", "silent@0.42ms,for=0.2ms")
    options = Options(chip.name, str(tmp_path / "signal.npy"), 30_000, 1, True, faults=faults)
    export(tmp_path / "pins.vcd", chip, 1e-3, options)
    recording = decode(tmp_path / "pins.vcd", tmp_path / "run", chip.name)
    assert recording.settings == chip.settings
    gaps = [(gap.start, gap.stop, gap.cause) for gap in recording.gaps]
    assert gaps == [(3, 5, "slip"), (12, 19, "silent")]
    counts[3:5] = counts[12:19] = 0
    assert np.array_equal(recording.read_counts(), counts[:, chip.channels])
    with pytest.raises(SettingError, match="other settings"):
        decode(tmp_path / "pins.vcd", tmp_path / "other", chip.name, {"highpass_hz": 1})
    with pytest.raises(SettingError, match="no steady polling"):
        decode(tmp_path / "pins.vcd", tmp_path / "other", chip.name, names=SWAPPED)
