import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from neurorelay._errors import RecordingError
from neurorelay.chips import chip_type
from neurorelay.recording import Gap, LogWriter, Recording, RunDescription, log, verify
from neurorelay_protocol.messages import Stream
from neurorelay_protocol.packets import Block, encode_block

RUN = RunDescription(7, 11, 0, "erec64", {}, datetime(2026, 3, 1, tzinfo=UTC), "UTC", {}, "0.1.0")
NEXT = replace(RUN, boot=12, run=1, first_sample=300, gap_cause="reset", gap_bound=9)
FRAMES = np.random.default_rng(1).integers(0, 256, (40_000, 80), dtype=np.uint8)


def add(writer, first, stop, run=RUN):
    for at in range(first, stop, 10):
        payload = FRAMES[run.first_sample + at :][:10].tobytes()
        block = Block(7, run.boot, run.run, Stream.DATA, 0, at // 10, at, 10, 0, payload)
        writer.append(encode_block(block))


def begin(folder):
    writer = LogWriter(folder)
    writer.describe(RUN)
    add(writer, 0, 100)
    return writer


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("by_index", [False, True])
@pytest.mark.parametrize("fate", ["closed", "killed", "torn", "empty file"])
def test_only_new_files_are_written(tmp_path, monkeypatch, fate, by_index):
    monkeypatch.setattr(log, "FULL_SCAN_BYTES", 0 if by_index else 1 << 30)
    writer = begin(tmp_path)
    writer.close(100, "stopped") if fate == "closed" else writer.abandon()
    if fate == "torn":
        (tmp_path / "000000.nrl").write_bytes(contents(tmp_path)["000000.nrl"][:-5])
    before = contents(tmp_path)
    if fate == "empty file":
        (tmp_path / "000001.nrl").touch()
    writer = LogWriter.continuing(tmp_path)
    assert writer.descriptions == {(7, 11, 0): RUN}
    add(writer, writer.frames((7, 11, 0)), 200)
    writer.close(0, "duration")
    recording = Recording(tmp_path)
    assert before.items() < contents(tmp_path).items()
    assert (recording.complete, recording.info()["end_reason"]) == (True, "duration")
    assert np.array_equal(recording.read_counts(), chip_type("erec64")().decode(FRAMES[:200]))
    assert verify(tmp_path).ok == (fate != "torn")


def test_a_file_is_added_only_for_news(tmp_path):
    begin(tmp_path).abandon()
    for _ in range(2):
        LogWriter.continuing(tmp_path).close(100, "stopped")
        assert len(contents(tmp_path)) == 2
    assert Recording(tmp_path).complete


def test_late_blocks_fill_estimated_gaps(tmp_path):
    writer = begin(tmp_path)
    writer.describe(NEXT)
    add(writer, 0, 100, NEXT)
    writer.close(600, "board lost", "link", 5)
    writer = LogWriter.continuing(tmp_path)
    add(writer, 150, 250)
    add(writer, 150, 200, NEXT)
    writer.close(600, "board lost", "link", 5)
    assert Recording(tmp_path).gaps == [
        Gap(100, 150, "link"),
        Gap(250, 300, "reset", True, 9),
        Gap(400, 450, "link"),
        Gap(500, 600, "link", True, 5),
    ]
    assert verify(tmp_path).ok


def test_backfill_between_live_blocks_keeps_the_index_small(tmp_path):
    begin(tmp_path).abandon()
    writer = LogWriter.continuing(tmp_path)
    for at in range(100, 20_000, 10):
        add(writer, at + 19_900, at + 19_910)
        add(writer, at, at + 10)
    writer.close(0, "stopped")
    recording = Recording(tmp_path)
    assert (recording.samples, recording.gaps) == (39_900, [])
    assert len(recording._timeline.segments) <= 1 + 2 * 4  # two a MiB


def test_one_writer_at_a_time_and_no_lock_outlives_its_holder(tmp_path):
    writer = begin(tmp_path)
    with pytest.raises(RecordingError, match="another recorder or offload is writing"):
        LogWriter.continuing(tmp_path)
    writer.close(100, "stopped")
    code = (
        "import sys; from neurorelay.recording import LogWriter\n"
        "held = LogWriter.continuing(sys.argv[1]); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(RecordingError, match="another recorder"):
            LogWriter.continuing(tmp_path)
        holder.kill()
    LogWriter.continuing(tmp_path).abandon()
