"""The unchanged host and firmware, with the simulated gateware in the emulated chip's place."""

import contextlib
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import neurorelay
from neurorelay import BoardError, SettingError, fpga
from neurorelay.chips import chip_type
from neurorelay.cli.fpga import play as play_command
from neurorelay.emulator.options import Options
from neurorelay.emulator.rp2040.waveform import NO_EDGES
from neurorelay.emulator.service import Emulator
from neurorelay.rig._bench_file import load_bench
from neurorelay.rig._benches import RealBench
from neurorelay.rig._evidence import Evidence

LOADED = np.random.default_rng(2).integers(-512, 512, (7, 3))


class Socket:
    """Where the emulator has a chip's model and its waveform, this has the gateware's pins."""

    spi_mode, output, stimulators, polled = 0, None, None, None

    def __init__(self, gateware, world, wiring):
        self._gateware, self._world = gateware, world
        data, clock, sync = map(wiring.mask, ("data", "clock", "sync"))
        self._gpios = np.array([0, data, clock, data | clock] * 2) | sync * (np.arange(8) > 3)
        self._answer, self._edges, self._start_s = b"", NO_EDGES, None

    def set_power(self, on):
        pass

    def reply(self, sent):
        """The emulated SPI block wants each answer a byte ahead, so a read is run at once."""
        if not sent or sent[0] & 0x80:
            return 0
        if len(sent) == 1:
            self._answer = self._gateware.transfer(sent + bytes(4))
        return self._answer[len(sent)]

    def _exchange(self, sent, byte):
        return self.reply(sent)

    def transfer(self, sent):
        return self._gateware.transfer(sent)

    def deselect(self, sent):
        if sent[0] & 0x80:
            self._gateware.transfer(sent)

    def simulate(self, span_s):
        """Ahead of the recording, since a host would not wait this long for its board."""
        cycles, levels = self._gateware.run(span_s)
        times_s = (cycles - cycles[-1]) / self._gateware.clock_hz + span_s
        self._edges = times_s[times_s > 0], self._gpios[levels[times_s > 0]].astype(np.int32)

    def take(self, until_s):
        """It plays from when the board starts to capture."""
        if not self._world.recording:
            return NO_EDGES
        self._start_s = self._start_s or until_s
        times_s, levels = self._edges
        due = np.searchsorted(times_s, until_s - self._start_s)
        self._edges = times_s[due:], levels[due:]
        return self._start_s + times_s[:due], levels[:due]

    def clear(self):
        self._start_s = None

    def draw(self, burst):
        raise AssertionError("only the gateware drives the pins")


@contextlib.contextmanager
def running(emulator):
    stop = threading.Event()
    thread = threading.Thread(target=emulator.run, args=(stop.is_set,))
    thread.start()
    try:
        yield emulator.address
    finally:
        stop.set()
        thread.join()


def case(chip, settings, samples, clock_hz=24_000_000, mark=pytest.mark.exhaustive):
    name = f"{chip}-{clock_hz / 1e6:g}MHz"
    return pytest.param(chip, settings, samples, clock_hz, id=name, marks=mark)


@pytest.mark.rp2040
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("chip", "settings", "samples", "clock_hz"),
    [
        case("erec64", {}, LOADED, 4_000_000, pytest.mark.slow),
        case("cht16", {"mode": "raw"}, "random"),
        case("cs16", {"channels": "2", "ratio": 1}, "counter", 3_000_000),
    ],
)
def test_the_waveform_gives_an_exact_recording_on_the_rp2040(
    simulate, tmp_path, chip, settings, samples, clock_hz
):
    emulator = Emulator(Options(chip, ideal=True, speed="max", board="rp2040"))
    world, rp2040 = emulator._world, emulator._board
    world.chip = rp2040._waveform = socket = Socket(simulate(clock_hz), world, rp2040._wiring)
    with running(emulator) as address:
        fpga.play(address, chip, samples)
        with neurorelay.connect(address, chip=chip, settings=settings) as board:
            with pytest.raises(SettingError, match="cannot be pattern"):
                fpga.play(board, "pattern")
            frame_s = 1 / board._connection.chip.capture.frame_rate_hz
            board.configure()
            socket.simulate(3.3 * frame_s)
            recording = board.record(tmp_path / "run", 2 * frame_s)
    assert (recording.gaps, recording.duration_s) == ([], pytest.approx(2 * frame_s))
    assert np.array_equal(recording.read_counts(), fpga.expected(recording, samples))


@pytest.mark.slow
def test_the_command_loads_a_file_and_the_bench_chooses_the_chip(
    simulate, tmp_path, capsys, monkeypatch
):
    """Registers only, so the software board will do."""
    emulator = Emulator(Options("pattern", speed="max"))
    world = emulator._world
    world.chip = Socket(simulate(4_000_000), world, SimpleNamespace(mask=len))
    np.save(tmp_path / "signal.npy", LOADED[:3, :2] * 3.125 / 2)
    play, played = fpga.play, []
    monkeypatch.setattr(fpga, "play", lambda *given: played.append(given[2]) or play(*given))
    with running(emulator) as address, Evidence(tmp_path, {}) as evidence:
        play_command(address, "erec64", str(tmp_path / "signal.npy"), ["gain=2"], 1562.5, 1)
        assert np.array_equal(played[0], LOADED[:3, :2])
        assert "3 samples of 2 channels" in capsys.readouterr().out
        file = load_bench("fpga")
        file.board = address
        bench = RealBench(file, "cht16", 0, evidence)
        assert bench.connect().registers["id"] == chip_type("cht16").identity
        bench._close()
        for other in ("bbci64", "rhd2132"):
            with pytest.raises(pytest.skip.Exception, match=f"cannot be {other}"):
                RealBench(file, other, 0, evidence).connect()


@pytest.mark.slow
def test_expected_finds_its_place_past_gaps_and_a_chip_is_no_fpga(tmp_path):
    np.save(tmp_path / "signal.npy", np.roll(fpga.period("counter"), -700, axis=0) * 3.125)
    signal = {"signal": tmp_path / "signal.npy", "signal_rate": 1562.5, "signal_scale": 1}
    options = {"ideal": True, "speed": "max", "faults": "slip@20ms"} | signal
    with neurorelay.connect("emulated", chip="erec64", **options) as board:
        with pytest.raises(BoardError, match="no FPGA chip answers"):
            fpga.play(board, "erec64")
        recording = board.record(tmp_path / "run", 0.3)
    assert recording.gaps
    assert np.array_equal(recording.read_counts(), fpga.expected(recording))
    assert not np.array_equal(recording.read_counts(), fpga.expected(recording, "random"))


@pytest.mark.parametrize("samples", ["ramp", [0.5], [512], [], np.zeros((129, 33)), [np.nan]])
def test_samples_that_cannot_be_played_are_refused_before_a_board_is_sought(samples):
    with pytest.raises(SettingError, match="the FPGA"):
        fpga.play(None, "erec64", samples)


def test_the_random_pattern_is_white_and_differs_between_channels():
    counts = fpga.period("random")[:8192].astype(np.float32)
    assert counts.std() == pytest.approx(1024 / 12**0.5, rel=0.01)
    alike = np.corrcoef(np.hstack([counts[1:], counts[:-1]]), rowvar=False)
    assert np.abs(alike - np.eye(128)).max() < 0.06
