"""The outage campaign in small, and resuming a recording over USB."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import neurorelay
from neurorelay.links import clock_for

CAMPAIGN = Path(__file__).parents[1] / "benchmarks" / "outages.py"


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_outages_and_a_killed_recorder_lose_nothing(tmp_path, seed):
    recording = runpy.run_path(CAMPAIGN)["campaign"](tmp_path / "run", 4, 25, seed)
    assert (recording.gaps, recording.info()["files"]) == ([], 2)


def test_a_recording_is_resumed_across_a_reset_that_no_recorder_saw(cli, marked, until):
    address = cli.emulate(*marked.flags, "--speed", "3", "--fault", "reset@4s")
    record = ["record", "run", "--board", address, "--chip", "erec64", "--resume"]
    first = cli.start(*record, "--duration", "24s")
    until(lambda: (cli.folder / "run" / "000000.nrl").exists())
    until(lambda: neurorelay.open(cli.folder / "run").duration_s > 0.5)
    first.kill()
    first.wait()
    clock = clock_for(address)
    killed_ns = clock.steady_ns()
    until(lambda: clock.steady_ns() > killed_ns + 4.5e9)
    clock.close()
    assert "other settings" in cli.error(*record, "--set", "gain=2")
    cli.ok(*record)
    recording = neurorelay.open(cli.folder / "run")
    gap = recording.gaps[0]
    assert (recording.samples, gap.cause, gap.estimated) == (37500, "reset", True)
    true = marked.true_indices(recording.read())
    assert np.array_equal(true[: gap.start], np.arange(gap.start))
    assert abs(true[gap.stop] - gap.stop) <= gap.bound < 400
    assert "has ended (duration)" in cli.error(*record)
