"""Experiments from one configuration file, on emulated boards."""

import json
import runpy
import shutil
import signal
import socket
import sys
import threading
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import neurorelay
from neurorelay._safety import Safety
from neurorelay._unattended.experiment import Experiment
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import Options

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
TELL = [sys.executable, "-Sc", "import sys; print(sys.argv[1], file=open('told', 'a'))"]
SLOW_PATTERN = 'chip = "pattern"\nsettings.bit_rate_hz = 32000\n'


def written(folder, text):
    (folder / "experiment.toml").write_text(text)
    return folder / "experiment.toml"


def log_of(out):
    with suppress(FileNotFoundError):
        return (out / "experiment" / "log.txt").read_text()
    return ""


def alarms_in(recording):
    return [(each.alarm, each.raised) for each in recording.events if each.kind == "alarm"]


def samples_in(folder):
    with suppress(neurorelay.RecordingError):
        return neurorelay.open(folder).samples
    return 0


@contextmanager
def running(out, config, **options):
    experiment = Experiment(out, config, **options)
    thread = threading.Thread(target=experiment.run)
    thread.start()
    try:
        yield experiment
    finally:
        experiment.stop()
        thread.join()


def test_alarms_reach_the_recording_the_log_and_the_command(tmp_path, monkeypatch):
    full = SimpleNamespace(free=20_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    time_s = np.arange(1000) / 500
    wave = np.sin(2 * np.pi * 7 * time_s)
    np.save(tmp_path / "signal.npy", np.c_[300 * wave, 0 * wave + 700, 9000 * wave])
    config = written(
        tmp_path,
        'board = "emulated"\nchip = "cs16"\nduration = "80s"\n'
        'settings = {channels = "0-2", rate_hz = 500}\n'
        "battery = {capacity_mah = 1, current_ma = 100}\n"
        f"alarms.command = {json.dumps(TELL)}",
    )
    options = {"signal": tmp_path / "signal.npy", "signal_rate": 500, "signal_scale": 1}
    options |= {"faults": ["silent@3s,for=2s", "battery@9s,volts=3.5"]}
    Experiment(tmp_path / "out", config, {}, options | {"speed": "max", "ideal": True}).run()
    recording, log = neurorelay.open(tmp_path / "out"), log_of(tmp_path / "out")
    raised = [(name, True) for name in ("battery", "clipped", "disk", "flat", "loss")]
    assert sorted(alarms_in(recording)) == sorted([*raised, ("loss", False)])
    told = (tmp_path / "told").read_text()
    assert len(told.splitlines()) == 6
    for text in ("channel 1 is flat", "channel 2 is clipped", "3.50 V", "20.0 MB", "loss: 0.0"):
        assert text in told
        assert text in log
    assert "battery is at 4.00 V, good for about 27 s; NOT ENOUGH" in log
    assert recording.samples == 40_000


def test_a_board_that_is_absent_or_dies_leaves_the_other_alone(tmp_path, cli, until):
    out = tmp_path / "out"
    with socket.socket() as reserved, closing(LaunchedEmulator(Options("pattern"))) as steady:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        text = f'alarms.stall = "1s"\nboards.a.board = "{steady.address}"\n'
        text += f'boards.b.board = "socket://127.0.0.1:{port}"'
        experiment = Experiment(out, written(tmp_path, SLOW_PATTERN + text))
        thread = threading.Thread(target=experiment.run)
        thread.start()
        try:
            until(lambda: "b: ALARM stall" in log_of(out) and samples_in(out / "a"))
            reserved.close()
            cli.emulate("--chip", "pattern", "--port", port)
            until(lambda: "b: CLEARED stall" in log_of(out))
            cli.started[0].kill()
            until(lambda: "stall: no samples for 1 s: waiting for the board" in log_of(out))
        finally:
            experiment.stop()
            thread.join()
    a, b = neurorelay.open(out / "a"), neurorelay.open(out / "b")
    assert (a.gaps, a.info()["end_reason"], b.info()["end_reason"]) == ([], "stopped", "board lost")
    stalls = [raised for alarm, raised in alarms_in(b) if alarm == "stall"]
    assert (stalls[:2], stalls[-1]) == ([True, False], True)
    lead = (b.start_time - a.start_time).total_seconds() * a.rate_hz
    assert neurorelay.align(b, a, 0, 1).positions == pytest.approx([lead], abs=1)


@pytest.mark.slow
def test_the_recorder_goes_on_after_a_kill_and_after_a_shutdown(cli, until):
    address = cli.emulate("--chip", "pattern", "--card", "sd.img")
    written(cli.folder, f'{SLOW_PATTERN}card = true\nboard = "{address}"\n[schedule]\nevery = "1d"')
    record, out = ["record", "out", "--config", "experiment.toml"], cli.folder / "out"
    for life, ending in enumerate((signal.SIGKILL, signal.SIGTERM, signal.SIGINT)):
        recorder = cli.start(*record)
        [file] = until(lambda: list(out.glob(f"*Z/{life:06}.nrl")))  # noqa: B023
        until(lambda: file.stat().st_size > 6000)  # noqa: B023
        recorder.send_signal(ending)
        assert recorder.wait() == (0 if life else -signal.SIGKILL)
    [folder] = out.glob("*Z")
    recording = neurorelay.open(folder)
    assert (recording.gaps, recording.info()["runs"]) == ([], 1)
    assert log_of(out).count("going on with the experiment") == 2
    with pytest.raises(neurorelay.SettingError, match="begun with other settings"):
        Experiment(out, cli.folder / "experiment.toml", {"settings": {"channels": "0"}}).run()


@pytest.mark.slow
def test_each_period_gets_a_recording_and_a_finished_experiment_stays_so(tmp_path):
    text = 'duration = "3s"\nschedule = {every = "2s", length = "1s"}\n'
    with closing(LaunchedEmulator(Options("pattern", speed="max"))) as emulator:
        config = written(tmp_path, f'{SLOW_PATTERN}{text}board = "{emulator.address}"')
        for _ in range(2):
            Experiment(tmp_path / "out", config).run()
    recordings = [neurorelay.open(each) for each in (tmp_path / "out").glob("*Z")]
    assert [each.info()["end_reason"] for each in recordings] == ["duration"] * 2
    assert log_of(tmp_path / "out").count("recording into") == 2


@pytest.mark.slow
def test_a_preview_is_watched_and_a_flat_battery_is_waited_out(tmp_path, until):
    np.save(tmp_path / "signal.npy", np.c_[np.arange(500) % 100, np.zeros(500)])
    text = 'board = "emulated"\nchip = "erec64"\nsettings.channels = "0-3"\ncard = true\n'
    text += 'preview = {channels = "1-2", decimate = 2}\nalarms.channels_over = "1s"'
    options = {"signal": tmp_path / "signal.npy", "signal_rate": 1562.5, "signal_scale": 1}
    options |= {
        "speed": "max",
        "ideal": True,
        "faults": ["battery@3s,volts=3", "eject@0.1s,for=1d"],
    }
    stopped = Experiment(tmp_path / "out", written(tmp_path, text))
    stopped.stop()
    stopped.run()
    (tmp_path / "out" / "000000.nrl").touch()  # as a power cut in the first second leaves it
    experiment = Experiment(tmp_path / "out", written(tmp_path, text), {}, options)
    thread = threading.Thread(target=experiment.run)
    thread.start()
    try:
        until(lambda: "ended by: low battery" in log_of(tmp_path / "out"))
        assert thread.is_alive()
    finally:
        experiment.stop()
        thread.join()
    for text in ("channel 1 is flat", "has closed down", "ALARM card", "the card has 4.3 GB"):
        assert text in log_of(tmp_path / "out")


LOOP = """chip = "erec64"
settings.channels = "0"
alarms = {}
trigger = {width = "1ms", rate_hz = 50, duty = 0.1}
[[rules]]
feature = "band_power"
channels = [0]
band = [30, 90]
window = "100ms"
threshold = 1e-9
trigger = "1ms"
"""


@pytest.mark.slow
def test_after_a_fault_or_a_restart_only_a_person_or_rearm_arms_the_loop(
    tmp_path, until, monkeypatch
):
    out, request = tmp_path / "out", tmp_path / "out" / "experiment" / "arm"
    armings, arm = [], Safety.arm
    monkeypatch.setattr(Safety, "arm", lambda *given: armings.append(arm(*given)))
    monkeypatch.setattr("neurorelay._loop.loop._BLOCK_S", 0.05)  # for a busy computer

    def said(text):
        return log_of(out).count(text)

    with closing(LaunchedEmulator(Options("erec64", faults=("reset@0.3s",)))) as emulator:
        text = f'board = "{emulator.address}"\n{LOOP}'
        with running(out, written(tmp_path, text)):
            until(lambda: said("ALARM disarmed") and said(f"creating the file {request}"))
            assert (len(armings), said("CLEARED disarmed")) == (1, 0)
            request.touch()
            until(lambda: said("CLEARED disarmed"))
        request.touch()  # too early to be an answer
        with running(out, written(tmp_path, text)):
            until(lambda: sum(each.stat().st_size for each in out.glob("000001.nrl")) > 5000)
        assert (len(armings), said("the recorder was restarted")) == (2, 1)
        with running(out, written(tmp_path, f"rearm = true\n{text}")):
            until(lambda: said("CLEARED disarmed") == 2)
    assert len(armings) == 3
    assert ("disarmed", True) in alarms_in(neurorelay.open(out))


@pytest.mark.slow
def test_a_run_that_left_no_file_is_ended_but_no_other(tmp_path, until):
    options = Options("pattern", card=str(tmp_path / "sd.img"))
    with closing(LaunchedEmulator(options)) as emulator:
        text = f'{SLOW_PATTERN}card = true\nalarms = {{}}\nboard = "{emulator.address}"'
        config, out, other = written(tmp_path, text), tmp_path / "out", tmp_path / "other"
        with running(out, config) as experiment:
            until(lambda: samples_in(out))
            experiment.stop(leaves_cards_logging=True)
            until(lambda: "left logging" in log_of(out))
        (out / "000000.nrl").write_bytes(b"")
        (out / "status.json").touch()
        with running(other, config):
            until(lambda: "--take-over" in log_of(other))
        with running(out, config):
            until(lambda: samples_in(out))


def test_a_card_in_trouble_does_not_keep_a_period_from_starting(tmp_path, until):
    options = Options("pattern", card=str(tmp_path / "sd.img"), faults=("eject@0.1s,for=1d",))
    with closing(LaunchedEmulator(replace(options, speed="max"))) as emulator:
        text = f'{SLOW_PATTERN}card = true\nalarms = {{}}\nboard = "{emulator.address}"\n'
        for name in ("first", "next"):
            with running(tmp_path / name, written(tmp_path, text)):
                until(lambda: "ALARM card" in log_of(tmp_path / name))  # noqa: B023
            assert samples_in(tmp_path / name)


@pytest.mark.exhaustive
@pytest.mark.timeout(900)
def test_the_soak_in_small(tmp_path):
    assert runpy.run_path(BENCHMARKS / "soak.py")["soak"](tmp_path / "out", tmp_path, 2, 1, 0)


@pytest.mark.exhaustive
def test_the_streams_in_small(tmp_path):
    runpy.run_path(BENCHMARKS / "streams.py")["measure"](tmp_path, 2, 3)  # it checks every sample
