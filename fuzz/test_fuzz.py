"""A few seeded cases of each fuzzer, and one plain case for each kind of fault that they found."""

import subprocess
import sys
import zlib
from base64 import b64encode
from random import Random

import numpy as np
import pytest

from neurorelay import BoardError, RecordingError
from neurorelay.chips import chip_type
from neurorelay.recording import Recording, index, verify
from neurorelay_protocol import packets
from neurorelay_protocol.messages import BY_NAME, ErrorCode, EventCode, State, Stream

from . import firmware, log, session, wild

NESTED = "<nested>"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the caps need Unix")
@pytest.mark.parametrize(
    ("targets", "cases"), [("parser session log", 40), ("firmware", 3)], ids=["host", "firmware"]
)
def test_seeded_cases_find_nothing(targets, cases):
    command = [sys.executable, "-m", "fuzz", *targets.split(), "--cases", str(cases)]
    done = subprocess.run(command, cwd=wild.FIXTURES.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(f": {cases} cases") == len(targets.split())


@pytest.fixture
def spoiled(tmp_path):
    """A fixture's folder, with `change` applied to each block and document."""

    def make(change, name="recording-v1"):
        items = log.take_apart(wild.FIXTURES / name / "000000.nrl")
        (tmp_path / "000000.nrl").write_bytes(log.put_together([change(each) for each in items]))
        return tmp_path

    return make


def in_document(topic, in_run=False, **fields):
    def change(item):
        if getattr(item, "topic", None) != topic:
            return item
        new = {"runs": [item.content["runs"][0] | fields]} if in_run else fields
        return item._replace(content=item.content | new)

    return change


def packed(content):
    return b64encode(zlib.compress(content)).decode()


@pytest.mark.parametrize(
    "fields",
    [
        {"chip": 5}, {"model": 0.5}, {"board": {"kind": None}}, {"config": NESTED},
        {"first_sample": 1 << 63}, {"elsewhere": [[1]]}, {"spare_samples": 9999},
    ],
    ids=str,
)  # fmt: skip
def test_an_absurd_description_is_refused(spoiled, fields):
    with pytest.raises(RecordingError, match="run description"):
        Recording(spoiled(in_document("run", **fields)))


@pytest.mark.parametrize(
    "change",
    [
        in_document("index", file={}),
        in_document("index", blocks=NESTED),
        in_document("index", True, frames="x"),
        in_document("index", True, boot=1 << 40),
        in_document("index", True, pieces=[[0, 1 << 40, 0, 31, 80]]),
        in_document("index", True, losses=[[31, 33, "slip", 0, 99]]),
        in_document("index", True, stretches=[[0, 1 << 63, 0, 0, 1]]),
        in_document("index", True, previews={"z": []}),
        in_document("index", True, clocks=packed(b"odd")),
        in_document("index", True, pulses=packed(b"odd")),
        in_document("index", True, events=packed(bytes(5000))),
    ],
)
def test_an_absurd_index_is_reported_and_done_without(spoiled, change, monkeypatch):
    monkeypatch.setattr(index, "_MAX_TABLE_BYTES", 4000)
    folder = spoiled(change)
    with log.by_index():
        uv = Recording(folder).read()
    np.testing.assert_array_equal(uv, Recording(wild.FIXTURES / "recording-v1").read())
    [problem] = verify(folder).problems
    assert "the index cannot be right" in problem


@pytest.mark.parametrize("field", ["first_frame", "frames", "time_us"])
def test_an_impossible_block_is_a_gap(spoiled, field):
    def change(item):
        is_hit = getattr(item, "stream", None) == Stream.DATA and not item.first_frame
        return item._replace(**{field: 2**64 - 1}) if is_hit else item

    folder = spoiled(change)
    first = Recording(folder).info()["gaps"][0]
    assert (first["start"], first["cause"]) == (0, "damaged")
    assert "a block's length, frames or time" in verify(folder).problems[0]


def test_spikes_are_counted_without_a_walk_through_an_endless_gap(spoiled):
    ending = {"samples": 1 << 47, "reason": "", "gap_start": 0, "gap_cause": None, "gap_bound": 0}
    changes = in_document("index", ending=ending), in_document("run", sample_limit=None)
    folder = spoiled(lambda item: changes[0](changes[1](item)), "recording-spikes-v1")
    recording, sound = Recording(folder), Recording(wild.FIXTURES / "recording-spikes-v1")
    assert recording.info()["spikes"]["received"] >= len(sound.spikes()) > 0
    assert np.isnat(recording.times(recording.samples - 1).utc).all()  # beyond the year 2262


@pytest.mark.parametrize("size", [3, 30])
def test_records_of_the_closed_loop_that_are_cut_short(spoiled, size):
    def change(item):
        is_hit = getattr(item, "stream", None) == Stream.HOST
        is_hit = is_hit and item.payload[0] == EventCode.DECISIONS
        return item._replace(payload=item.payload[:size]) if is_hit else item

    recording = Recording(spoiled(change, "recording-rules-v1"))
    assert "decision" not in {event.kind for event in recording.events}
    with pytest.raises(RecordingError, match="closed loop"):
        recording.decisions()
    assert "the closed loop's records cannot be read" in verify(recording.path).problems[-1]


@pytest.mark.parametrize(
    ("payload", "is_malformed"),
    [
        (b"", True),
        (bytes([EventCode.LOSS, 1]), True),
        (bytes([EventCode.CLOCK]) + bytes(23), True),
        (bytes([EventCode.ALARM, 1, 9]) + b"short", True),
        (b"\xfe of a later version", False),
    ],
)
def test_verify_names_an_event_that_cannot_be_read(spoiled, payload, is_malformed):
    def change(item):
        is_hit = getattr(item, "stream", None) in (Stream.EVENTS, Stream.HOST)
        return item._replace(payload=payload) if is_hit else item

    assert ("an event cannot be right" in str(verify(spoiled(change)).problems)) == is_malformed


@pytest.fixture
def liar():
    return session.Liar(Random(0), chip_type("erec64")(None, None), rarity=0)


@pytest.mark.parametrize(
    ("command", "reply", "fields"),
    [
        ("get_power", "done", {}),
        ("get_status", "status", {"state": 9}),
        ("get_status", "status", {"time_us": 1 << 63}),
        ("spi", "spi_reply", {"received": b"\0"}),
    ],
)
def test_a_senseless_reply_is_an_error(liar, command, reply, fields):
    sound = liar.reply
    fields = wild.examples()[reply][0] | fields
    liar.reply = lambda name, asked: (
        packets.encode(reply, **fields | {"request": asked.request})
        if name == command
        else sound(name, asked)
    )
    with pytest.raises(BoardError, match="unreadable"), session.connected(liar, "erec64") as board:
        board.status()


def test_absurd_blocks_leave_a_stream_as_it_was(liar):
    def blocks():
        recording = liar._run["recording"]
        data = packets.Block(recording, 1, 0, Stream.DATA, 0, 0, 0, 1, 1_000_000, bytes(80))
        yield from (data._replace(first_frame=frame) for frame in (2**64 - 1, 1 << 40))
        yield from (data._replace(time_us=1 << 63), data._replace(frames=0, payload=b""), data)
        event = data._replace(stream=Stream.EVENTS, first_frame=1, frames=0)
        yield event._replace(payload=bytes([EventCode.BATTERY]))
        yield event._replace(sequence=1, payload=bytes([EventCode.END]))

    liar.blocks = blocks
    with session.connected(liar, "erec64") as board:
        assert [(chunk.start, len(chunk.samples_uv)) for chunk in board.stream()] == [(0, 1)]


def test_a_plan_with_a_hosts_command_does_not_crash_every_boot():
    bench, states = firmware.Bench("erec64"), []

    def script():
        yield from bench.ask("plan_run", index=0, kind=BY_NAME["hello"].kind, content=bytes(6))
        yield from bench.ask("set_autostart", enabled=1)
        yield from bench.reset()
        states.append((yield from bench.ask("get_status")).state)

    bench.play(script())
    assert states == [State.IDLE]


def test_a_command_that_finds_no_memory_is_refused_and_disarms():
    [chip, *_] = firmware.stimulating_chips()
    bench, replies = firmware.Bench(chip), []
    steps = [{"send": b"", "expect": b"", "mask": b"", "wait_us": 0}] * 125

    def script():
        for name in ("list_files", "set_preview", "get_radio", "backfill", "arm_stimulation"):
            yield from bench.ask(name)
        replies.append((yield from bench.ask("spi", steps=steps)))
        replies.append((yield from bench.ask("get_safety")))

    bench.play(script())
    refusal, safety = replies
    if "memory" not in refusal.detail:
        pytest.skip("this interpreter's heap has room for it")
    assert refusal.code == ErrorCode.UNSUPPORTED
    assert (safety.armed, safety.cause) == (0, "the board's memory ran out")
