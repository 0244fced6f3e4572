"""The gateware's pins against the software emulator's, for the same SPI and the same samples.

A simulated cycle costs the same at any clock, so the quick cases lower it. The exhaustive ones run
at the iCEBreaker's.
"""

import numpy as np
import pytest

from neurorelay import _fpga_port as port
from neurorelay import fpga
from neurorelay.chips import chip_type
from neurorelay.chips.model import Conditions
from neurorelay.emulator.rp2040.waveform import Waveform
from neurorelay.emulator.wires import Wires

LOADED = np.random.default_rng(1).integers(-512, 512, (5, 2))
LOWEST = np.full(1, -512)
ROWS = {1: [63, 0, 1, 2, 21, 42, 31, 32]}
MIXED = {"channels": "1,15", "mode": {1: "cht", 15: "raw"}, "rows": ROWS, "rate_hz": 19_999}
ALMOST_RAW = {"mode": "0-6:raw/7:cht/8-15:raw"}


class Electrodes:
    def __init__(self, samples, uv_per_count, channels):
        self._uv = fpga.period(samples)[:, :channels] * np.float32(uv_per_count)

    def read(self, first, count):
        return self._uv[(first + np.arange(count)) % len(self._uv)]


class Pins:
    def mask(self, name):
        return {"data": 1, "clock": 2, "sync": 4}[name]


def write(name, value):
    return bytes([0x80 | port.REGISTERS[name].address]) + value.to_bytes(4, "big")


def both(simulate, clock_hz, chip, samples):
    gateware = simulate(clock_hz)
    source, words = fpga._source_and_words(samples)
    for sent in [write("chip", chip.identity), write("source", source)]:
        gateware.transfer(sent)
    for word in words:
        gateware.transfer(write("load", word))
    electrodes = lambda _, channels: Electrodes(samples, chip.uv_per_count[0], channels)  # noqa: E731
    return gateware, chip.emulator(Conditions(electrodes, ideal=True))


def set_up(chip, steps=None):
    """What is not at its power-on value, with the tables before the last."""
    *others, last = chip.register_values().items()
    yield from (chip.spi_write(n, v) for n, v in others if v != chip.registers[n].reset)
    for name, value, read in chip.table_steps() if steps is None else steps:
        yield chip.spi_read(name) if read else chip.spi_write(name, value)
    yield chip.spi_write(*last)


def assert_same_pins(gateware, software, script, frames):
    for sent in script:
        assert gateware.transfer(sent) == software.transfer(sent), sent.hex()
    span_s = frames / software.output.frame_rate_hz
    waveform = Waveform(Pins())
    for burst in Wires(software, 0.0).take(span_s):
        waveform.draw(burst)
    times_s, levels = waveform.take(span_s)
    changed = np.diff(levels, prepend=0) != 0
    times_s, levels = times_s[changed], levels[changed]
    started_by = gateware.cycles + 20_000
    while not gateware.changes:
        assert gateware.cycles < started_by
        gateware.run(50 / gateware.clock_hz)
    cycles, found = gateware.run(span_s)[:, : len(levels)]
    assert np.array_equal(found, levels)
    assert np.abs(cycles - cycles[0] - times_s * gateware.clock_hz).max() < 1


def case(chip, settings, samples, clock_hz=24_000_000, frames=1.2, mark=pytest.mark.exhaustive):
    name = "-".join([chip, *(f"{key}" for key in settings), f"{clock_hz / 1e6:g}MHz"])
    return pytest.param(chip, settings, samples, clock_hz, frames, id=name, marks=mark)


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("name", "settings", "samples", "clock_hz", "frames"),
    [
        case("erec64", {"channels": "1-40,63"}, "random", 4_000_000, 1.2, ()),
        case("cht16", MIXED, "random", 1_200_000, 1.2, ()),
        case("cs16", {"channels": "3", "ratio": 1}, LOADED, 1_200_000, 1.2, ()),
        case("erec64", {}, "counter"),
        case("cht16", ALMOST_RAW, "random"),
        case("cht16", {}, LOWEST, 6_000_000),
        case("cs16", {"channels": "0-3", "ratio": 1}, "counter"),
        case("cs16", {}, "random", 8_000_000, 1.2),
        case("cs16", {"channels": "0,9", "ratio": 2, "matrix": "simple"}, "random", 4_000_000),
    ],
)
def test_every_edge_is_the_emulators_within_a_cycle(
    simulate, name, settings, samples, clock_hz, frames
):
    chip = chip_type(name)(settings)
    assert_same_pins(*both(simulate, clock_hz, chip, samples), set_up(chip), frames)


@pytest.mark.exhaustive
@pytest.mark.timeout(900)
def test_a_measurement_saturates_as_the_emulators(simulate):
    chip = chip_type("cs16")({"channels": "0", "ratio": 2, "matrix": "simple"})
    steps = [("matrix_data", 0xF8F1_07FF, False)] * 64
    assert_same_pins(*both(simulate, 2_000_000, chip, LOWEST), set_up(chip, steps), 1.1)


def test_the_register_port_answers_as_the_emulators(simulate):
    chip = chip_type("cs16")()
    gateware, software = both(simulate, 1_200_000, chip, "counter")
    seed = chip.spi_write("seed", 0xDEAD_BEEF)
    ignored = [seed[:4], seed + b"\0", chip.spi_write("id", 1), bytes([0x55, 0, 0])]
    read = [chip.spi_read(name) for name in ("seed", "id", "matrix_check")]
    for sent in [*ignored, read[0], seed, chip.spi_write("matrix_data", 0x1234_5678), *read]:
        assert gateware.transfer(sent) == software.transfer(sent), sent.hex()
    assert not gateware.changes
