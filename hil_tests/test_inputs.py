"""Digital inputs and the trigger output, on both emulated boards."""

import pytest

from neurorelay import BoardError, SettingError, TriggerLimits

BOARDS = ["plain", pytest.param("rp2040", marks=pytest.mark.rp2040)]
FAST = {"line_code": "clocked", "bit_rate_hz": 1_280_000, "frame_bits": 64}  # 20 kS/s


@pytest.mark.needs(chip="pattern")
@pytest.mark.usefixtures("also_rp2040")
def test_edges_are_stamped_to_the_sample_even_while_the_link_stalls(board, faults, tmp_path):
    # Each edge is 15 µs or more from a frame's ends, and some fall in a gap.
    pulses = [
        "pulse@10.02ms,input=0,for=15us,every=50ms",
        "pulse@33.32ms,input=1,for=20ms,every=100ms",
    ]
    faults.add(*pulses, "stall@100ms,for=600ms")
    board.configure(**FAST)
    recording = board.record(tmp_path / "run", 0.8)
    expected = [(200 + 1000 * n, 0, rising) for n in range(16) for rising in (True, False)]
    expected += [(666 + 2000 * n + 400 * k, 1, not k) for n in range(8) for k in (0, 1)]
    found = [(event.sample, event.input, event.rising) for event in recording.events]
    assert found == sorted(expected, key=lambda edge: edge[0])
    assert {gap.cause for gap in recording.gaps} == {"overrun"}


@pytest.mark.needs(chip="pattern")
@pytest.mark.usefixtures("also_rp2040")
def test_a_chattering_input_costs_no_sample_and_every_edge_is_counted(board, faults, tmp_path):
    chatter = [f"pulse@{20 + n / 25}ms,input=0,for=20us" for n in range(400)]
    faults.add(*chatter, "pulse@400.1ms,input=1")
    recording = board.record(tmp_path / "run", 0.5)
    assert recording.gaps == []
    assert len(recording.events) + sum(event.missed for event in recording.events) == 802
    assert [(event.input, event.sample) for event in recording.events[-2:]] == [(1, 625), (1, 626)]


@pytest.mark.parametrize("board", BOARDS)
def test_a_trigger_has_its_width_and_is_an_event_at_its_sample(emulate, tmp_path, board):
    made = emulate(board, options={"speed": "2"}, bit_rate_hz=200_000)
    made.board.arm(TriggerLimits(width="1s", rate_hz=100, duty=1))

    def fire(now):
        if now.duration_s and not made.seen("trigger"):
            made.board.trigger("1234us")
        elif now.duration_s:
            made.board.stop()

    recording = made.board.record(tmp_path / "run", progress=fire)
    rise, fall = made.seen("trigger")
    [begin], [_armed, event] = made.seen("begin"), recording.events
    assert fall["time_s"] - rise["time_s"] == pytest.approx(1234e-6, abs=0.1e-6)
    assert (event.kind, event.width_us) == ("trigger", 1234)
    assert -0.05 < (rise["time_s"] - begin["time_s"]) * recording.rate_hz - event.sample < 1.05
    made.board.trigger("1s")
    with pytest.raises(BoardError, match="so soon"):
        made.board.trigger()
    with pytest.raises(SettingError, match="from 1us to 1s"):
        made.board.trigger("2s")
