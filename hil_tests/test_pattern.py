"""The pattern chip through the firmware: every line code, bit for bit and in its place."""

import numpy as np
import pytest

from neurorelay.recording import verify

pytestmark = pytest.mark.needs(chip="pattern")
LINE_CODES = ["ddr", "clocked", "pwm"]


def record(board, folder, seconds, **settings):
    board.configure(**settings)
    recording = board.record(folder / "run", seconds)
    report = verify(recording.path)
    received = recording.samples - recording.lost_samples
    assert report.problems == []
    assert report.notes == [f"all {received} frames passed the chip's own check"]
    return recording


def check_counters(recording, start=0):
    high, low = (recording.read(channels=[0, 1]).astype(float) % 2**16).T
    present = ~np.isnan(low)
    assert present.sum() == recording.samples - recording.lost_samples
    assert np.array_equal((high * 2**16 + low)[present], (start + np.flatnonzero(present)) % 2**32)


@pytest.mark.parametrize(
    "settings",
    [
        {"line_code": "ddr", "frame_bits": 32, "clock": "board"},
        {"line_code": "clocked", "frame_bits": 333, "pattern": "random", "bit_rate_hz": 3_141_593},
        {"line_code": "pwm", "frame_bits": 75, "preamble_bits": 16},
    ],
    ids=LINE_CODES,
)
def test_odd_frames_come_whole_through_the_counters_wrap(board, tmp_path, settings):
    start = 2**32 - 1000
    recording = record(board, tmp_path, 0.3, _counter_start=start, **settings)
    assert (recording.gaps, recording.samples > 2000) == ([], True)
    check_counters(recording, start)


@pytest.mark.parametrize("line_code", LINE_CODES)
def test_a_slip_costs_at_most_two_frames_and_no_wrong_one(board, faults, tmp_path, line_code):
    slips = {0.2003: -1, 0.4003: 1, 0.6003: -3, 0.8003: 2}
    faults.add(*(f"slip@{at_s}s,edges={edges}" for at_s, edges in slips.items()))
    recording = record(board, tmp_path, 1, line_code=line_code, pattern="random")
    check_counters(recording)
    for gap, at_s in zip(recording.gaps, slips, strict=True):
        assert (gap.cause, gap.estimated) == ("slip", False)
        assert gap.start <= at_s * recording.rate_hz < gap.stop <= gap.start + 2


def test_estimated_gaps_keep_within_their_bounds(board, faults, tmp_path):
    faults.add("silent@300ms,for=400ms", "reset@1s")
    recording = record(board, tmp_path, 3)
    assert [(gap.cause, gap.estimated) for gap in recording.gaps] == [
        ("silent", True),
        ("reset", True),
    ]


def test_record_says_how_the_frames_fared(cli):
    flags = ["--board", "emulated", "--chip", "pattern", "--speed", "max", "--duration", "1s"]
    done = cli.ok("record", "run", *flags, "--set", "rate_hz=1000", "--set", "channels=5")
    assert done.stdout.endswith("nothing lost\nall 1000 frames passed the chip's own check\n")


@pytest.mark.parametrize(("attached", "named"), [("pattern", "erec64"), ("erec64", "pattern")])
def test_the_wrong_chip_is_refused_before_anything_is_written(cli, attached, named):
    address = cli.emulate("--chip", attached, "--ideal")
    error = cli.error("record", "run", "--board", address, "--chip", named, "--duration", "1s")
    assert f"the chip is not {named}" in error
    assert not (cli.folder / "run").exists()
