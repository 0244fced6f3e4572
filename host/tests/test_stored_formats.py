"""What users have stored must open, whole, in every later version. Never remake these samples."""

import json
import shutil
from pathlib import Path
from zlib import crc32

import pytest

import neurorelay
from neurorelay import Gap
from neurorelay._unattended.state import State
from neurorelay.chips.trained import Trained
from neurorelay.flash.pins import decode_pins
from neurorelay.links import keys
from neurorelay.recording import verify


def test_recording_format_1(fixtures):
    recording = neurorelay.open(fixtures / "recording-v1")
    assert (recording.chip, recording.channel_ids, recording.samples) == (
        "erec64",
        [0, 1, 2, 3],
        1562,
    )
    assert recording.start_time.isoformat() == "2026-12-20T01:45:03.371081+00:00"
    assert recording.gaps == [Gap(31, 33, "slip", False, 0), Gap(93, 1344, "silent", True, 1)]
    assert recording.read(0, 1).tolist() == [[-9.375, -25, -62.5, -3.125]]
    assert crc32(recording.read_counts().astype("<i2").tobytes()) == 4195219673
    assert verify(recording.path).ok


def test_card_format_1(fixtures, tmp_path):
    """The firmware's file, with its allocated tail cut short."""
    assert not neurorelay.offload(fixtures / "card-v1", tmp_path).problems
    recording = neurorelay.open(tmp_path)
    assert (recording.chip, recording.channel_ids) == ("erec64", [0, 1, 2, 3])
    assert (recording.samples, recording.gaps, recording.emulated) == (234, [], True)
    assert (
        recording.start_time.isoformat(timespec="milliseconds") == "2026-12-20T02:38:01.895+00:00"
    )
    assert recording.read(0, 1).tolist() == [[3.125, -3.125, -6.25, 3.125]]
    assert crc32(recording.read_counts().astype("<i2").tobytes()) == 2846427360
    assert verify(tmp_path).ok


def test_model_format_1_and_a_recording_that_keeps_it(fixtures):
    recording = neurorelay.open(fixtures / "recording-model-v1")
    assert Trained.load(fixtures / "waveform-v1.model").digest == recording.model.digest
    assert (recording.samples, recording.gaps) == (16002, [Gap(384, 9408, "power", True, 64)])
    assert [event.sample for event in recording.events] == [200, 220]
    assert crc32(recording.read_measurements().values.astype("<i4").tobytes()) == 1335558982
    assert recording.read(100, 103)[:, 0] == pytest.approx([-34.527, -39.271, -41.311], abs=0.01)
    assert verify(recording.path).ok


def test_a_card_with_a_model(fixtures, tmp_path):
    assert not neurorelay.offload(fixtures / "card-model-v1", tmp_path).problems
    recording = neurorelay.open(tmp_path)
    assert (recording.chip, recording.samples, recording.gaps) == ("cht16", 2002, [])
    assert crc32(recording.read_measurements().values.astype("<i4").tobytes()) == 519087377
    assert recording.read(100, 103)[:, 0] == pytest.approx([-36.512, -36.919, -36.990], abs=0.01)


def test_a_recording_whose_index_has_pulses(fixtures):
    recording = neurorelay.open(fixtures / "recording-pulses-v1")
    assert crc32(recording.read_counts().astype("<i2").tobytes()) == 3960189355
    events = recording.events
    pulses = [
        (e.sample, e.stimulator, e.out_of_compliance) for e in events if e.kind == "stimulation"
    ]
    assert (len(pulses), pulses[:3]) == (52, [(102, 0, False), (105, 2, True), (142, 0, False)])
    missed = [(e.sample, e.stop, e.pulses) for e in events if e.kind == "missed stimulation"]
    assert missed == [(1200, 1325, 5), (1599, 2148, None)]  # noise on the wire, and a loss of power
    assert verify(recording.path).ok


def test_a_recording_that_keeps_its_chip_file(fixtures):
    recording = neurorelay.open(fixtures / "recording-chip-v1")
    assert (recording.chip, recording.channel_ids, recording.samples) == ("odd6", [0, 3, 4, 5], 50)
    assert recording.read(0, 1).tolist() == [[8, -50, 42, -8]]
    assert crc32(recording.read_counts().astype("<i2").tobytes()) == 1287648920
    assert verify(recording.path).ok


def test_a_recording_of_a_plugin_that_is_not_installed(fixtures):
    recording = neurorelay.open(fixtures / "recording-plugin-v1")
    assert (recording.chip, recording.rate_hz, recording.samples) == ("duo", 1000, 50)
    assert recording.read(0, 1)[0] == pytest.approx([6.4, 25.15])
    assert crc32(recording.read_counts().astype("<i2").tobytes()) == 2686844344
    assert verify(recording.path).ok


@pytest.mark.parametrize(
    ("sample", "key", "load"),
    [
        ("pins-v1.json", "version", lambda path: decode_pins(path.read_bytes(), "pico")),
        ("pairing-v1.json", "version", lambda path: keys.load_pairing(path.stem)),
        (
            "recording-unattended-v1/experiment/state.json",
            "format",
            lambda path: State.load(path.parent),
        ),
    ],
)
def test_a_later_version_is_refused(sample, key, load, fixtures, tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "keys_folder", lambda: tmp_path)
    path = Path(shutil.copy(fixtures / sample, tmp_path))
    assert load(path)
    path.write_text(json.dumps({key: 2}))
    with pytest.raises(neurorelay.NeurorelayError, match="upgrade neurorelay"):
        load(path)


def test_a_later_trace_is_refused(fixtures, tmp_path, run_here):
    stored = (fixtures / "trace-v1.trace").read_bytes()
    (tmp_path / "later").write_bytes(stored.replace(b"trace\x01", b"trace\x02", 1))
    assert "upgrade neurorelay" in run_here("trace", tmp_path / "later", fails=True)


def test_a_later_card_is_refused(fixtures, tmp_path, monkeypatch):
    monkeypatch.setattr("neurorelay._offload.merge.FORMAT", 0)
    [problem] = neurorelay.offload(fixtures / "card-v1", tmp_path).problems
    assert "upgrade neurorelay" in problem


def test_later_decisions_are_refused(fixtures, monkeypatch):
    monkeypatch.setattr("neurorelay.recording.decisions.FORMAT", 0)
    with pytest.raises(neurorelay.RecordingError, match="upgrade neurorelay"):
        neurorelay.open(fixtures / "recording-rules-v1").decisions()
