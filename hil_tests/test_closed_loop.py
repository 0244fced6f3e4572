"""Rules through emulated chip, firmware and host. Emulated time is slowed, to spare a busy host."""

import threading

import numpy as np
import pynwb
import pytest

import neurorelay
from neurorelay import NeurorelayWarning, Rule, SettingError, Train, TriggerLimits
from neurorelay._session import Refusal
from neurorelay.analysis import band_power
from neurorelay.recording import verify
from neurorelay.recording.export import export
from neurorelay_protocol.messages import ErrorCode

RATE_HZ = 1562.5
SLOW = {"speed": "0.5", "ideal": True}
LIMITS = TriggerLimits(width="2ms", rate_hz=100, duty=0.2)
ALWAYS = {"window": "10ms", "refractory": "100ms", "max_age": "10s"}
CONFIG = """
[trigger]
width = "2ms"
rate_hz = 10
duty = 0.1

[[rules]]
name = "gamma"
feature = "band_power"
channels = 1
band = [60, 140]
window = "64ms"
threshold = 5000
trigger = "2ms"
refractory = "10s"
max_age = "10s"
"""


def acted(recording, outcome=None):
    found = [event for event in recording.events if event.kind == "decision"]
    return [event for event in found if outcome in (None, event.outcome)]


def edges(made):
    return [seen["time_s"] for seen in made.seen("trigger") if seen["level"]]


@pytest.mark.filterwarnings("ignore:the NWB file names no subject")
def test_a_configured_rule_fires_on_a_burst_and_all_is_kept(emulate, tmp_path):
    at = np.arange(2000)
    np.save(tmp_path / "s.npy", 200 * np.sin(2 * np.pi * 100 * at / RATE_HZ) * (at >= 500))
    (tmp_path / "c.toml").write_text(CONFIG)
    signal = {"signal": str(tmp_path / "s.npy"), "signal_rate_hz": RATE_HZ, "signal_scale_uv": 1}
    made = emulate("plain", "slip@100ms", chip="erec64", options=SLOW | signal, channels="0-1")
    sham = Rule(lambda _: True, name="control", trigger="1ms", sham=True, **ALWAYS)
    recording = made.board.record(tmp_path / "r", "1s", config=tmp_path / "c.toml", rules=[sham])

    [fired], [edge_s], [gap] = acted(recording, "fired"), edges(made), recording.gaps
    [pulse] = [event for event in recording.events if event.kind == "trigger"]
    assert 500 < fired.sample < pulse.sample
    assert pulse.sample == pytest.approx(
        (edge_s - made.seen("begin")[0]["time_s"]) * RATE_HZ, abs=2
    )
    window = recording.read(fired.sample - 99, fired.sample + 1)[:, 1]
    assert fired.value == pytest.approx(band_power(window, RATE_HZ, (60, 140)))
    assert acted(recording, "sham")
    assert made.board.stimulation_status()["armed"] == []

    log = recording.decisions("gamma")
    assert np.diff(log["sample"]).max() <= 2 * 6 + gap.stop - gap.start  # blocks of 3.84 ms
    assert log["sample"][-1] >= recording.samples - 6
    spoiled = (log["sample"] < 99) | (abs(log["sample"] - gap.stop - 49) <= 49)
    assert ((log["outcome"] == "gap") == spoiled).all()
    assert log["sample"][log["outcome"] == "fired"].tolist() == [fired.sample]
    assert recording.rules["gamma"]["refractory"] == 10
    assert verify(recording.path).ok

    export(recording.path, tmp_path / "r.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "r.nwb") as file:
        table = file.read().events["decisions"].to_dataframe()
    assert table[table.rule == "gamma"]["sample"].tolist() == [fired.sample]
    assert set(table.outcome) == {"fired", "sham"}


def test_the_board_has_the_last_word_and_a_hanging_callback_costs_nothing(
    emulate, tmp_path, monkeypatch
):
    monkeypatch.setattr("neurorelay._feed._CLOSING_PATIENCE_S", 0.1)
    made = emulate("plain", chip="erec64", options=SLOW, channels="0")
    board, released = made.board, threading.Event()
    wide = Rule(lambda _: True, name="wide", trigger="5ms", **ALWAYS)
    with pytest.raises(SettingError, match="needs the trigger armed"):
        board.record(tmp_path / "r", "1s", rules=[wide])
    assert not (tmp_path / "r").exists()

    board.arm(LIMITS)
    session = board._connection.session
    late = {"deadline_us": session.status().status.time_us - 1, "kind": 0x14}
    with pytest.raises(Refusal) as refusal:
        session.act("act_by", **late, arguments=(1000).to_bytes(4, "little"))
    assert refusal.value.reply.code == ErrorCode.LATE

    hangs = Rule(lambda _: released.wait(), name="hangs", trigger="1ms", **ALWAYS)
    with pytest.warns(NeurorelayWarning) as told:
        recording = board.record(tmp_path / "r", "500ms", rules=[wide, hangs])
    released.set()
    for thread in threading.enumerate():
        if thread.name == "the rule hangs":
            thread.join()
    assert (recording.samples, recording.gaps, edges(made)) == (781, [], [])
    assert recording.decisions("hangs")["outcome"][-1] == "failed"
    assert {(e.outcome, "over the limit" in e.text) for e in acted(recording)} == {
        ("refused", True)
    }
    assert {str(each.message).split()[2] for each in told} == {"wide", "hangs"}
    with pytest.raises(neurorelay.RecordingError, match="name one of wide, hangs"):
        recording.decisions()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::neurorelay.NeurorelayWarning")
def test_after_a_reset_rules_go_on_but_nothing_arms_the_board_again(emulate, tmp_path):
    made = emulate("plain", "reset@400ms,for=50ms", chip="erec64", options=SLOW, channels="0")

    def until_refused(window):
        if window.start > 700 and next(after_reset) > 3:
            made.board.stop()
        return True

    after_reset = iter(range(10**9))
    made.board.arm(LIMITS)
    rule = Rule(until_refused, trigger="1ms", **ALWAYS | {"refractory": 0})
    recording = made.board.record(tmp_path / "r", rules=rule)
    [gap] = recording.gaps
    assert 0 < len(acted(recording, "fired")) <= len(edges(made))
    assert max(edges(made)) < made.seen("begin")[0]["time_s"] + 0.41
    assert {event.outcome for event in acted(recording) if event.sample >= gap.stop} == {"refused"}


@pytest.mark.slow
def test_a_rule_gives_a_train(emulate, tmp_path):
    made = emulate("plain", chip="bbci64", options=SLOW, channels="0-3")
    limits = {"current_ua": 100, "charge_nc": 20, "area_um2": 100_000, "density_uc_cm2": 30}
    made.board.arm(neurorelay.Limits(**limits, imbalance=0.05, rate_hz=200, duty=0.2))
    train = Train(current_ua=50, phase_us=100, pulses=3, rate_hz=100)
    rule = Rule(lambda _: True, train=train, **ALWAYS | {"refractory": "10s"})
    recording = made.board.record(tmp_path / "r", "700ms", rules=[rule])
    [fired] = acted(recording)
    pulses = [event.sample for event in recording.events if event.kind == "stimulation"]
    assert (fired.outcome, np.diff(pulses).tolist()) == ("fired", [20, 20])
    assert fired.sample < pulses[0]


@pytest.mark.slow
def test_the_seizure_detector_as_a_rule(fixtures, tmp_path):
    uv, at = np.random.default_rng(5).normal(0, 20, (30 * 256, 4)), np.arange(10 * 256, 30 * 256)
    uv[at, 2] += 150 * np.sin(2 * np.pi * 20.3 * at / 256)
    np.save(tmp_path / "s.npy", uv)
    options = {"signal": tmp_path / "s.npy", "signal_rate": 256, "signal_scale": 1, "speed": 10}
    rule = Rule("seizure", trigger="1ms", refractory="1h", max_age="1h", sham=True)
    model = fixtures / "seizures-v1.model"
    with neurorelay.connect("emulated", chip="cht16", model=model, ideal=True, **options) as board:
        recording = board.record(tmp_path / "r", "25s", rules=[rule])
    [seizure] = neurorelay.detect_seizures(recording)
    log = recording.decisions()
    judged = log[~np.isnan(log["value"])]
    assert ((judged["value"] == 1) == (judged["sample"] >= seizure.sample)).all()
    assert [event.sample for event in acted(recording)] == [
        judged["sample"][judged["value"] == 1][0]
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the rule:neurorelay.NeurorelayWarning")
def test_rules_beside_a_card_rest_through_a_resumed_recording(emulate, tmp_path):
    board = emulate("plain", chip="erec64", options=SLOW | {"card": ""}, channels="0").board
    rule = Rule(lambda _: True, name="once", trigger="1ms", **ALWAYS | {"refractory": "1h"})

    def record_a_while(**how):
        seen = []

        def fail(progress):
            seen.append(progress.duration_s)
            if seen[-1] > seen[0]:
                raise ZeroDivisionError

        with pytest.raises(ZeroDivisionError):
            board.record(tmp_path / "r", card=True, resume=True, progress=fail, **how)
        return neurorelay.open(tmp_path / "r")

    board.arm(LIMITS)
    first = record_a_while(rules=rule)
    later = record_a_while(rules=rule)
    assert [event.outcome for event in acted(later)] == ["fired"]
    assert "refractory" in later.decisions(start=first.samples)["outcome"]
    with pytest.warns(NeurorelayWarning, match="without its rules once"):
        record_a_while()


@pytest.mark.slow
def test_a_train_given_by_hand_holds_rules_back_until_it_is_stopped(emulate, tmp_path):
    board = emulate("plain", chip="bbci64", options=SLOW, channels="0").board
    limits = {"current_ua": 100, "charge_nc": 20, "area_um2": 100_000, "density_uc_cm2": 30}
    board.arm(neurorelay.Limits(**limits, imbalance=0.05, rate_hz=200, duty=0.2))
    board.stimulate(Train(current_ua=50, phase_us=100, pulses=100_000, rate_hz=100))
    rule = Rule(lambda _: True, trigger="1ms", sham=True, **ALWAYS)
    assert "artifact" in board.record(tmp_path / "a", "200ms", rules=rule).decisions()["outcome"]
    assert not acted(neurorelay.open(tmp_path / "a"))
    board.stop_stimulation()
    assert acted(board.record(tmp_path / "b", "400ms", rules=rule))


@pytest.mark.exhaustive
def test_a_rule_fires_over_ble(emulate, tmp_path):
    made = emulate("ble", options={"speed": "1"}, bit_rate_hz=64_000)
    made.board.arm(LIMITS)
    rule = Rule(lambda _: True, trigger="1ms", **ALWAYS | {"window": "100ms"})
    recording = made.board.record(tmp_path / "r", "2s", rules=rule)
    assert 0 < len(acted(recording, "fired")) == len(edges(made))
    assert recording.gaps == []
