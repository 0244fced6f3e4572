"""`analyze` on recordings from the emulated board, of signals whose contents are known."""

import csv
import itertools
import json
import pickle
from datetime import datetime

import numpy as np
import pytest

import neurorelay
from neurorelay import RecordingError, SettingError
from neurorelay._analyze.merge import merge
from neurorelay._analyze.piece import analyze_piece
from neurorelay._analyze.plan import Options, make_plan
from neurorelay.analysis import pac

RATE_HZ = 10_000
PLANTED = np.arange(0, 7 * RATE_HZ, 1000)[1:]  # some lie on a window's first sample


def record(folder, uv, rate_hz, **options):
    np.save(folder / "s.npy", uv)
    options |= {"signal": folder / "s.npy", "signal_rate": rate_hz, "signal_scale": 1}
    with neurorelay.connect("emulated", chip="cht16", ideal=True, speed="max", **options) as board:
        return board.record(folder / "r", len(uv) / rate_hz)


@pytest.fixture(scope="module")
def wideband(tmp_path_factory):
    """Spikes on channel 2, coupling on 3, the same rhythm without it on 4, and a dead 5."""
    t = np.arange(7 * RATE_HZ) / RATE_HZ
    uv = np.random.default_rng(0).normal(0, 8, (len(t), 6))
    uv[PLANTED[:, None] + np.arange(-5, 6), 2] -= 200 * np.hanning(11)
    theta, gamma = np.cos(2 * np.pi * 6 * t), 12 * np.cos(2 * np.pi * 55 * t)
    uv[:, 3] += 200 * theta + (1 + theta) * gamma
    uv[:, 4] += 200 * theta + gamma
    uv[:, 5] = 40
    settings = {"mode": "raw", "rate_hz": RATE_HZ, "channels": "2-5"}
    folder = tmp_path_factory.mktemp("wideband")
    return record(folder, uv, RATE_HZ, settings=settings, faults=["silent@5.05s,for=0.3s"])


@pytest.fixture(scope="module")
def epileptic(tmp_path_factory, fixtures):
    """A seizure with a pause that does not end it, and a gap that does."""
    t = np.arange(32 * 256) / 256
    uv = np.random.default_rng(5).normal(0, 20, (len(t), 4))
    seizing = (t < 8) | (t > 13)
    uv[:, 2] += seizing * 150 * np.sin(2 * np.pi * 20.3 * t)
    options = {"model": fixtures / "seizures-v1.model", "faults": ["silent@21s,for=1s"]}
    return record(tmp_path_factory.mktemp("epileptic"), uv, 256, **options)


@pytest.fixture(scope="module")
def tables(wideband):
    neurorelay.analyze(wideband.path, window="2s")
    return wideband.path.with_name("r-analysis")


def rows(folder, table):
    with open(folder / f"{table}.csv", newline="") as file:
        return list(csv.DictReader(file))


def spans(found):
    return [(int(row["start_sample"]), int(row["stop_sample"])) for row in found]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_each_spike_is_found_once_with_its_times(wideband, tables):
    [gap], found = wideband.gaps, rows(tables, "spikes")
    expected = [(str(at), "2") for at in PLANTED if not gap.start <= at < gap.stop]
    assert [(row["sample"], row["channel"]) for row in found] == expected
    assert len(expected) == len(PLANTED) - 3
    last, sample = found[-1], PLANTED[-1]
    assert float(last["time_s"]) == sample / RATE_HZ
    assert float(last["amplitude_uv"]) == pytest.approx(-200, abs=25)
    utc = wideband.times(sample, sample + 1).utc[0].astype("i8") / 1e9
    assert datetime.fromisoformat(last["utc"]).timestamp() == pytest.approx(utc, abs=2e-6)


def test_coupling_is_measured_where_there_is_no_gap(wideband, tables):
    found = rows(tables, "coupling")
    assert sorted(set(spans(found))) == [(0, 20_000), (20_000, 40_000)]
    index = {row["channel"]: row["modulation_index"] for row in found[:4]}
    exact = pac(wideband.read(0, 20_000, [1]), RATE_HZ, (4, 8), (30, 80))
    assert float(index["3"]) == pytest.approx(exact, rel=0.02)
    assert float(index["3"]) > 50 * float(index["4"])
    assert index["5"] == ""
    assert float(found[1]["phase_band_power_uv2"]) == pytest.approx(20_000, rel=0.01)
    locking = {row["channel"]: row["plv"] for row in rows(tables, "plv")}
    assert (float(locking["3"]), locking["4"]) == (pytest.approx(1, abs=0.001), "")
    beside_the_gap = 30_000 - wideband.lost_samples
    assert json.loads((tables / "analysis.json").read_text())["skipped"] == [
        "seizures: the detectors work on Walsh sums, and this recording has none",
        f"coupling: {beside_the_gap} samples, in stretches too short for these bands",
        f"everything: {wideband.lost_samples} samples, in gaps",
    ]


@pytest.mark.slow
def test_a_chips_own_spikes_are_listed_as_it_sent_them(tmp_path):
    settings = {"mode": "spikes", "channels": "0-3"}
    with neurorelay.connect("emulated", chip="pwl64", settings=settings, speed="max") as board:
        recording = board.record(tmp_path / "r", 0.3)
    summary = neurorelay.analyze(recording.path, tmp_path)
    spikes, found = recording.spikes(), rows(tmp_path, "spikes")
    assert summary["rows"] == {"spikes": len(spikes)} != {"spikes": 0}
    assert [float(row["time_s"]) for row in found] == pytest.approx(spikes.times_s, abs=1e-6)
    assert [int(row["channel"]) for row in found] == spikes.channel_ids.tolist()


def test_version_1_keeps_its_keys_and_columns(fixtures, tmp_path):
    summary = neurorelay.analyze(fixtures / "recording-model-v1", tmp_path)
    sample = json.loads((fixtures / "analysis-v1" / "analysis.json").read_text())
    assert summary.pop("crc32").keys() == sample["rows"].keys()
    assert summary | {"host_version": sample["host_version"]} == sample
    for old, new in zip(
        rows(fixtures / "analysis-v1", "spikes"), rows(tmp_path, "spikes"), strict=True
    ):
        assert (list(old), old["sample"], old["utc"]) == (list(new), new["sample"], new["utc"])


def in_pieces(recording, options, edges, folder):
    pieces = list(itertools.pairwise([*edges, recording.samples]))
    np.random.default_rng(1).shuffle(pieces)
    found = [analyze_piece(recording.path, piece, options) for piece in pieces]
    merge(recording, make_plan(recording, options), pickle.loads(pickle.dumps(found)), folder)


def test_the_tables_do_not_depend_on_the_pieces_or_their_order(wideband, tables, tmp_path):
    in_pieces(wideband, Options(window_s=2.0), [0, 1, 777, 20_000, 45_000], tmp_path)
    assert contents(tmp_path) == contents(tables)
    with pytest.raises(RecordingError, match="do not add up"):
        in_pieces(wideband, Options(window_s=2.0), [60_000], tmp_path)
    assert contents(tmp_path) == contents(tables)


@pytest.mark.parametrize("step", [256 * 3, 256 * 14])
def test_seizures_in_pieces_are_those_of_one_pass(epileptic, tmp_path, step):
    in_pieces(epileptic, Options(window_s=1.0), range(0, epileptic.samples, step), tmp_path)
    expected = [(each.sample, each.stop) for each in neurorelay.detect_seizures(epileptic)]
    assert spans(rows(tmp_path, "seizures")) == expected
    assert len(expected) == 2
    assert expected[0][1] <= epileptic.gaps[0].start < epileptic.gaps[0].stop < expected[1][0]


def test_the_command_says_what_it_wrote_and_skipped(epileptic, fixtures, run_here, tmp_path):
    arguments = ["analyze", str(epileptic.path), "--out", str(tmp_path)]
    (tmp_path / "spikes.csv").write_text("old")
    assert "--overwrite" in run_here(*arguments, fails=True)
    said = run_here(*arguments, "--overwrite", "--model", str(fixtures / "seizures-v1.model"))
    assert "seizures.csv: 2 rows\nskipped spikes: they need 7000 S/s" in said
    assert "skipped coupling: the recording carries" in said
    assert sorted(contents(tmp_path)) == ["analysis.json", "seizures.csv", "spikes.csv"]
    assert (tmp_path / "spikes.csv").read_text() == "old"  # no table takes its place
    run_here(*arguments, "--find", "coupling")
    assert not (tmp_path / "seizures.csv").exists()
    assert "like 4-8" in run_here(*arguments, "--phase-band", "theta", fails=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"find": "spike"}, "choose from spikes"),
        ({"window": "1s"}, "give 2 s or more"),
        ({"window": "1h"}, "1 to 60 s"),
        ({"phase_band": (8, 4)}, "is no band"),
        ({"amplitude_band": (6, 10)}, "reaches the phase band"),
        ({"spike_threshold": 0}, "above 0"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(wideband, tmp_path, options, message):
    with pytest.raises(SettingError, match=message):
        neurorelay.analyze(wideband.path, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
