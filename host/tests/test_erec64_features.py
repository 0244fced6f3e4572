"""erec64's feature units, at the emulated chip's SPI port."""

import json

import numpy as np
import pytest

from neurorelay import SettingError
from neurorelay.analysis import band_power, pac, plv
from neurorelay.chips import chip_type
from neurorelay.chips.base import RegisterPort
from neurorelay.chips.erec64 import emulator
from neurorelay.chips.erec64._feature_core import Setup, measure
from neurorelay.chips.erec64.registers import BANDS_HZ
from neurorelay.chips.model import Conditions

RATE_HZ = 1562.5


class Wired:
    """The driver's units on an ideal chip that plays these counts on these channels."""

    def __init__(self, counts, **settings):
        self.counts, self.frame = counts, 0
        self.chip = chip_type("erec64")(settings)
        self.model = self.chip.emulator(Conditions(lambda *_: self, ideal=True))
        for name, value in self.chip.register_values().items():
            self.write(name, value)
        port = RegisterPort(self.registers, self.write, lambda: self.chip.channels)
        self.units = self.chip.feature_units(port)

    def read(self, first, count):
        uv = np.zeros((count, 64), np.float32)
        for channel, counts in self.counts.items():
            uv[:, channel] = counts.take(range(first, first + count), mode="wrap")
        return uv * self.chip.uv_per_count[0]

    def write(self, name, value):
        self.model.transfer(self.chip.spi_write(name, value))

    def registers(self, names):
        return [self.chip.spi_value(self.model.transfer(self.chip.spi_read(n))) for n in names]

    def run(self, *counts):
        for count in counts:
            self.model.frames(self.frame, count)
            self.frame += count


def tone(hertz, amplitude=200):
    return np.rint(amplitude * np.sin(2 * np.pi * hertz * np.arange(8192) / RATE_HZ))


@pytest.mark.parametrize("unit", [0, 1])
def test_the_vectors_however_the_frames_are_cut(fixtures, unit):
    document = json.loads((fixtures / "erec64-features-v1.json").read_text())
    counts = {int(channel): np.array(each) for channel, each in document["counts"].items()}
    for vector in document["vectors"]:
        wired = Wired(counts)
        wired.write(f"feature_{unit}", int(vector["setup"], 16))
        wired.write("feature_select", 1 << unit)
        wired.run(*([1100] if unit else [1, 510, 2, 511]))
        results = wired.registers([f"result_{unit}", f"result_{1 - unit}"])
        assert results == [int(vector["result"], 16), 0], vector["about"]


def test_every_tap_is_three_shifts_and_every_band_reads_its_own_tone():
    for code, (low, high) in enumerate(BANDS_HZ):
        setup = Setup(1, 7, 0, 0, code, code)
        taps = np.abs(setup.wavelets[0].taps)
        assert np.bitwise_count(taps ^ 3 * taps).max() <= 3  # the digits of its signed binary form
        x = np.rint(50 + 200 * np.sin(np.pi * (low + high) * np.arange(16384) / RATE_HZ))
        assert measure(setup, x[:, None].astype(int)) / 1024 == pytest.approx(20_000, rel=0.08)


def test_values_follow_the_exact_ones_on_hippocampal_lfp(shared_recordings):
    x = np.load(shared_recordings / "lfp" / "hc2.npy").ravel()[:52_000].astype(float)
    x = np.interp(np.arange(0, len(x), 1000 / RATE_HZ), np.arange(len(x)), x)
    x = np.rint(x * 500 / np.abs(x).max())
    y = (np.roll(x, 20) + x[::-1]) // 2
    theta, gamma, pairs = (6, 10), (60, 100), []
    for start in range(0, len(x) - 4096, 4096):
        a, b = x[start : start + 4096], y[start : start + 4096]
        counts = np.column_stack([a, b]).astype(int)
        exact = band_power(a, RATE_HZ, theta), plv(a, b, RATE_HZ, theta)
        exact += (pac(a, RATE_HZ, theta, gamma, method="mvl"),)
        pairs.append([exact, [measure(Setup(k, 4, 0, 1, 2, 11), counts) / 1024 for k in (1, 2, 3)]])
    for exact, chips in np.transpose(pairs):
        assert np.corrcoef(exact, chips)[0, 1] >= 0.95
        assert chips.mean() == pytest.approx(exact.mean(), rel=0.1)


def test_a_result_is_of_a_whole_window_under_the_present_setting():
    wired = Wired({5: tone(80)}, gain=4)
    unit = wired.units[1]
    wired.run(100)
    unit.band_power(5, (60, 100), window_samples=512)
    wired.run(500)
    assert unit.read() is None
    wired.run(5000)
    assert unit.read() == (pytest.approx((200 * 3.125 / 4) ** 2 / 2, rel=0.03), 4608, 5120)
    wired.units[0].plv(5, 6, (60, 100))
    assert unit.read()
    unit.band_power(6, (60, 100), window_samples=512)
    assert unit.read() is None
    wired.run(1024)
    assert unit.read() == (0, 5632, 6144)
    wired.model.set_power(False)
    wired.model.set_power(True)
    assert unit.read() is None


def test_a_window_that_ends_during_a_read_is_neither_torn_nor_misplaced():
    wired = Wired({0: tone(80)})
    wired.units[0].plv(0, 0, (60, 100), window_samples=256)
    wired.run(511)
    sent, received = wired.chip.spi_read("frame_count"), []
    for count in range(1, 5):
        received.append(wired.model.reply(sent[:count]))
        wired.run(*[1] * (count == 3))
    assert int.from_bytes(received) == 511
    wired.model.values["frame_count"] = 768
    assert wired.units[0].read() == (1, 256, 512)


def test_a_unit_that_is_off_or_set_to_nonsense_computes_nothing(monkeypatch):
    monkeypatch.setattr(emulator._Unit, "feed", lambda *_: pytest.fail("it ran"))
    wired = Wired({0: tone(80)})
    wired.units[0].band_power(0, (60, 100), window_samples=512)
    wired.units[0].off()
    wired.write("feature_1", 1)  # 1-4 Hz in 256 frames
    wired.write("feature_select", 2)
    wired.run(1024)
    assert [unit.read() for unit in wired.units] == [None, None]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda unit: unit.band_power(9, (4, 8)), "channel 9 is not recorded"),
        (lambda unit: unit.band_power(0, (5, 9)), r"choose from \(1, 4\)"),
        (lambda unit: unit.band_power(0, (1, 4)), "window_samples=16384"),
        (lambda unit: unit.plv(0, 1, (4, 8), window_samples=1000), "choose from 256"),
        (lambda unit: unit.pac(0, (13, 30), (60, 100)), "60 Hz wide"),
    ],
)
def test_what_a_unit_cannot_measure_is_refused(call, message):
    wired = Wired({}, channels="0-3")
    with pytest.raises(SettingError, match=message):
        call(wired.units[0])
    assert wired.registers(["feature_0", "feature_select"]) == [0, 0]
