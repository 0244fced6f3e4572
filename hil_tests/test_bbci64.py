"""bbci64 through the firmware: the paper's bench, and every pulse accounted for."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import neurorelay
from neurorelay import Train
from neurorelay.recording import verify
from neurorelay.recording.export import export

ROOT = Path(__file__).parents[1]
paper = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "figures_bbci64.py")))
RP2040 = [pytest.mark.rp2040, pytest.mark.exhaustive]
UV = 250_000 / 1023 / 64


@pytest.fixture(
    params=[
        ("emulated", "resistor"),
        pytest.param(("emulated", "resistor and capacitor"), marks=pytest.mark.exhaustive),
        pytest.param(("emulated:rp2040", "resistor"), marks=RP2040),
    ],
    ids=" into a ".join,
)
def papers_bench(request, tmp_path):
    board, load = request.param
    return paper.Bench(tmp_path, board, paper.LOADS_NF[load])


def test_125_mv_falls_by_60_db_within_120_pulses_and_the_tone_stays_within_1_db(papers_bench):
    figures = paper.convergence(papers_bench)
    assert figures["first pulse as recorded, peak, mV"] == pytest.approx(2, abs=0.1)
    assert 50 < figures["pulses to 60 dB"] < 120
    assert abs(figures["tone's error after removal, dB"]) < 1


@pytest.mark.slow
def test_two_overlapping_stimulators_converge_within_5_s(papers_bench):
    figures = paper.overlap(papers_bench)
    assert figures["lag, ms"] == 4
    assert 1.5 < figures["time to within a DAC step, s"] < 5
    assert abs(figures["tone's error after removal, dB"]) < 1


@pytest.mark.slow
def test_50_uv_spikes_survive_77_pulses_a_second_and_the_host_takes_off_30_db(papers_bench):
    figures = paper.spikes(papers_bench)
    assert round(figures["pulses a second"]) == 77
    assert figures["spikes under an artifact"] > 50
    assert min(figures["found within 0.5 ms, %"], figures["found under an artifact, %"]) > 98
    assert figures["false detections"] <= 2
    assert figures["mean trough under an artifact, µV"] == pytest.approx(50, rel=0.1)
    assert figures["harmonics, taken off afterwards, dB"] > 30


def test_an_evoked_response_past_the_cancellers_length_survives(papers_bench):
    figures = paper.evoked(replace(papers_bench, ideal=True))
    for stage in "as recorded", "after removal":
        assert abs(figures[f"response's error {stage}, dB"]) < 0.5
        assert figures[f"response's peak {stage}, ms"] == 20


@pytest.mark.parametrize(
    ("address", "rate_hz", "channels"),
    [
        ("emulated", 2000, 64),
        pytest.param("emulated", 16_000, 8, marks=pytest.mark.exhaustive),
        pytest.param("emulated:rp2040", 2000, 64, marks=RP2040),
        pytest.param("emulated:rp2040", 16_000, 8, marks=[pytest.mark.rp2040, pytest.mark.slow]),
    ],
)
def test_every_sample_is_exact(address, rate_hz, channels, tmp_path):
    counts = np.random.default_rng(6).integers(-60, 61, (1000, channels)).cumsum(axis=0)
    np.save(tmp_path / "signal.npy", counts)
    options = {"signal": tmp_path / "signal.npy", "signal_rate": rate_hz, "signal_scale": UV}
    options |= {"settings": {"rate_hz": rate_hz}, "ideal": True, "speed": "max"}
    with neurorelay.connect(address, chip="bbci64", **options) as board:
        recording = board.record(tmp_path / "run", len(counts) / rate_hz)
    assert (recording.gaps, recording.events) == ([], [])
    assert np.array_equal(recording.read_counts(), counts)


WITHIN = Train(current_ua=100, phase_us=200, rate_hz=50, pulses=300)
BEYOND = Train(current_ua=1000, phase_us=2000, rate_hz=25, pulses=150, stimulator=2, delay_us=1500)


@pytest.fixture(scope="module")
def stimulated(tmp_path_factory):
    """Two trains, one of them beyond compliance, and a burst of noise on the data wire."""
    folder = tmp_path_factory.mktemp("stimulated")
    options = {"settings": {"channels": "0-1"}, "ideal": True, "speed": "max"}
    options |= {"faults": "noise@5s,bits=20000"}
    with neurorelay.connect("emulated", chip="bbci64", **options) as board:
        return paper.record_trains(board, folder / "run", [WITHIN, BEYOND])


def of_kind(recording, kind):
    return [event for event in recording.events if event.kind == kind]


def test_every_pulse_is_an_event_or_is_counted_in_its_gap(stimulated):
    pulses, [gap] = of_kind(stimulated, "stimulation"), stimulated.gaps
    first = pulses[0].sample
    given = [(first + 40 * n, 0, False) for n in range(300)]
    given += [(first + 3 + 80 * n, 2, True) for n in range(150)]
    seen = sorted(pulse for pulse in given if not gap.start <= pulse[0] < gap.stop)
    assert [(e.sample, e.stimulator, e.out_of_compliance) for e in pulses] == seen
    [missed] = of_kind(stimulated, "missed stimulation")
    assert (missed.sample, missed.stop, missed.pulses) == (gap.start, gap.stop, 450 - len(seen))
    assert missed.pulses >= 9
    assert stimulated.info()["stimulation"] == {
        "pulses": len(seen),
        "out_of_compliance": sum(limited for _, _, limited in seen),
        "pulses_in_gaps": missed.pulses,
        "uncounted_gaps": 0,
    }
    assert verify(stimulated.path).problems == []


def test_pulses_come_from_the_index_or_without_one_from_the_frames(
    stimulated, tmp_path, monkeypatch
):
    cut = shutil.copytree(stimulated.path, tmp_path / "cut") / "000000.nrl"
    cut.write_bytes(cut.read_bytes()[:-10])
    expected, read, looked_at = of_kind(stimulated, "stimulation"), neurorelay.Recording._frames, []

    def spy(recording, start, stop):
        looked_at.append(stop - start)
        return read(recording, start, stop)

    monkeypatch.setattr(neurorelay.Recording, "_frames", spy)
    assert of_kind(neurorelay.open(stimulated.path), "stimulation") == expected
    assert sum(looked_at) == 2  # one on each side of the gap
    assert of_kind(neurorelay.open(cut), "stimulation") == expected
    assert sum(looked_at) > 10_000


def test_a_card_alone_has_the_same_pulses(tmp_path):
    options = {"settings": {"channels": 0}, "ideal": True, "speed": "max"}
    options |= {"card_image": tmp_path / "card.img"}
    with neurorelay.connect("emulated", chip="bbci64", **options) as board:
        live = paper.record_trains(board, tmp_path / "run", [replace(WITHIN, pulses=9)], card=True)
    neurorelay.offload(tmp_path / "card.img", tmp_path / "alone")
    pulses = of_kind(neurorelay.open(tmp_path / "alone"), "stimulation")
    assert (len(pulses), pulses) == (9, of_kind(live, "stimulation"))


def test_nwb_has_the_pulses_and_the_missed_ones(stimulated, tmp_path):
    from pynwb import NWBHDF5IO

    with pytest.warns(neurorelay.NeurorelayWarning):
        export(stimulated.path, tmp_path / "run.nwb")
    with NWBHDF5IO(tmp_path / "run.nwb") as file:
        tables = file.read().events
        pulses, missed = (tables[n].to_dataframe() for n in ("stimulation", "missed_stimulation"))
    expected = of_kind(stimulated, "stimulation")
    for column in "sample", "stimulator", "out_of_compliance":
        assert pulses[column].tolist() == [getattr(event, column) for event in expected]
    assert missed["pulses"].tolist() == [450 - len(expected)]


@pytest.mark.exhaustive
def test_a_loss_of_the_chips_power_leaves_its_pulses_uncounted(tmp_path):
    options = {"settings": {"channels": 0}, "ideal": True, "speed": "max"}
    options |= {"faults": "chip-power@200ms,for=100ms"}
    with neurorelay.connect("emulated", chip="bbci64", **options) as board:
        recording = board.record(tmp_path / "run", 3)
    [gap], [missed] = recording.gaps, recording.events
    assert (missed.kind, missed.sample, missed.pulses) == ("missed stimulation", gap.start, None)
    assert gap.stop < recording.samples
