"""Under every fault, each sample is either right and in its place, or in a gap with its cause."""

import numpy as np
import pytest

import neurorelay
from neurorelay.recording import verify

RATE_HZ = 1562.5
BLOCK = 78
RING = 96 * 1024 // 84


@pytest.fixture
def record(marked, tmp_path):
    def run(*faults, seconds=4, speed="max"):
        with neurorelay.connect("emulated", speed=speed, faults=faults, **marked.options) as board:
            recording = board.record(tmp_path / "run", seconds)
            recording.status = board.status() if recording.info()["end_reason"] else None
        check_account(recording, marked, round(seconds * RATE_HZ))
        return recording

    return run


def check_account(recording, marked, produced):
    """Samples may be displaced by the bounds of the estimated gaps before them, and no more."""
    true = marked.true_indices(recording.read())
    allowed = np.zeros(produced, int)
    lost = np.zeros(produced, bool)
    for gap in recording.gaps:
        allowed[gap.stop :] += gap.bound
        lost[gap.start : gap.stop] = True
    shift = true - np.arange(produced)
    assert recording.samples == produced
    assert np.array_equal(true < 0, lost)
    assert recording.lost_samples == lost.sum()
    assert np.all(np.abs(shift[~lost]) <= allowed[~lost])
    assert not np.diff(shift)[~lost[1:] & ~lost[:-1]].any()
    assert verify(recording.path).problems == []


def frame_at(seconds):
    return int(seconds * RATE_HZ)


def spans(recording):
    return [(gap.cause, gap.start, gap.stop, gap.estimated) for gap in recording.gaps]


@pytest.mark.needs("exact", chip="erec64")
@pytest.mark.usefixtures("play_marked")
def test_with_no_fault_every_sample_equals_the_input(board, marked, tmp_path):
    recording = board.record(tmp_path / "run", 20)
    check_account(recording, marked, 31250)
    assert np.array_equal(recording.read(), marked.uv[:31250])
    assert board.status()["lost_frames"] == {"overrun": 0, "slip": 0, "silent": 0}


@pytest.mark.parametrize("kind", ["drop", "flip", "repeat"])
def test_damaged_bytes_cost_a_stream_their_blocks_and_a_recording_nothing(marked, tmp_path, kind):
    sizes = {0.52: 1, 1.27: 3, 2.52: 40, 3.27: 1000}
    faults = [f"{kind}@{at_s}s,bytes={count}" for at_s, count in sizes.items()]
    with neurorelay.connect("emulated", speed=4, faults=faults, **marked.options) as board:
        chunks = list(board.stream(4))
        recording = board.record(tmp_path / "run", 4)
    for chunk in chunks:
        assert np.array_equal(chunk.samples_uv, marked.uv[chunk.start :][: len(chunk.samples_uv)])
    # A fault may hit a status reply instead, and cost nothing.
    gaps = [(chunk.start - chunk.lost_before, chunk.start) for chunk in chunks if chunk.lost_before]
    assert 1 <= len(gaps) <= 4
    for start, stop in gaps:
        assert stop - start == BLOCK
        assert any(start <= frame_at(at_s) < stop for at_s in sizes)
    check_account(recording, marked, 6250)
    assert recording.gaps == []


def test_what_the_link_loses_for_longer_than_the_ring_lasts_is_a_gap(record):
    [(cause, start, stop, estimated)] = spans(record("drop@1.02s,bytes=400000", seconds=8))
    assert (cause, start, estimated) == ("link", 1560, False)
    assert stop - start >= 400000 // 81 - RING - 2 * BLOCK


def test_a_stall_that_the_ring_outlasts_loses_nothing(record):
    assert record("stall@1s,for=600ms").gaps == []


def test_a_long_stall_is_an_overrun_counted_exactly(record):
    recording = record("stall@1s,for=3s", seconds=6)
    [(cause, start, stop, estimated)] = spans(recording)
    assert (cause, estimated) == ("overrun", False)
    assert frame_at(1) - BLOCK <= start <= frame_at(1) + BLOCK
    assert frame_at(4) - RING <= stop <= frame_at(4) - RING * 3 // 4
    # Backfill may still fetch what the board skipped to get clear of the ring's writer.
    assert 0 <= recording.status["lost_frames"]["overrun"] - (stop - start) <= RING // 8 + BLOCK


def test_a_stall_past_the_end_keeps_what_the_ring_holds(record):
    assert record("stall@3.5s,for=30s").gaps == []


@pytest.mark.parametrize(("edges", "lost"), [(-1, 2), (-7, 2), (1, 1), (5, 1)])
def test_a_slip_costs_at_most_two_frames(record, edges, lost):
    recording = record(f"slip@1.0001s,edges={edges}")
    assert spans(recording) == [("slip", 1562, 1562 + lost, False)]


def test_slips_at_every_place_in_a_frame(record):
    # 10.242 ms is 16 frames and one clock cycle.
    recording = record(
        "slip@100ms,every=20.484ms", "slip@110.242ms,edges=1,every=20.484ms", seconds=8
    )
    assert len(recording.gaps) > 700
    assert {(gap.cause, gap.estimated) for gap in recording.gaps} == {("slip", False)}
    assert max(gap.stop - gap.start for gap in recording.gaps) == 2


@pytest.mark.parametrize("silence_s", [0.0064, 0.01, 0.3333, 2])
def test_a_silent_chip_is_an_estimated_gap(record, silence_s):
    """6.4 ms is ten whole frames: sync returns in step, and only time shows the splice."""
    recording = record(f"silent@1.0001s,for={silence_s}")
    [gap] = recording.gaps
    assert (gap.cause, gap.start, gap.estimated) == ("silent", 1562, True)
    assert 0 < gap.stop - (1.0001 + silence_s) * RATE_HZ <= 2
    assert gap.bound <= 2


def test_a_chip_that_stays_silent_still_ends_on_time(record):
    assert spans(record("silent@1.0001s,for=1h")) == [("silent", 1562, 6250, True)]


@pytest.mark.parametrize("speed", ["max", "1"])
def test_a_reset_is_an_estimated_gap_within_its_bound(record, speed):
    recording = record("reset@1s,for=200ms", seconds=20 if speed == "max" else 5, speed=speed)
    [gap] = [gap for gap in recording.gaps if gap.cause != "overrun"]
    assert (gap.cause, gap.estimated) == ("reset", True)
    assert frame_at(1) - 2 * BLOCK <= gap.start <= frame_at(1)
    assert gap.stop >= frame_at(1.2) - gap.bound
    assert gap.bound < 500  # its width rests on real round trips
    assert recording.info()["runs"] == 2


def test_a_closed_link_is_opened_again_and_the_same_run_goes_on(record):
    recording = record("unplug@1s,for=1.5s", seconds=20)
    assert recording.info()["runs"] == 1
    assert "overrun" in {gap.cause for gap in recording.gaps}
    assert not any(gap.estimated for gap in recording.gaps)


def test_a_loss_keeps_its_cause_when_the_link_eats_the_event(record):
    recording = record("slip@1.0001s", "drop@1.0001s,bytes=8000")
    assert ("slip", 1562, 1564, False) in spans(recording)


def test_the_last_block_and_the_end_may_be_lost(record):
    assert record("drop@3.98s,bytes=7300").gaps == []


def test_everything_at_once(record):
    recording = record(
        "flip@200ms,every=730ms", "slip@300ms,every=1.1s", "silent@2s,for=150ms,every=5s",
        "stall@3s,for=1.6s", "reset@8s", "drop@6s,bytes=20000", "reset@16s", seconds=24,
    )  # fmt: skip
    # The stall's overrun lies inside the reset's gap where a slow host had not yet read of it.
    assert {gap.cause for gap in recording.gaps} >= {"slip", "silent", "reset"}


def test_a_reset_before_the_first_block_is_a_gap_too(record):
    [gap] = record("reset@20ms", seconds=20).gaps
    assert (gap.cause, gap.start, gap.estimated) == ("reset", 0, True)


@pytest.mark.parametrize("speed", ["8", "1e9"])
def test_a_speed_is_a_ceiling_and_costs_no_sample(record, speed):
    assert record(speed=speed).gaps == []
