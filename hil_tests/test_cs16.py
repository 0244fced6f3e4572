"""cs16 through the firmware: every measurement is the chip's own and in its place, or in a gap."""

import itertools
import json

import numpy as np
import pytest
from scipy import signal

import neurorelay
from neurorelay.chips.cs16 import CHIP as Cs16
from neurorelay.recording import verify

SAMPLES = 256 * 128


@pytest.fixture(scope="module")
def counts():
    """Sixteen channels in a band that the default matrix misses."""
    band = signal.butter(4, [0.3, 0.36], "bandpass", output="sos")
    x = signal.sosfilt(band, np.random.default_rng(5).standard_normal((SAMPLES, 16)), axis=0)
    return np.rint(x * 511 / np.abs(x).max()).astype(np.int16)


@pytest.fixture(scope="module")
def played(counts, tmp_path_factory):
    path = tmp_path_factory.mktemp("cs16") / "signal.npy"
    np.save(path, counts)
    return path


@pytest.fixture
def chip_on(emulate, played):
    def make(board, *faults, card=None, **settings):
        options = {"ideal": True, "signal": str(played), "signal_scale_uv": 4, "card": card}
        options["signal_rate_hz"] = settings.get("rate_hz", 20_000)
        return emulate(board, *faults, chip="cs16", options=options, **settings).board

    return make


def assert_exact(recording, counts):
    """Windows may be displaced by the bounds of the estimated gaps before them, and no more."""
    chip, found = Cs16(recording.settings, recording.model), recording.read_measurements()
    window = found.window_samples
    true = (
        chip.matrix.astype(int) @ counts[:, chip.channels].reshape(-1, window, recording.channels)
    ).transpose(0, 2, 1)
    for at in np.flatnonzero(found.present):
        bound = sum(gap.bound for gap in recording.gaps if gap.stop <= at * window) // window
        nearby = true.take(range(at - bound, at + bound + 1), axis=0, mode="wrap")
        assert (nearby == found.values[at]).all(axis=(1, 2)).any(), at
    assert np.isnan(recording.read()[:, 0]).sum() == recording.lost_samples


def causes(recording):
    return [gap.cause for gap in recording.gaps]


@pytest.mark.parametrize(
    ("board", "settings"),
    [
        ("plain", {"ratio": 2, "channels": "3,4", "matrix": "simple", "entries": "generated"}),
        pytest.param("ble", {"rate_hz": 1250, "channels": "0-3"}, marks=pytest.mark.slow),
    ],
    ids=["generated", "ble"],
)
def test_measurements_come_exactly(chip_on, counts, tmp_path, board, settings):
    recording = chip_on(board, **settings).record(tmp_path / "run", 1.024)
    assert (recording.samples, recording.gaps) == (1.024 * recording.rate_hz, [])
    assert_exact(recording, counts)
    assert verify(recording.path).problems == []


@pytest.mark.parametrize(
    "board", ["plain", pytest.param("rp2040", marks=[pytest.mark.rp2040, pytest.mark.slow])]
)
def test_noise_and_slips_cost_their_own_frames(chip_on, counts, tmp_path, board):
    faults = ["noise@0.201s", "slip@0.401s", "slip@0.601s,edges=3", "noise@0.801s,bits=9"]
    recording = chip_on(board, *faults).record(tmp_path / "run", 1)
    assert causes(recording) == ["corrupt", "slip", "slip", "corrupt"]
    for gap, at_s in zip(recording.gaps, [0.201, 0.401, 0.601, 0.801], strict=True):
        assert gap.start <= at_s * 20_000 < gap.stop <= gap.start + 2 * 128
        assert not gap.estimated
    assert_exact(recording, counts)


def test_the_frames_are_found_again_after_noise_at_any_place(chip_on, counts, tmp_path):
    relay = chip_on("plain", "noise@0.1s,bits=3,every=25.61ms", channels="0")
    recording = relay.record(tmp_path / "run", 8)
    assert set(causes(recording)) == {"corrupt", "slip"}
    assert max(gap.stop - gap.start for gap in recording.gaps) <= 2 * 128
    assert_exact(recording, counts)


def test_omp_reads_are_alike_however_they_are_cut(chip_on, tmp_path):
    recording = chip_on("plain", "slip@0.41s", recovery="omp").record(tmp_path / "run", 1)
    cuts = [0, 1, 127, 129, 8100, 8193, 8500, 16_384, 20_000]
    pieces = [recording.read(*span, channels=[7]) for span in itertools.pairwise(cuts)]
    assert np.array_equal(np.vstack(pieces), recording.read()[:, [7]], equal_nan=True)


@pytest.mark.rp2040
@pytest.mark.exhaustive
def test_after_a_loss_of_power_the_matrix_is_loaded_again(chip_on, counts, tmp_path):
    relay = chip_on("rp2040", "chip-power@0.5s,for=200ms", channels="0-1")
    recording = relay.record(tmp_path / "run", 4)
    [gap] = recording.gaps
    assert (gap.cause, gap.estimated, gap.start) == ("power", True, 78 * 128)
    assert 0.7 * 20_000 <= gap.stop < recording.samples
    assert_exact(recording, counts)
    assert verify(recording.path).problems == []


def test_a_trained_model_reaches_chip_recording_and_card(cli, played, counts):
    source = ["--chip", "cs16", "--signal", played, "--signal-rate", 20_000, "--signal-scale", 4]
    scores = json.loads(cli.ok("train", "waveform", "band.model", *source, "--json").stdout)
    assert scores["sndr_db"] > 25 > 1 > scores["untrained_sndr_db"]

    record = ["--board", "emulated", "--speed", "max", "--ideal", "--model", "band.model", *source]
    card = ["--card", "--card-image", "card.img"]
    cli.ok("record", "live", *record, *card, "--duration", "1.28s")
    (cli.folder / "band.model").unlink()
    neurorelay.offload(cli.folder / "card.img", cli.folder / "alone")
    live, alone = (neurorelay.open(cli.folder / name) for name in ("live", "alone"))
    assert_exact(alone, counts)
    assert np.array_equal(alone.read(), live.read())
    assert (alone.read() / 4 - counts[:25_600]).std() < 0.06 * counts.std()


def test_a_setting_that_outruns_the_link_is_refused_before_anything_is_written(cli):
    error = cli.error("record", "run", "--board", "emulated", "--chip", "cs16", "--set", "ratio=4")
    assert "channels=0-7, or ratio=8, or rate_hz=10000" in error
    assert not (cli.folder / "run").exists()
