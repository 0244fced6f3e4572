"""Offload, from cards that are laid out here byte by byte."""

import errno
import json
import struct
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pytest

import neurorelay
from neurorelay import Gap, RecordingError, offload
from neurorelay._offload import merge, sources
from neurorelay.chips import chip_type
from neurorelay.recording import LogWriter, RunDescription, documents, verify, writer
from neurorelay_protocol.messages import EventCode, Stream
from neurorelay_protocol.packets import Block, decode_block, encode_block, encode_event, seal
from neurorelay_protocol.parser import Parser

CHIP = chip_type("erec64")()
FRAME_US = 640
FRAMES = np.random.default_rng(1).integers(0, 256, (60_000, 80), dtype=np.uint8)
BOARD = {"kind": "emulated", "serial": "1", "firmware": "0.1.0", "runtime": "test"}
SETUP = {
    "format": 1, "chip": "erec64", "settings": CHIP.settings, "registers": {}, "board": BOARD,
    "host_version": "0.1.0", "emulator": {}, "config": {}, "time_zone": "IST",
    "utc_offset_s": 19800, "sample_limit": None,
}  # fmt: skip
START = datetime(2026, 3, 1, tzinfo=UTC)


class Run:
    """Its frame 0 is the chip's frame `truth`, 0.64 s after the board's boot."""

    def __init__(self, number=0, truth=0, cause="power", recording=7):
        self.key, self.truth, self.cause = (recording, 100 + number, number), truth, cause

    def block(self, stream, sequence, frame, frames, payload):
        time_us = (1000 + frame) * FRAME_US
        return encode_block(Block(*self.key, stream, 0, sequence, frame, frames, time_us, payload))

    def head(self, **boot):
        boot = {"reset_cause": self.cause, "resumed": self.key[2] > 0, **boot}
        parts = [*documents.split("setup", json.dumps(SETUP))]
        parts += documents.split("boot", json.dumps(boot))
        return [self.block(Stream.DOCUMENTS, at, 0, 0, part) for at, part in enumerate(parts)]

    def data(self, first, stop):
        return [
            self.block(Stream.DATA, at // 50, at, 50, FRAMES[self.truth + at :][:50].tobytes())
            for at in range(first, stop, 50)
        ]

    def event(self, sequence, frame, code, **fields):
        return [self.block(Stream.EVENTS, sequence, frame, 0, encode_event(code, **fields))]

    def end(self, frame, sequence=0):
        return self.event(sequence, frame, EventCode.END)

    def clock(self):
        now_ns = 10**12 + self.truth * FRAME_US * 1000
        utc_ns = int(START.timestamp()) * 10**9 + now_ns - 10**12 + 500_000
        times = {"sent_ns": now_ns - 500_000, "received_ns": now_ns + 500_000, "utc_ns": utc_ns}
        return self.event(0, 0, EventCode.CLOCK, **times)

    def file(self, first, stop, *more):
        return self.head() + self.data(first, stop) + [each for some in more for each in some]

    def described(self, **place):
        facts = ("erec64", CHIP.settings, START, "UTC", BOARD, "0.1.0", {})
        return RunDescription(*self.key, *facts, **place)


RUN = Run()


def padded(packets):
    data = bytearray()
    for at, packet in enumerate(packets, 1):
        data += packet
        if at % 7 == 0 or at == len(packets):
            data += seal(0xFF, bytes(-(len(data) + 12) % 512))
    return bytes(data)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def card(tmp_path):
    def make(*files, first=1):
        folder = tmp_path / "card" / "NRELAY"
        folder.mkdir(parents=True, exist_ok=True)
        for number, file in enumerate(files, first):
            data = file if isinstance(file, bytes) else padded(file) + bytes(3000)
            (folder / f"{number:08d}.NRL").write_bytes(data)
        return folder.parent

    return make


def live(folder, *items, ending):
    log = LogWriter(folder)
    for item in items:
        if isinstance(item, RunDescription):
            log.describe(item)
        else:
            for packet in item:
                log.append(packet)
    log.close(*ending)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_whole(folder, samples):
    recording = neurorelay.open(folder)
    assert (recording.gaps, recording.complete, verify(folder).problems) == ([], True, [])
    assert np.array_equal(recording.read_counts(), CHIP.decode(FRAMES[:samples]))
    packets = [each.raw for data in contents(folder).values() for each in Parser().feed(data)]
    kept = [raw for raw in packets if decode_block(raw).stream != Stream.DOCUMENTS]
    assert len(kept) == len(set(kept))
    return recording


def assert_repeatable(source, out):
    before = contents(out)
    assert not any(each.added_bytes for each in offload(source, out).recordings)
    assert contents(out) == before


def test_files_become_one_recording_once(card, out, monkeypatch):
    monkeypatch.setattr(merge, "LogWriter", partial(LogWriter, max_file_bytes=1_500_000))
    source = card(RUN.file(0, 30_000, RUN.clock()), RUN.file(30_000, 40_000, RUN.end(40_000, 1)))
    before, steps = contents(source), []
    offload(source, out, progress=lambda done, total: steps.append(done / total))
    monkeypatch.undo()
    info = assert_whole(out, 40_000).info()
    assert (info["files"], info["end_reason"], info["emulated"]) == (3, "stopped", True)
    assert abs(datetime.fromisoformat(info["start_time"]) - START).total_seconds() < 1e-3
    assert info["start_time"].endswith("+05:30")
    assert (steps, steps[-1], contents(source)) == (sorted(steps), 1, before)
    assert_repeatable(source, out)


def test_a_bulk_write_is_indexed_like_a_scan_whatever_the_stamps(card, out):
    jitter_us = np.random.default_rng(2).integers(0, 60, 800).tolist()
    blocks = [decode_block(packet) for packet in RUN.data(0, 40_000)]
    blocks = [each._replace(time_us=each.time_us + jitter_us[each.sequence]) for each in blocks]
    offload(card([*RUN.head(), *map(encode_block, blocks)]), out)
    assert_whole(out, 40_000)


@pytest.mark.parametrize("torn", [b"", RUN.data(5500, 5550)[0][:700]], ids=["aligned", "torn"])
@pytest.mark.parametrize("stale", [Run(recording=8), Run(1), RUN], ids=["recording", "run", "file"])
def test_stale_tails_are_ignored(card, out, stale, torn):
    tail = torn + padded(stale.file(0, 2000) + ([] if stale is RUN else stale.data(5500, 6000)))
    report = offload(card(padded(RUN.file(5000, 5500)) + tail, first=9), out)
    recording = neurorelay.open(out)
    assert (recording.samples, recording.gaps) == (5500, [Gap(0, 5000, "elsewhere")])
    assert (len(report.recordings), report.problems, verify(out).ok) == (1, [], True)
    assert recording.info()["end_reason"] == "cut short"


def test_a_stale_start_is_told_by_its_file_number(card, out):
    erased = Run(recording=8)
    source = card(RUN.head(file=1) + RUN.data(0, 500), erased.head(file=1) + erased.data(0, 500))
    assert len(offload(source, out).recordings) == 1
    assert_whole(out, 500)


def test_a_file_that_was_never_written_is_left_alone(card, out):
    source = card(RUN.file(0, 500), Run(recording=8).data(0, 500), RUN.data(0, 100), b"")
    report = offload(source, out, erase=True)
    assert_whole(out, 500)
    assert (report.erased, len(report.notes), report.problems) == (["00000001.NRL"], 3, [])


@pytest.mark.parametrize("harmed", [slice(20_000, 90_000), slice(0, 512)])
def test_blocks_behind_damage_are_taken_and_the_file_is_kept(card, out, harmed):
    second = bytearray(padded(RUN.file(500, 3000, RUN.end(3000))))
    second[harmed] = bytes(harmed.stop - harmed.start)
    report = offload(card(RUN.file(0, 500), bytes(second)), out, erase=True)
    recording = neurorelay.open(out)
    assert (recording.samples, report.erased) == (3000, ["00000001.NRL"])
    assert recording.gaps == ([Gap(700, 1600, "damaged")] if harmed.start else [])
    assert "00000002.NRL: it is damaged" in report.problems[0]


@pytest.mark.parametrize("inside", [False, True])
def test_the_live_recording_is_completed(card, out, inside):
    folder = out / "mouse 3" if inside else out
    edge = RUN.event(0, 700, EventCode.INPUT, input=0, level=1, missed=0)
    ending = (2600, "board lost", "link", 9)
    live(folder, RUN.described(), RUN.data(0, 500), RUN.data(1000, 1500), ending=ending)
    before = contents(out)
    source = card(RUN.file(0, 750, edge, RUN.data(750, 2500), RUN.end(2500, 1)))
    assert offload(source, out).recordings[0].path == folder
    recording = assert_whole(folder, 2500)
    assert ([event.sample for event in recording.events], recording.start_time) == ([700], START)
    assert before.items() < contents(out).items()
    assert_repeatable(source, out)


def test_an_ending_that_the_card_does_not_reach_stays(card, out):
    live(out, RUN.described(), RUN.data(0, 500), ending=(2600, "board lost", "link", 9))
    offload(card(RUN.file(0, 1000)), out)
    assert neurorelay.open(out).gaps == [Gap(1000, 2600, "link", True, 9)]


def test_damage_in_the_recording_is_mended(card, out):
    source = card(RUN.file(0, 3000))
    offload(source, out)
    with (out / "000000.nrl").open("r+b") as file:
        file.seek(50_000)
        file.write(bytes(9000))
    offload(source, out)
    assert np.array_equal(neurorelay.open(out).read_counts(), CHIP.decode(FRAMES[:3000]))


def test_recordings_are_kept_apart(card, out, run_here):
    source = card(RUN.file(0, 500), Run(recording=8).file(0, 1000))
    assert "2 recordings are each in a subfolder" in run_here("offload", source, out)
    assert_whole(out / "0001-0000000000000007", 500)
    (out / "0002-0000000000000008").rename(out / "renamed")
    assert run_here("offload", source, out).count("nothing new") == 2
    assert_whole(out / "renamed", 1000)
    offload(source, out / "renamed")
    assert neurorelay.open(out / "renamed" / "0001-0000000000000007").samples == 500


@pytest.fixture
def slow(monkeypatch):
    """Reads the folder as a board is read. Gives the bytes read, and can cut the link."""
    local = sources._local_source

    class Link(list):
        limit = 1 << 40

    counts = Link()

    def read(inner, offset, count):
        counts.append(count)
        if sum(counts) > counts.limit:
            raise neurorelay.LinkError("out of reach")
        return inner(offset, count)

    def source(*arguments):
        files = local(*arguments).files
        for file in files:
            file.read = partial(read, file.read)
        return sources.Source(files, 4096, 32 << 10)

    monkeypatch.setattr(sources, "_local_source", source)
    return counts


def test_it_resumes_without_reading_everything_again(card, out, slow):
    source = card(padded(RUN.file(0, 40_000)) + bytes(4 << 20))
    slow.limit = 2_400_000
    with pytest.raises(neurorelay.LinkError):
        offload(source, out, erase=True)
    assert 25_000 < neurorelay.open(out).samples < 30_000
    slow.clear()
    offload(source, out)
    assert_whole(out, 40_000)
    assert sum(slow) < 1_400_000


def test_only_what_the_live_recording_lacks_is_read(card, out, slow):
    pulses = {at: RUN.event(at, 5000 * at, EventCode.TRIGGER, width_us=1) for at in range(8)}
    parts = [pulses[at] + RUN.data(5000 * at, 5000 * at + 5000) for at in range(8)]
    came = [*parts[:2], parts[2][1:], *parts[3:6], parts[6][:40], parts[6][50:], parts[7]]
    live(out, RUN.described(), *came, RUN.end(40_000, 8), ending=(40_000, "stopped"))
    offload(card(RUN.file(0, 0, *parts, RUN.end(40_000, 8))), out)
    assert len(assert_whole(out, 40_000).events) == 8
    assert sum(slow) < 1_400_000


def test_a_full_disk_erases_nothing_and_the_rest_follows_later(card, out, monkeypatch):
    source = card(RUN.file(0, 20_000), RUN.file(20_000, 40_000))
    with monkeypatch.context() as patch:
        patch.setattr(LogWriter, "free_bytes", lambda log: log.bytes_written < 2_000_000)
        with pytest.raises(RecordingError, match="the disk is full"):
            offload(source, out, erase=True)
    assert len(contents(source)) == 2
    assert len(offload(source, out, erase=True).erased) == 2
    assert_whole(out, 40_000)
    assert (contents(source), offload(source, out).recordings) == ({}, [])


def test_a_file_that_the_disk_did_not_keep_is_not_erased(card, out, monkeypatch):
    write = writer.os.write
    monkeypatch.setattr(
        writer.os, "write", lambda to, data: write(to, data.replace(FRAMES[700].data, bytes(80)))
    )
    source = card(RUN.file(0, 500), RUN.file(500, 1000))
    report = offload(source, out, erase=True)
    assert report.erased == ["00000001.NRL"]
    assert "00000002.NRL is kept, since not all its blocks" in report.problems[0]
    monkeypatch.undo()
    assert offload(source, out, erase=True).erased == ["00000002.NRL"]


def test_a_failed_sync_erases_nothing(card, out, monkeypatch):
    source = card(RUN.file(0, 500))
    offload(source, out)

    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(writer.os, "fsync", fail)
    with pytest.raises(RecordingError, match="cannot sync"):
        offload(source, out, erase=True)
    assert contents(source)


def test_with_no_host_the_start_and_a_power_cut_are_unknown(card, out, run_here):
    from pynwb import NWBHDF5IO

    offload(card(RUN.file(0, 500), Run(1, 9000).file(0, 500)), out)
    recording = neurorelay.open(out)
    [gap] = recording.gaps
    assert (recording.start_time, recording.info()["start_time"]) == (None, None)
    assert (gap.start, gap.cause, gap.estimated, gap.bound) == (500, "reset", True, None)
    assert 990 < gap.stop - gap.start <= 1000
    info = run_here("info", out)
    assert "start     unknown" in info
    assert "(length unknown, at least this); the board lost power" in info
    with pytest.warns(neurorelay.NeurorelayWarning):
        run_here("export", out, out.parent / "a.nwb")
    with NWBHDF5IO(out.parent / "a.nwb") as file:
        nwb = file.read()
        assert "START TIME UNKNOWN" in nwb.session_description
        assert nwb.invalid_times["bound"][0] == -1


@pytest.mark.parametrize(
    ("cause", "clocks", "most"), [("watchdog", 0, 4700), ("watchdog", 1, 4700), ("power", 2, 12)]
)
def test_a_run_after_a_reset_is_placed_within_its_bound(card, out, cause, clocks, most):
    second = Run(1, 8000, cause)
    first_file = RUN.file(0, 500, RUN.clock() * (clocks > 1))
    source = card(first_file, second.file(0, 500, second.clock() * (clocks > 0)))
    offload(source, out)
    recording = neurorelay.open(out)
    [gap] = recording.gaps
    assert abs(gap.stop - 8000) <= gap.bound <= most
    assert np.array_equal(recording.read_counts(gap.stop), CHIP.decode(FRAMES[8000:8500]))
    if clocks:
        assert abs(recording.start_time - START).total_seconds() <= gap.bound * FRAME_US * 1e-6
    assert_repeatable(source, out)


@pytest.mark.parametrize("causes", [("power", "power"), ("watchdog", "power")])
def test_a_run_that_no_host_saw_fits_between_two_that_it_did(card, out, causes):
    unseen, last = Run(1, 8000, causes[0]), Run(2, 40_000, causes[1])
    place = {"first_sample": 40_002, "gap_cause": "reset", "gap_bound": 3}
    came = (RUN.described(), RUN.data(0, 500), last.described(**place), last.data(0, 500))
    live(out, *came, ending=(40_502, "stopped"))
    source = card(RUN.file(0, 1000), unseen.file(0, 2000), last.file(0, 500))
    offload(source, out)
    recording = neurorelay.open(out)
    before, after = recording.gaps
    assert (before.start, after.start - before.stop, after.stop) == (1000, 2000, 40_002)
    assert abs(before.stop - 8000) <= before.bound
    assert abs(after.stop - after.start - 30_000) <= after.bound
    assert (recording.samples, verify(out).ok) == (40_502, True)
    assert_repeatable(source, out)


def test_a_run_that_was_placed_too_early_makes_room(card, out):
    second = Run(1, 1010, "crash")
    place = {"first_sample": 980, "gap_cause": "reset", "gap_bound": 40}
    came = (RUN.described(), RUN.data(0, 500), second.described(**place), second.data(0, 500))
    live(out, *came, ending=(1480, "stopped"))
    source = card(RUN.file(0, 1000), second.file(0, 500))
    assert "have moved by up to 21" in offload(source, out).notes[0]
    recording = neurorelay.open(out)
    [gap] = recording.gaps
    assert (gap.start, gap.stop, gap.bound, recording.samples) == (1000, 1001, 40, 1501)
    assert_repeatable(source, out)


def test_ticks_that_did_not_start_at_the_boot_prove_nothing(card, out):
    blocks = map(decode_block, Run(1, 9000).file(0, 500))
    late = [encode_block(each._replace(time_us=each.time_us + 10**9)) for each in blocks]
    offload(card(RUN.file(0, 500), late), out)
    assert neurorelay.open(out).gaps == [Gap(500, 501, "reset", True, None)]


def test_lone_files_in_any_order(card, out):
    second = Run(1, 8000)
    files = RUN.file(0, 500, RUN.clock()), RUN.file(500, 1000), second.file(0, 500, second.clock())
    folder = card(*files) / "NRELAY"
    for number in (3, 2, 1):
        offload(folder / f"{number:08d}.NRL", out)
    recording = neurorelay.open(out)
    assert [(gap.start, gap.stop) for gap in recording.gaps] == [(1000, 8000)]
    assert abs(recording.start_time - START).total_seconds() < 1e-3
    assert verify(out).ok


def fat32(data, start):
    """A volume at sector `start`, whose one card file lies in clusters that run backward."""
    clusters = range(4 + len(data) // 512, 3, -1)
    table = [0x0FFF_FFFF] * 256
    for cluster in clusters[:-1]:
        table[cluster] = cluster - 1
    entry = struct.Struct("<11sB8xH4xHI").pack
    boot = struct.pack("<11xHBHB5xH12xIH2xI", 512, 1, 2, 1, 0, 2, 0, 2).ljust(510, b"\0")
    root = entry(b"NRELAY     ", 0x08, 0, 0, 0) + entry(b"NRELAY     ", 0x10, 0, 3, 0)
    folder = entry(b"\xe50000001NRL", 0, 0, 4, 9) + entry(
        b"00000002NRL", 0, 0, clusters[0], len(data)
    )
    sectors = [boot + b"\x55\xaa", b"", struct.pack("<128I", *table[:128])]
    sectors += [struct.pack("<128I", *table[128:]), root, folder]
    sectors += [data[512 * at :][:512] for at in reversed(range(len(clusters)))]
    table_sector = bytes(446) + struct.pack("<4xB3xI4x48x", 0x0C, start) + b"\x55\xaa"
    return b"".join(each.ljust(512, b"\0") for each in [table_sector] * start + sectors)


@pytest.mark.parametrize("start", [0, 63])
def test_an_image(tmp_path, out, start):
    image = tmp_path / "card.img"
    image.write_bytes(fat32(padded(RUN.file(0, 1000)), start))
    with pytest.raises(RecordingError, match="leave out --erase"):
        offload(image, out, erase=True)
    assert not offload(image, out).problems
    assert_whole(out, 1000)
    image.write_bytes(image.read_bytes()[:-30_000])
    assert offload(image, tmp_path / "other").notes


def test_what_cannot_be_offloaded(card, tmp_path, out, run_here):
    source = card(RUN.file(0, 500))
    (tmp_path / "exfat").write_bytes(b"\xeb\x76\x90EXFAT   ".ljust(510, b"\0") + b"\x55\xaa")
    (tmp_path / "text").write_text("hello")
    live(tmp_path / "live", RUN.described(), ending=(0, "stopped"))
    for arguments, words in [
        ((tmp_path / "exfat", out), "formatted as exFAT"),
        ((tmp_path / "text", out), "neither a card image"),
        ((tmp_path / "absent", out), "does not exist"),
        ((tmp_path, out), "has no NRELAY folder"),
        ((tmp_path / "live", source), "is a recording, not a card"),
        ((source, tmp_path / "text"), "is not a folder"),
        ((source, source / "NRELAY"), "a card's own folder"),
        (("emulated", out), "empty card"),
    ]:
        assert words in run_here("offload", *arguments, fails=True)
    assert not out.exists()
    for path in (source, source / "NRELAY", source / "NRELAY" / "00000001.NRL"):
        assert "neurorelay offload" in run_here("info", path, fails=True)
    recorder = LogWriter.continuing(tmp_path / "live")
    assert "another recorder" in run_here("offload", source, tmp_path / "live", fails=True)
    recorder.abandon()
