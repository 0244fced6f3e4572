import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neurorelay import Event
from neurorelay._errors import NeurorelayWarning, RecordingError
from neurorelay.chips import chip_type
from neurorelay.recording import (
    DiskFullError,
    Gap,
    LogWriter,
    Recording,
    RunDescription,
    check_new,
    description,
    index,
    log,
    logfile,
    verify,
    writer,
)
from neurorelay_protocol.messages import Cause, EventCode, Stream
from neurorelay_protocol.packets import Block, Packet, decode_block, encode_block, encode_event
from neurorelay_protocol.parser import Parser

START = datetime(2026, 3, 1, 9, 30, tzinfo=timezone(timedelta(hours=5, minutes=30)))
BOARD = {"kind": "emulated", "serial": "1", "firmware": "0.1.0", "runtime": "test"}
RUN = RunDescription(7, 11, 0, "erec64", {}, START, "Asia/Kolkata", BOARD, "0.1.0", {})
FRAMES = np.random.default_rng(1).integers(0, 256, (4000, 80), dtype=np.uint8)
COUNTS = chip_type("erec64")().decode(FRAMES)


def block(stream, first, frames, payload, run=RUN, coding=0):
    key = (run.recording, run.boot, run.run)
    return encode_block(Block(*key, stream, coding, first, first, frames, 5, payload))


def data(first, stop, run=RUN):
    """Sample n of the recording is always FRAMES[n], whichever run holds it."""
    payload = FRAMES[run.first_sample :][first:stop].tobytes()
    return block(Stream.DATA, first, stop - first, payload, run)


def stream(first, stop, run=RUN):
    return [data(at, at + 10, run) for at in range(first, stop, 10)]


def loss(first, stop, cause, bound=0):
    source = Stream.HOST if cause == Cause.LINK else Stream.EVENTS
    return block(
        source, first, stop - first, encode_event(EventCode.LOSS, cause=cause, bound=bound)
    )


def write(folder, items, samples=None, file_bytes=1 << 26, run=RUN, **ending):
    """With no `samples`, the last file is left as a killed recorder leaves it."""
    out = LogWriter(folder, file_bytes)
    for item in [run, *items]:
        out.append(item) if isinstance(item, bytes) else out.describe(item)
    if samples is None:
        out._file.close()
    else:
        out.close(samples, "duration", **ending)
    return folder


def packets(path):
    parser = Parser()
    found = parser.feed(path.read_bytes()) + parser.finish()
    assert all(isinstance(packet, Packet) for packet in found)
    return found


def data_packets(path):
    return [packet for packet in packets(path) if decode_block(packet.raw).stream == Stream.DATA]


def flip(path, offset):
    content = bytearray(path.read_bytes())
    content[offset] ^= 0x10
    path.write_bytes(content)


def check_samples(recording):
    """Every sample is right or in a gap. Returns which are present."""
    microvolts, counts = recording.read(), recording.read_counts()
    present = np.ones(recording.samples, bool)
    for gap in recording.gaps:
        present[gap.start : gap.stop] = False
    true = COUNTS[: recording.samples]
    assert recording.lost_samples == np.count_nonzero(~present)
    assert np.array_equal(counts, true * present[:, None])
    assert np.array_equal(microvolts, np.where(present[:, None], true * 3.125, np.nan), True)
    return present


@pytest.fixture
def by_index(monkeypatch):
    monkeypatch.setattr(log, "FULL_SCAN_BYTES", 0)


@pytest.fixture(params=["scan", "index"])
def either_way(request):
    if request.param == "index":
        request.getfixturevalue("by_index")


def test_round_trip(tmp_path, either_way):
    with Recording(write(tmp_path / "día 1", stream(0, 200), 200)) as recording:
        assert check_samples(recording).all()
        assert (recording.samples, recording.channels, recording.rate_hz) == (200, 64, 1562.5)
        assert recording.start_time.isoformat() == "2026-03-01T09:30:00+05:30"
        assert recording._description == RUN
        info = json.loads(json.dumps(recording.info()))
    assert (info["emulated"], info["complete"], info["firmware"]) == (True, True, "0.1.0")
    with pytest.raises(RecordingError, match="closed"):
        recording.read()
    report = verify(recording.path)
    assert (report.ok, report.notes) == (True, [])
    assert report.blocks == len(packets(recording.path / "000000.nrl"))


def test_ranges_and_columns(tmp_path):
    run = replace(RUN, settings={"channels": [3, 40, 63], "gain": 4}, emulator=None)
    recording = Recording(write(tmp_path, stream(0, 100), 100, run=run))
    assert (recording.channel_ids, recording.emulated) == ([3, 40, 63], False)
    assert np.array_equal(recording.read(13, 57, [2, 0]), COUNTS[13:57, [63, 3]] * 3.125 / 4)
    assert np.array_equal(recording.read_counts(95, 999, slice(1, 2)), COUNTS[95:100, [40]])
    assert np.array_equal(recording.read_counts(12, 14), COUNTS[12:14, [3, 40, 63]])
    assert recording.read(100).shape == recording.read(5, 5).shape == (0, 3)
    for bad in [(-1, 5), (101, 200), (9, 8), (0, 5, [3]), (0, 5, [-1]), (0, 5, [True])]:
        with pytest.raises(RecordingError, match="give"):
            recording.read(*bad)
    with pytest.raises(TypeError, match="sample indices"):
        recording.read(0, 1.5)


def test_each_gap_gets_its_best_explanation(tmp_path, either_way):
    items = [data(0, 10), loss(10, 60, Cause.LINK), data(60, 70), data(80, 90)]
    items += [loss(20, 40, Cause.OVERRUN), data(30, 35)]  # late, and a late backfill
    items += [loss(90, 100, Cause.SILENT, 2), loss(100, 120, Cause.SILENT, 3), loss(120, 125, 99)]
    recording = Recording(write(tmp_path, items, 150, gap_cause="link", gap_bound=9))
    assert recording.gaps == [
        Gap(10, 20, "link"),
        Gap(20, 30, "overrun"),
        Gap(35, 40, "overrun"),
        Gap(40, 60, "link"),
        Gap(70, 80, "damaged"),
        Gap(90, 120, "silent", True, 3),
        Gap(120, 125, "unknown"),
        Gap(125, 150, "link", True, 9),
    ]
    check_samples(recording)
    (problem,) = verify(tmp_path).problems
    assert "samples 70 to 80" in problem


def test_runs_are_placed_and_clipped(tmp_path, either_way):
    second = replace(
        RUN, boot=12, run=1, first_sample=100, gap_cause="reset", gap_bound=4, sample_limit=135
    )
    write(tmp_path, [*stream(0, 50), second, *stream(0, 50, second)], file_bytes=4000)
    recording = Recording(tmp_path)
    assert (recording.samples, recording.gaps) == (135, [Gap(50, 100, "reset", True, 4)])
    check_samples(recording)
    assert verify(tmp_path).ok


def test_damage_is_not_blamed_on_a_neighbouring_cause(tmp_path):
    second = replace(RUN, boot=12, run=1, first_sample=100, gap_cause="reset", gap_bound=4)
    write(tmp_path, [*stream(0, 50), second, *stream(0, 20, second)], 130, gap_cause="link")
    file = tmp_path / "000000.nrl"
    for packet in data_packets(file)[4::2]:
        flip(file, packet.offset + 99)
    found = [(gap.start, gap.cause) for gap in Recording(tmp_path).gaps]
    assert found == [(40, "damaged"), (50, "reset"), (110, "damaged"), (120, "link")]


def test_end_event_gives_the_length_and_the_unknown_is_skipped(tmp_path):
    clock = encode_event(EventCode.CLOCK, sent_ns=1, received_ns=2, utc_ns=3)
    items = [
        data(0, 10),
        block(9, 10, 10, bytes(800)),
        block(Stream.DATA, 10, 10, bytes(800), coding=1),
        block(Stream.DATA, 10, 10, bytes(400)),
        block(Stream.EVENTS, 0, 99, b"\x63"),
        block(Stream.DOCUMENTS, 0, 0, b"\xff"),
        block(Stream.HOST, 999, 0, clock),
        block(Stream.EVENTS, 30, 0, encode_event(EventCode.END)),
    ]
    recording = Recording(write(tmp_path, items))
    assert (recording.samples, recording.gaps) == (30, [Gap(10, 30, "damaged")])
    assert list(recording._clock_pairs()) == [(11, 0, 5, 1, 2, 3)]


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 6)), min_size=1, max_size=20))
def test_any_order_and_duplicates_by_scan_and_by_index(tmp_path_factory, spans):
    folder = tmp_path_factory.mktemp("order")
    expected = np.zeros(200, bool)
    for first, count in spans:
        expected[first * 5 : (first + count) * 5] = True
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "PIECE_BYTES", 5000)
        write(folder, [data(first * 5, (first + count) * 5) for first, count in spans], 200, 12000)
        scanned = Recording(folder)
        patch.setattr(log, "FULL_SCAN_BYTES", 0)
        patch.delattr(logfile.LogFile, "_scan")
        indexed = Recording(folder)
        assert indexed.info() == scanned.info() | {"checked": False}
        assert np.array_equal(check_samples(scanned), expected)
        assert np.array_equal(check_samples(indexed), expected)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folders = [write(tmp_path_factory.mktemp("whole"), stream(0, 300), n) for n in (300, None)]
    return [(folder / "000000.nrl", packets(folder / "000000.nrl")) for folder in folders]


@settings(max_examples=300)
@given(
    closed=st.booleans(),
    harm=st.sampled_from(["cut", "invert", "remove", "insert"]),
    place=st.floats(0, 1, exclude_max=True),
    length=st.integers(1, 4096),
)
def test_harm_anywhere_costs_only_the_blocks_it_touches(originals, closed, harm, place, length):
    source, whole = originals[not closed]
    content = source.read_bytes()
    start = int(place * len(content))
    stop = {"cut": len(content), "insert": start}.get(harm, start + length)
    middle = {"invert": bytes(byte ^ 0xFF for byte in content[start:stop]), "insert": b"?" * length}
    harmed = content[:start] + middle.get(harm, b"") + content[stop:]
    path = source.with_name("harmed.nrl")
    path.write_bytes(harmed)
    if harm == "cut" and start < len(whole[0].raw):
        with pytest.raises(RecordingError):
            Recording(path)
        return
    intact = [packet.raw for packet in whole if packet.raw in harmed]
    blocks = [found for found in map(decode_block, intact) if found.stream == Stream.DATA]
    expected = [found.first_frame + n for found in blocks for n in range(10)]
    assert list(np.flatnonzero(check_samples(Recording(path)))) == expected
    if sum(map(len, intact)) != len(harmed):
        assert not verify(path).ok


def test_rotation_and_lone_files(tmp_path, either_way):
    files = sorted(write(tmp_path, stream(0, 400), 400, 10_000).iterdir())
    assert [file.name for file in files] == [f"00000{n}.nrl" for n in range(len(files))]
    assert len(files) > 3
    assert check_samples(Recording(tmp_path)).all()
    held = []
    for file in files:
        alone = Recording(file)
        held += list(np.flatnonzero(check_samples(alone)))
        assert [gap.cause for gap in alone.gaps] == ([] if file == files[0] else ["elsewhere"])
        assert verify(file).ok
    assert held == list(range(400))


@pytest.mark.parametrize("which", [0, 1, -1])
def test_missing_file(tmp_path, either_way, which):
    file = sorted(write(tmp_path, stream(0, 400), 400, 10_000).iterdir())[which]
    lost = 10 * len(data_packets(file))
    file.unlink()
    recording = Recording(tmp_path)
    assert check_samples(recording).sum() == 400 - lost
    assert recording.complete == (which != -1)
    assert any(f"{file.name} is missing" in line for line in verify(tmp_path).problems)


def test_long_documents_span_blocks(tmp_path, by_index, monkeypatch):
    run = replace(RUN, config={"notes": "µ" * 5000})
    write(tmp_path, stream(0, 100), 100, run=run)
    assert verify(tmp_path).ok
    monkeypatch.delattr(logfile.LogFile, "_scan")
    assert Recording(tmp_path)._description == run


@pytest.mark.parametrize("harm", ["payload", "length", "cut"])
def test_damage_met_by_a_read(tmp_path, by_index, harm):
    file = write(tmp_path, stream(0, 100), 100) / "000000.nrl"
    recording = Recording(tmp_path)
    offset = data_packets(file)[4].offset
    if harm == "cut":
        os.truncate(file, offset + 70)
    else:
        flip(file, offset + (70 if harm == "payload" else 4))
        assert Recording(tmp_path).gaps == []
        assert Recording(tmp_path, check=True).gaps == [Gap(40, 50, "damaged")]
    with pytest.warns(NeurorelayWarning, match="000000.nrl is damaged"):
        check_samples(recording)
    assert recording.gaps == [Gap(40, 100 if harm == "cut" else 50, "damaged")]
    assert f"000000.nrl, offset {offset}:" in verify(tmp_path).problems[0]


def test_a_duplicate_stands_in_for_a_damaged_block(tmp_path, by_index):
    file = write(tmp_path, [*stream(0, 50), data(20, 30)], 50) / "000000.nrl"
    flip(file, data_packets(file)[2].offset + 70)
    with pytest.warns(NeurorelayWarning):
        assert check_samples(Recording(tmp_path)).all()


def test_an_index_that_disagrees(tmp_path, by_index):
    file = write(tmp_path, [data(0, 10), loss(10, 20, Cause.SLIP), data(20, 30)], 30) / "000000.nrl"
    content = file.read_bytes()
    for other in b"", loss(10, 20, Cause.OVERRUN):
        file.write_bytes(content.replace(loss(10, 20, Cause.SLIP), other))
        assert "index disagrees" in verify(tmp_path).problems[0]
        assert check_samples(Recording(tmp_path)).sum() == 20


def test_unreadable_sectors_become_damage():
    class Failing:
        def seek(self, offset):
            self.at = offset

        def read(self, count):
            if self.at <= 5000 < self.at + count:
                raise OSError(errno.EIO, "Input/output error")
            return b"x" * count

    assert logfile.read_salvaging(Failing(), 96, 9000) == b"x" * 4000 + bytes(4096) + b"x" * 904


def test_growing(tmp_path, either_way):
    source = write(tmp_path / "source", stream(0, 200), 200, 8000)
    folder = tmp_path / "growing"
    folder.mkdir()
    recording, stored = None, 0
    for file in sorted(source.iterdir()):
        content = file.read_bytes()
        ends = [packet.offset + len(packet.raw) for packet in data_packets(file)]
        for size in [*range(0 if recording else 1000, len(content), 613), len(content)]:
            assert not (recording and recording.complete)
            (folder / file.name).write_bytes(content[:size])
            recording = recording or Recording(folder)
            recording.refresh()
            assert recording.samples == stored + 10 * sum(end <= size for end in ends)
            assert check_samples(recording).all()
        stored += 10 * len(ends)
    assert (recording.samples, recording.complete) == (200, True)
    assert not any(file.damage for file in recording._log.files)


def test_never_closed_is_only_a_note(tmp_path):
    report = verify(write(tmp_path, [data(0, 10), loss(10, 20, Cause.OVERRUN), data(20, 30)]))
    assert report.ok
    assert "never closed" in report.notes[0]
    assert not Recording(tmp_path).complete


def test_foreign_files_and_blocks_are_left_out(tmp_path, either_way):
    folder = write(tmp_path / "ours", stream(0, 100), 100, 6000)
    other = replace(RUN, recording=8, first_sample=1000)
    theirs = write(tmp_path / "theirs", stream(0, 200, other), 1200, run=other) / "000000.nrl"
    shutil.copy(theirs, folder / "000009.nrl")
    with (folder / "000000.nrl").open("ab") as file:
        file.write(theirs.read_bytes()[:3000] + data(100, 110, other))
    (folder / "._000000.nrl").write_bytes(b"junk")
    (folder / "notes.txt").write_text("rat 4")
    recording = Recording(folder)
    assert (recording.samples, recording.complete) == (100, True)
    assert check_samples(recording).all()
    assert any("another recording" in note for note in verify(folder).notes)


def test_what_is_no_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(logfile, "MAX_FILE_BYTES", 1 << 20)
    (tmp_path / "empty").mkdir()
    (tmp_path / "nothing.nrl").touch()
    (tmp_path / "random").write_bytes(FRAMES.tobytes())
    (tmp_path / "bare").write_bytes(data(0, 10))
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", 1 << (28 if os.name == "nt" else 40))
    for name in "absent", "empty", "nothing.nrl", "random", "bare", "huge", "random/inside":
        with pytest.raises(RecordingError, match=r"\A.*; (give|put) .*\Z"):
            Recording(tmp_path / name)


def test_what_a_later_version_wrote(tmp_path, monkeypatch):
    write(tmp_path / "chip", [], 0, run=replace(RUN, chip="erec1024"))
    with monkeypatch.context() as patch:
        patch.setattr(description, "FORMAT", 2)
        write(tmp_path / "format", [], 0)
    for name in "chip", "format":
        with pytest.raises(RecordingError, match="upgrade neurorelay"):
            Recording(tmp_path / name)


def test_nothing_is_overwritten(tmp_path, monkeypatch):
    folder = tmp_path / "a" / "b"
    check_new(folder)
    LogWriter(folder).close(0, "stopped")
    assert not folder.parent.exists()
    file = write(folder, [data(0, 10)], 10) / "000000.nrl"
    content = file.read_bytes()
    for taken in folder, file, file / "inside":
        with pytest.raises(RecordingError, match="choose"):
            check_new(taken)
    monkeypatch.setattr(writer, "check_new", lambda folder: None)  # as when two recorders race
    late = LogWriter(folder)
    with pytest.raises(RecordingError, match="never overwritten"):
        late.describe(RUN)
    late.close(0, "failed")
    assert file.read_bytes() == content


def fill(folder, file_bytes):
    """Record until the disk is full, and check that exactly what was accepted is there."""
    out = LogWriter(folder, file_bytes)
    out.describe(RUN)
    accepted = 0
    try:
        for packet in stream(0, 4000):
            out.append(packet)
            accepted += 10
    except DiskFullError:
        out.close(4000, "disk full", gap_cause="link")
        out.close(4000, "again")
    recording = Recording(folder)
    assert recording.samples == accepted < 4000
    assert check_samples(recording).all()
    assert verify(folder).problems == []
    return recording


@pytest.mark.parametrize("room", range(1000, 12_000, 379))
def test_no_space_at_any_write(tmp_path, monkeypatch, room):
    real_write = os.write

    def write_in_room(descriptor, content):
        left = room - sum(file.stat().st_size for file in tmp_path.iterdir())
        if left <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_write(descriptor, content[: min(left, 500)])

    monkeypatch.setattr(os, "write", write_in_room)
    fill(tmp_path, 4000)


def test_no_space_from_the_start_leaves_the_folder_free(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "write", lambda descriptor, content: 0)
    out = LogWriter(tmp_path)
    with pytest.raises(DiskFullError):
        out.describe(RUN)
    out.close(0, "disk full")
    assert not list(tmp_path.iterdir())


def test_the_reserve_leaves_room_to_close(tmp_path, monkeypatch):
    monkeypatch.setattr(LogWriter, "free_bytes", lambda self: max(0, 9000 - self.bytes_written))
    assert fill(tmp_path, 1 << 26).info()["end_reason"] == "disk full"


@pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on file size to set")
def test_file_size_limit(tmp_path):
    script = (
        "import pathlib, resource, runpy, sys\n"
        "fill = runpy.run_path(sys.argv[1])['fill']\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "fill(pathlib.Path(sys.argv[2]), 1 << 26)\n"
    )
    subprocess.run([sys.executable, "-B", "-c", script, __file__, tmp_path], check=True)
    assert 18_000 < (tmp_path / "000000.nrl").stat().st_size <= 20_000


def test_syncs_once_its_interval_has_passed(tmp_path, monkeypatch):
    now_s, synced_s = [0.0], []
    monkeypatch.setattr(writer.time, "monotonic", lambda: now_s[0])
    out = LogWriter(tmp_path)
    out.describe(RUN)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced_s.append(now_s[0]))
    for packet in stream(0, 100):
        now_s[0] += 0.25
        out.append(packet)
    out.close(100, "duration")
    assert synced_s == [1.0, 2.0, 2.5]


def moment(sequence, frame, payload, time_us=0, run=RUN):
    key = (run.recording, run.boot, run.run)
    return encode_block(Block(*key, Stream.EVENTS, 0, sequence, frame, 0, time_us, payload))


RISE = encode_event(EventCode.INPUT, input=1, level=1, missed=0)
FALL = encode_event(EventCode.INPUT, input=0, level=0, missed=3)
PULSE = encode_event(EventCode.TRIGGER, width_us=250)


def rise(sample):
    return Event(sample, "input", input=1, rising=True)


def test_events_are_placed_sorted_and_counted_once(tmp_path, either_way):
    second = replace(RUN, boot=12, run=1, first_sample=300, gap_cause="reset", gap_bound=9)
    twice = moment(3, 5, RISE, 70)
    items = [moment(4, 250, PULSE), twice, *stream(0, 200), twice, moment(2, 5, FALL, 60)]
    items += [moment(1, 5, RISE, 50), moment(5, 6, b"\xf0later"), moment(6, 7, RISE[:2]), second]
    items += [*stream(0, 50, second), moment(3, 5, RISE, 70, second)]
    recording = Recording(write(tmp_path, items, 350, file_bytes=6000))
    fall = Event(5, "input", input=0, rising=False, missed=3)
    pulse = Event(250, "trigger", width_us=250)
    assert recording.events == [rise(5), fall, rise(5), pulse, rise(305)]
    assert (recording.samples, recording.gaps) == (350, [Gap(200, 300, "reset", True, 9)])
    assert check_samples(recording).sum() == 250
    [problem] = verify(tmp_path).problems  # the event cut short; a later kind is no damage
    assert "an event cannot be right" in problem


def test_an_event_ahead_of_its_sample_waits_for_it(tmp_path):
    out = LogWriter(tmp_path)
    out.describe(RUN)
    for item in (data(0, 10), moment(0, 10, RISE)):
        out.append(item)
    recording = Recording(tmp_path)
    assert (recording.samples, recording.gaps, recording.events) == (10, [], [])
    out.append(data(10, 20))
    out.close(20, "duration")
    recording.refresh()
    assert recording.events == [rise(10)]


def test_events_of_a_large_recording_come_from_its_indexes(tmp_path, by_index, monkeypatch):
    items = [item for n in range(0, 4000, 10) for item in (data(n, n + 10), moment(n, n, RISE))]
    write(tmp_path, items, 4000)
    counts, read = [], logfile.read_salvaging
    monkeypatch.setattr(
        logfile, "read_salvaging", lambda *args: counts.append(args[2]) or read(*args)
    )
    assert Recording(tmp_path).events == [rise(n) for n in range(0, 4000, 10)]
    assert 0 < sum(counts) < FRAMES.nbytes / 10


def test_the_index_keeps_an_event_whose_block_is_damaged(tmp_path, either_way):
    event = moment(0, 3, RISE)
    path = write(tmp_path, [data(0, 10), event, data(10, 20)], 20) / "000000.nrl"
    flip(path, path.read_bytes().index(event) + 40)
    assert Recording(tmp_path).events == [rise(3)]
    assert not verify(tmp_path).ok


def test_info_counts_events_and_says_why_the_board_restarted(tmp_path, cli):
    items = [data(0, 10), moment(0, 1, RISE), moment(1, 2, FALL), moment(2, 3, PULSE)]
    reasons = [("crash", "MemoryError in run.py"), ("watchdog", ""), ()]
    for n, reason in enumerate(reasons, 1):
        board = BOARD | dict(zip(("reset_cause", "reset_detail"), reason, strict=False))
        run = replace(RUN, boot=n, run=n, first_sample=20 * n, gap_cause="reset", board=board)
        items += [run, data(0, 10, run)]
    write(tmp_path / "run", items, 70)
    info = json.loads(cli.ok("info", "run", "--json").stdout)
    counts = {"input": 2, "trigger": 1, "mark": 0, "battery": 0, "detection": 0}
    assert (info["events"], info["missed_input_changes"]) == (counts, 3)
    assert [(gap["reset_cause"], gap["reset_detail"]) for gap in info["gaps"]] == [
        ("crash", "MemoryError in run.py"),
        ("watchdog", None),
        (None, None),
    ]
    text = cli.ok("info", "run").stdout
    assert "2 input, 1 trigger; 3 input changes missed\n" in text
    assert "10 to 20: reset; the firmware crashed: MemoryError in run.py\n" in text
    assert "30 to 40: reset; the board hung, and its watchdog restarted it\n" in text
    assert "50 to 60: reset\n" in text
