"""The commands as users run them, each in a process of its own."""

import json
import os
import signal
import socket
import sys
from datetime import timedelta

import edfio
import numpy as np
import psutil
import pynwb
import pytest
from scipy.signal import resample_poly

import neurorelay

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
EMULATED = ["--board", "emulated", "--chip", "erec64"]


class Target:
    """What `record` is aimed at: by default an emulator of its own, and else the bench's board."""

    def __init__(self, bench, chip, marked):
        self.launches, self._marked = bench.name == "emulated" and chip.name == "erec64", marked
        if self.launches:
            self.flags = ["--board", "emulated", *marked.flags]
        else:
            self.flags = ["--board", bench.address, "--chip", chip.name]

    def check(self, recording):
        assert (recording.samples > 0, recording.gaps) == (True, [])
        if self.launches:
            assert np.array_equal(recording.read(), self._marked.uv[: recording.samples])


@pytest.fixture
def target(bench, chip, marked):
    return Target(bench, chip, marked)


def samples_in(path):
    try:
        return neurorelay.open(path).samples
    except neurorelay.RecordingError:
        return 0


def gone(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(alive, processes))


def test_real_eeg_comes_back_from_nwb_in_volts_on_the_right_channels(cli, shared_recordings):
    source = shared_recordings / "eeg" / "chb01_03_Seizure.edf"
    cli.ok("record", "run1", *EMULATED, "--signal", source, "--duration", "40s", "--speed", "max")
    cli.ok("export", "run1", "run1.nwb")
    with pynwb.NWBHDF5IO(cli.folder / "run1.nwb") as io:
        [series] = io.read().acquisition.values()
        volts = series.get_data_in_units()
    source_v = np.array([channel.data for channel in edfio.read_edf(source).signals]).T * 1e-6
    wanted = resample_poly(source_v, 3125, 512)[: len(volts), np.arange(64) % 23]
    # What the chip's first-order high-pass at 1 Hz, and its low-pass's delay, make of it.
    hz = np.fft.rfftfreq(len(wanted), 1 / 1562.5)[:, None]
    response = 1j * hz / (1 + 1j * hz) * np.exp(-2j * np.pi * hz * 0.29e-3)
    wanted = np.fft.irfft(np.fft.rfft(wanted, axis=0) * response, axis=0)
    assert volts.shape == (62500, 64)
    error_v = (volts - wanted)[2000:].std(axis=0)
    # The chip's noise, and 2% for its gain mismatch.
    assert np.all(error_v < np.hypot(4.1e-6, 0.02 * wanted.std(axis=0)))
    assert wanted.std(axis=0).min() > 30e-6


def test_record_info_and_verify_against_a_separate_emulator(cli, marked):
    address = cli.emulate(*marked.flags, "--speed", "max", "--fault", "slip@1.0001s")
    for name in ("first", "second"):
        done = cli.ok("record", name, "--board", address, "--chip", "erec64", "--duration", "2s",
                      "--set", "channels=0-3,8", env=os.environ | {"TZ": "NPT-5:45"})  # fmt: skip
        assert "0:00:02.0 of 0:00:02.0" in done.stderr
        assert "lost 2  disk left" in done.stderr
        assert "2 samples lost in 1 gap (slip 2)" in done.stdout
        recording = neurorelay.open(cli.folder / name)
        assert np.array_equal(recording.read(0, 1562), marked.uv[:1562, [0, 1, 2, 3, 8]])
    assert recording.start_time.utcoffset() == timedelta(hours=5, minutes=45)
    info = json.loads(cli.ok("info", "second", "--json").stdout)
    wanted = {"chip": "erec64", "channels": 5, "rate_hz": 1562.5, "samples": 3125}
    wanted |= {"lost_samples": 2, "uv_per_count": [3.125] * 5, "emulated": True}
    assert {key: info[key] for key in wanted} == wanted
    assert info["gaps"][0].items() >= {"start": 1562, "stop": 1564, "cause": "slip"}.items()
    assert "5 (0-3,8)" in cli.ok("info", "second").stdout
    cli.ok("verify", "second")
    with (cli.folder / "second" / "000000.nrl").open("r+b") as file:
        file.seek(100_000)
        file.write(b"rot")
    damaged = cli.run("verify", "second")
    assert (damaged.returncode, "damaged: 000000.nrl" in damaged.stdout) == (1, True)


@pytest.mark.needs(chip="erec64")
def test_one_configuration_file_is_enough(bench, cli):
    (cli.folder / "rat.toml").write_text(
        f'board = "{bench.address}"\nchip = "erec64"\nduration = "1s"\n[settings]\ngain = 2\n'
        'channels = [4, 5]\n[subject]\nsubject_id = "R7"\nage = "P90D"\n'
    )
    cli.ok("record", "run", "--config", "rat.toml", "--set", "gain=4")
    cli.ok("export", "run", "run.nwb")
    assert neurorelay.open(cli.folder / "run").uv_per_count == [3.125 / 4] * 2
    with pynwb.NWBHDF5IO(cli.folder / "run.nwb") as io:
        assert io.read().subject.subject_id == "R7"


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
@pytest.mark.any_chip("erec64")
@pytest.mark.needs("real-time")
def test_a_signal_to_the_whole_group_stops_a_recording_cleanly(cli, target, until, name):
    recorder = cli.start("record", "run", *target.flags, start_new_session=True)
    until(lambda: samples_in(cli.folder / "run"))
    children = psutil.Process(recorder.pid).children(recursive=True)
    os.killpg(recorder.pid, getattr(signal, name))
    _, errors = recorder.communicate()
    recording = neurorelay.open(cli.folder / "run")
    assert (recorder.returncode, "Traceback" in errors) == (0, False)
    assert (recording.complete, recording.info()["end_reason"]) == (True, "stopped")
    target.check(recording)
    assert until(lambda: gone(children))


@pytest.mark.any_chip("erec64")
@pytest.mark.needs("real-time")
def test_a_killed_recorder_lacks_at_most_its_last_second_and_leaves_no_process(cli, target, until):
    recorder = cli.start("record", "run", *target.flags)
    until(lambda: samples_in(cli.folder / "run") > 3000)
    children = psutil.Process(recorder.pid).children(recursive=True)
    killed = neurorelay.open(cli.folder / "run").start_time.now().astimezone()
    recorder.kill()
    recorder.wait()
    recording = neurorelay.open(cli.folder / "run")
    assert recording.duration_s >= (killed - recording.start_time).total_seconds() - 1
    target.check(recording)
    assert (len(children), recording.complete) == (2 * target.launches, False)
    assert until(lambda: gone(children))


@pytest.mark.any_chip("erec64")
@pytest.mark.needs("real-time")
def test_the_next_recorder_takes_over_from_a_killed_one(bench, chip, cli, until):
    board = ["--board", bench.address, "--chip", chip.name]
    recorder = cli.start("record", "killed", *board)
    until(lambda: samples_in(cli.folder / "killed"))
    assert "no other program" in cli.error("record", "rival", *board)
    recorder.kill()
    recorder.wait()
    cli.ok("record", "next", *board, "--duration", "500ms")
    killed, later = (neurorelay.open(cli.folder / name) for name in ("killed", "next"))
    assert (later.complete, later.gaps) == (True, [])
    if "exact" in bench.capabilities and chip.name == "erec64":  # the signal starts again
        assert np.array_equal(later.read(0, 50), killed.read(0, 50))


def test_the_firmware_goes_when_emulate_is_killed(cli, until):
    cli.emulate("--chip", "erec64", "--ideal")
    children = until(psutil.Process(cli.started[0].pid).children)
    cli.started[0].kill()
    assert until(lambda: gone(children))


@posix
@pytest.mark.needs(chip="erec64")
def test_a_full_disk_stops_the_recording_cleanly(cli, target):
    import resource

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    speed = ["--speed", "max"] * target.launches
    done = cli.run("record", "run", *target.flags, *speed, preexec_fn=small_disk)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert done.stderr.splitlines()[-1].startswith("error: the disk is full")
    recording = neurorelay.open(cli.folder / "run")
    assert recording.samples > 5900
    target.check(recording)
    cli.ok("verify", "run")


def test_nothing_is_overwritten(cli):
    (cli.folder / "run").mkdir()
    (cli.folder / "run" / "000000.nrl").write_text("precious")
    assert "choose a new name" in cli.error("record", "run", *EMULATED)
    assert (cli.folder / "run" / "000000.nrl").read_text() == "precious"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("--chip erec46", "did you mean 'erec64'"),
        ("--set gian=2", "did you mean 'gain'"),
        ("--set gain=3", "use one of 1, 2, 4, 8"),
        ("--set channels=60-64", "from 0 to 63"),
        ("--set rate_hz=1000", "use 1562.5"),
        ("--set gain", "write it like"),
        ("--duration soon", "write it like 500ms"),
        ("--duration 0s", "give a longer one"),
        ("--speed warp", "use max"),
        ("--fault stal", "did you mean 'stall'"),
        ("--signal absent.edf", "absent.edf"),
        ("--signal-rate 5", "add --signal"),
        ("--config absent.toml", "absent.toml"),
        ("--board /dev/absent", "give --board"),
        ("--board loop:// --ideal", "are for an emulator"),
        ("--colour", "see `neurorelay record --help`"),
    ],
)
def test_a_mistake_gets_one_line_with_the_remedy(cli, arguments, said):
    assert said in cli.error("record", "run", *EMULATED, *arguments.split())
    assert not (cli.folder / "run").exists()


def test_a_port_that_is_no_board_is_reported(cli):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"socket://127.0.0.1:{mute.getsockname()[1]}"
        assert "no answer" in cli.error("record", "run", "--board", address, "--chip", "erec64")
    assert "nothing listens" in cli.error("record", "run", "--board", address, "--chip", "erec64")


@pytest.mark.parametrize("command", [["info"], ["verify"], ["export", "out.nwb"]])
def test_a_file_that_is_no_recording_gets_one_line(cli, command):
    (cli.folder / "notes.txt").write_text("not a recording")
    assert "notes.txt" in cli.error(command[0], "notes.txt", *command[1:])


def test_help_loads_no_heavy_library(cli):
    imports = cli.ok("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "typer" in imports
    assert "numpy" not in imports
