"""A closed loop's log must open in every later version. Never remake the sample."""

import shutil
from collections import Counter

import pytest

import neurorelay
from neurorelay import NeurorelayWarning, RecordingError
from neurorelay.recording import verify


@pytest.mark.parametrize("scan_bytes", [1 << 30, 0], ids=["scanned", "indexed"])
def test_decisions_format_1(fixtures, monkeypatch, scan_bytes):
    monkeypatch.setattr("neurorelay.recording.log.FULL_SCAN_BYTES", scan_bytes)
    recording = neurorelay.open(fixtures / "recording-rules-v1")
    counts = {"gap": 12, "fired": 1, "refractory": 39, "skipped": 8, "artifact": 1, "refused": 4}
    assert Counter(recording.decisions()["outcome"]) == counts
    [row] = recording.decisions("gamma", 41, 47).tolist()
    assert row == (41, "fired", pytest.approx(53.719925), pytest.approx(0.0083))
    fired, refused, *_ = (event for event in recording.events if event.kind == "decision")
    assert (fired.sample, fired.rule, fired.outcome, fired.text) == (41, "gamma", "fired", None)
    assert (refused.sample, refused.value) == (143, pytest.approx(92.971275))
    assert refused.text.startswith("a pulse so soon")
    assert recording.rules["gamma"]["band"] == [100, 300]
    assert verify(recording.path).ok


def test_damage_to_the_log_is_told(fixtures, tmp_path):
    recording = neurorelay.open(shutil.copytree(fixtures / "recording-rules-v1", tmp_path / "r"))
    [file] = recording._log.files
    [run] = file.runs.values()
    with file.path.open("r+b") as opened:
        opened.seek(run.decisions[-1].offset + 70)
        opened.write(b"wrong")
    with pytest.warns(NeurorelayWarning, match="decisions are missing"):
        assert 0 < len(recording.decisions()) < 65


def test_asking_for_what_is_not_there(fixtures):
    with pytest.raises(RecordingError, match="did you mean 'gamma'"):
        neurorelay.open(fixtures / "recording-rules-v1").decisions("gama")
    with pytest.raises(RecordingError, match="no rules"):
        neurorelay.open(fixtures / "recording-v1").decisions()
