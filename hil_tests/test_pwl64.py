"""pwl64 through the firmware: samples and spikes in their places, on each way out."""

import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest

import neurorelay
from neurorelay.chips.pwl64.analogue import mismatch
from neurorelay.chips.pwl64.registers import uv_per_count
from neurorelay.recording import verify
from neurorelay.recording.config import load_config
from neurorelay.recording.export import export

BOARDS = ["emulated", pytest.param("emulated:rp2040", marks=[pytest.mark.rp2040, pytest.mark.slow])]
SCALE_UV = uv_per_count(9)
PEAKS = np.arange(600, 5400, 357)
"""Samples, on the signal's first column. The second has its spikes upside down and 50 later."""
SPIKE_MODE = {"mode": "spikes", "channels": "2,3,62"}


def spike_counts():
    at = np.arange(6000)[:, None] - PEAKS
    trace = (-100 * np.exp(-((at / 4) ** 2)) + 40 * np.exp(-(((at - 18) / 5) ** 2))).sum(axis=1)
    return np.stack([trace, -np.roll(trace, 50)], axis=1)


def connect(address, folder, counts, settings, **options):
    np.save(folder / "signal.npy", counts)
    options |= {"signal": folder / "signal.npy", "signal_scale": SCALE_UV, "signal_rate": 30_000}
    return neurorelay.connect(
        address, chip="pwl64", settings=settings, ideal=True, speed="max", **options
    )


def everything(spikes):
    return list(zip(spikes.times_s, spikes.channel_ids, spikes.features["vector"], strict=True))


@pytest.mark.parametrize("address", BOARDS)
def test_tracking_and_spikes_are_exact_recorded_or_streamed(address, tmp_path):
    with connect(address, tmp_path, spike_counts(), {"channels": "0-15"}) as board:
        tracked = board.record(tmp_path / "tracked", 0.1)
        board.configure(**SPIKE_MODE)
        recording = board.record(tmp_path / "spikes", 0.2)
        chunks = list(board.stream(0.2)) if address == "emulated" else []
    assert (tracked.rate_hz, tracked.gaps, recording.gaps) == (30_000, [], [])
    assert np.array_equal(tracked.read_counts(), np.tile(np.rint(spike_counts()[:3000]), 8))
    with pytest.raises(neurorelay.RecordingError, match="detect_spikes"):
        tracked.spikes()
    spikes, uv = recording.spikes(), recording.read()
    assert spikes.channel_ids.tolist() == [2, 62, 3] * len(PEAKS)
    assert spikes.samples.tolist() == (PEAKS[:, None] + [0, 0, 50]).ravel().tolist()
    signs = np.tile([-1, -1, 1], len(PEAKS))
    assert np.allclose(spikes.features["peak1_uv"], 100 * SCALE_UV * signs)
    assert np.allclose(spikes.features["peak2_uv"], -40 * SCALE_UV * signs)
    assert np.allclose(spikes.features["delta2_s"], 18 / 30_000, atol=1.2e-5)
    assert np.allclose(uv[PEAKS[0] - 30 : PEAKS[0] + 60, 0], spikes.waveforms()[0], atol=1e-2)
    assert np.corrcoef(uv[:, 1], spike_counts()[:, 1])[0, 1] > 0.9
    assert not uv[: PEAKS[0] - 30].any()
    assert recording.info()["spikes"] == {"received": len(spikes), "overflowed": 0}
    assert (recording.recovered, verify(recording.path).problems) == (True, [])
    if address == "emulated":
        assert [each for chunk in chunks for each in everything(chunk.spikes)] == everything(spikes)
        assert np.array_equal(np.vstack([chunk.samples_uv for chunk in chunks]), uv)


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Three channels fire faster than the link's one slot sends, and one frame is spoilt."""
    folder = tmp_path_factory.mktemp("crowded")
    counts = np.tile(spike_counts()[450:690], (25, 1)) * (np.arange(6000) < 3600)[:, None]
    counts[:480] = 0
    settings = SPIKE_MODE | {"link_spikes_per_s": 250}
    options = {"card_image": folder / "card.img", "faults": "noise@173ms"}
    with connect("emulated", folder, counts, settings, **options) as board:
        return board.record(folder / "run", 0.2, card=True)


def test_every_spike_is_received_or_counted(crowded):
    spikes = crowded.spikes()
    assert spikes.overflowed > 0
    assert len(spikes) + spikes.overflowed == 3 * 13
    assert set(spikes.samples % 240) == {150, 200}
    assert any(f"{spikes.overflowed} overflowed" in note for note in verify(crowded.path).notes)


def test_a_spoilt_frame_is_a_gap_and_pieces_add_up(crowded):
    [gap], whole, uv = crowded.gaps, crowded.spikes(), crowded.read()
    assert gap.cause == "corrupt"
    assert np.flatnonzero(np.isnan(uv[:, 0])).tolist() == list(range(gap.start, gap.stop))
    spans = list(pairwise([0, 0, 630, 631, 1999, 2400, gap.start + 1, crowded.samples]))
    pieces = [crowded.spikes(*span) for span in spans]
    assert [each for piece in pieces for each in everything(piece)] == everything(whole)
    assert sum(piece.overflowed for piece in pieces) == whole.overflowed
    assert np.array_equal(np.vstack([crowded.read(*span) for span in spans]), uv, equal_nan=True)


def test_the_card_alone_gives_the_same_spikes(crowded, tmp_path):
    neurorelay.offload(crowded.path.parent / "card.img", tmp_path / "alone")
    alone = neurorelay.open(tmp_path / "alone")
    assert (everything(alone.spikes()), alone.gaps) == (everything(crowded.spikes()), crowded.gaps)


@pytest.mark.slow
def test_nwb_holds_the_spikes_and_passes_nwbinspector(crowded, tmp_path, fixtures, monkeypatch):
    from nwbinspector import Importance, inspect_nwbfile
    from pynwb import NWBHDF5IO

    monkeypatch.setattr("neurorelay.recording._spikes._FETCH_BYTES", 100)
    with pytest.warns(neurorelay.NeurorelayWarning, match="overflowed"):
        path = export(crowded.path, tmp_path / "run.nwb", config=fixtures / "config-v1.toml")
    found = inspect_nwbfile(path, importance_threshold=Importance.BEST_PRACTICE_VIOLATION)
    assert [each.message for each in found] == []
    spikes = crowded.spikes()
    with NWBHDF5IO(path) as reader:
        file = reader.read()
        table = file.processing["ecephys"]["spike_features"]
        assert np.array_equal(table["vector"][:], spikes.features["vector"])
        assert file.units.id[:].tolist() == [2, 3, 62]
        for row, channel in enumerate([2, 3, 62]):
            own, volts = spikes.channel_ids == channel, np.vstack(file.units["waveforms"][row])
            assert np.array_equal(file.units["spike_times"][row], spikes.times_s[own])
            assert np.allclose(volts * 1e6, spikes.waveforms()[own])


@pytest.mark.slow
def test_the_command_calibrates_and_its_file_sets_a_later_chip(tmp_path):
    command = "calibrate cal.toml --board emulated --chip pwl64 --speed max --peak-uv 600"
    command = [sys.executable, "-m", "neurorelay", *command.split(), "--set", "channels=4,12"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    truth, settings = mismatch(0), load_config(tmp_path / "cal.toml").settings
    assert truth.highpass_hz[4, -1] > 200 / 1.1 > truth.highpass_hz[12, -1]
    assert "1 of 2 channels" in done.stdout
    assert "channel 12 cannot reach the band" in done.stdout
    chip = neurorelay.chips.chip_type("pwl64")(settings | {"mode": "spikes"})
    assert np.allclose(chip.uv_per_count, uv_per_count(12) / truth.gain[[4, 12]], rtol=0.003)


@pytest.mark.slow
def test_the_starlings_sorted_spikes_are_found(shared_recordings, tmp_path):
    folder = shared_recordings / "spikes"
    row = (folder / "starling_spike_times_ms.txt").read_text().splitlines()[0]
    sorted_s = np.array(row.split(), float) / 1000 + 2
    sorted_s = sorted_s[sorted_s < 0.9]
    options = {"signal": folder / "starling_4.wav", "signal_scale": 0.1, "speed": "max"}
    settings = {"mode": "spikes", "channels": 0}
    with neurorelay.connect("emulated", chip="pwl64", settings=settings, **options) as board:
        found_s = board.record(tmp_path / "run", 1).spikes().times_s
    assert np.mean(np.abs(found_s[:, None] - sorted_s).min(axis=0) <= 0.0005) >= 0.95
