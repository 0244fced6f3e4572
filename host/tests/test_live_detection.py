"""A detector from its model file to events, through emulated chip, firmware and host."""

import dataclasses
import threading
from types import SimpleNamespace

import numpy as np
import pynwb
import pytest

import neurorelay
from neurorelay import NeurorelayWarning, SettingError
from neurorelay._detectors.live import LiveDetection
from neurorelay._tally import Tally
from neurorelay.analysis.seizures import SeizureDetector
from neurorelay.chips import chip_type
from neurorelay.chips.trained import Trained
from neurorelay.recording.export import export
from neurorelay.signals import synthetic

RATE_HZ = 256
SEIZURES_S = [(10, 30), (50, 70)]


@pytest.fixture
def model(fixtures):
    """It was trained on four channels of noise, with a 20 Hz rhythm on the third."""
    return Trained.load(fixtures / "seizures-v1.model")


@pytest.fixture
def connect(tmp_path, model):
    uv = np.random.default_rng(5).normal(0, 20, (80 * RATE_HZ, 4))
    for start_s, stop_s in SEIZURES_S:
        at = np.arange(start_s * RATE_HZ, stop_s * RATE_HZ)
        uv[at, 2] += 150 * np.sin(2 * np.pi * 20.3 * at / RATE_HZ)
    np.save(tmp_path / "s.npy", uv)
    usual = {"signal": tmp_path / "s.npy", "signal_rate": RATE_HZ, "signal_scale": 1}
    usual |= {"chip": "cht16", "model": model, "speed": "max"}
    return lambda **options: neurorelay.connect("emulated", **usual | options)


def detections(recording):
    return [event for event in recording.events if event.kind == "detection"]


@pytest.mark.filterwarnings("ignore:the NWB file names no subject")
def test_seizures_are_told_kept_and_found_again(connect, tmp_path):
    told = []
    with connect() as board:
        recording = board.record(tmp_path / "r", "65s", on_detection=told.append)
    first, second = found = detections(recording)
    for event, (start_s, _) in zip(found, SEIZURES_S, strict=True):
        assert start_s + 2 < event.sample / RATE_HZ < start_s + 6
    assert 29 < first.stop / RATE_HZ < 33
    assert second.stop == recording.samples
    assert told[1::2] == found == neurorelay.detect_seizures(recording)
    assert told[::2] == [dataclasses.replace(event, stop=None) for event in found]
    assert [each["stop"] for each in recording.info()["detections"]] == [first.stop, second.stop]
    export(recording.path, tmp_path / "r.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "r.nwb") as file:
        table = file.read().events["detections"]
        assert table["timestamp"][0] == pytest.approx(first.sample / RATE_HZ, abs=0.01)
        assert table["duration"][0] == pytest.approx((first.stop - first.sample) / RATE_HZ, 0.01)


@pytest.mark.slow
def test_a_seizure_is_in_the_recording_while_it_lasts(connect, tmp_path):
    seen = []

    def look(_):
        if not seen and told.is_set():
            seen.extend(detections(neurorelay.open(tmp_path / "r")))
        if seen:
            board.stop()

    told = threading.Event()
    with connect(speed=20) as board:
        board.record(tmp_path / "r", progress=look, on_detection=lambda _: told.set())
    assert seen[0].text == "seizure"


@pytest.mark.parametrize(
    "fault", ["reset@20s", pytest.param("drop@15s,every=2s", marks=pytest.mark.slow)]
)
def test_live_and_afterwards_agree_through_trouble(connect, tmp_path, fault):
    with connect(faults=[fault]) as board:
        recording = board.record(tmp_path / "r", "60s")
    found = detections(recording)
    assert bool(recording.gaps) != fault.startswith("drop")  # what the link drops is sent again
    assert len(found) == 2 + bool(recording.gaps)
    assert found == neurorelay.detect_seizures(recording)
    assert not any(np.isnan(recording.read(event.sample, event.stop)).any() for event in found)


def test_a_failing_detector_leaves_the_recording_whole(connect, tmp_path, monkeypatch):
    with connect() as board, monkeypatch.context() as patch:
        patch.setattr(SeizureDetector, "feed", lambda *_: 1 / 0)
        with pytest.warns(NeurorelayWarning, match="detector has stopped.*ZeroDivision"):
            recording = board.record(tmp_path / "r", "40s")
        patch.undo()
        with pytest.warns(NeurorelayWarning, match="on_detection raised"):
            other = board.record(tmp_path / "other", "40s", on_detection=lambda _: 1 / 0)
    assert (recording.duration_s, recording.gaps, recording.complete) == (40, [], True)
    assert len(neurorelay.detect_seizures(recording)) == len(detections(other)) == 1


@pytest.mark.slow
def test_a_model_that_does_not_fit_is_refused(connect, model, tmp_path):
    arrays = {**model.arrays, "features": model.arrays["features"] + 32}
    with (
        connect(model=dataclasses.replace(model, arrays=arrays)) as board,
        pytest.raises(SettingError, match="'features' must hold"),
    ):
        board.record(tmp_path / "r", "1s")
    with connect(model=None, settings={"rate_hz": RATE_HZ}) as board:
        recording = board.record(tmp_path / "r", "1s")
    with pytest.raises(SettingError, match="no seizure detector"):
        neurorelay.detect_seizures(recording)
    with pytest.raises(SettingError, match="was made for"):
        neurorelay.detect_seizures(recording, model=model)
    with pytest.raises(SettingError, match="too short for a baseline"):
        neurorelay.detect_depolarisations(recording)


@pytest.mark.slow
def test_a_depolarisation_spreads_from_channel_to_channel(connect, tmp_path):
    uv = synthetic(2000, 3, 0).read(0, 120 * 2000)
    at_s = np.arange(len(uv)) / 2000
    for channel, delay_s in ((1, 60), (0, 90)):
        uv[:, channel] *= np.interp(at_s - delay_s, [0, 10, 40, 70], [1, 0.25, 0.25, 1])
        uv[:, channel] += np.interp(at_s - delay_s, [0, 10, 30, 50], [0, -1800, -1800, 0])
    np.save(tmp_path / "s.npy", uv)
    settings = {"rate_hz": 2000, "highpass_hz": 0.01, "channels": "0-2"}
    with connect(model=None, settings=settings, signal_rate=2000) as board:
        recording = board.record(tmp_path / "r", "120s")
    first, second = neurorelay.detect_depolarisations(recording)
    assert (first.channel, second.channel) == (1, 0)
    assert 65 < first.sample / 2000 < 85
    assert (second.sample - first.sample) / 2000 == pytest.approx(30, abs=4)


def test_the_detector_waits_for_frames_that_may_be_sent_again(model):
    tally = Tally(1, 1, 0, 4)
    run = SimpleNamespace(tally=tally, first_sample=100, end=150)
    live = LiveDetection(chip_type("cht16")(None, model), None)
    live._runs = SimpleNamespace(placed=run, by_identity={0: run})
    live._writer = SimpleNamespace(descriptions=[run])
    tally.wanted_frames.add(20, 30)
    live.keep()
    assert live._settled == 120
    tally.wanted_frames.remove(20, 30)
    live.keep()
    assert live._settled == 150
