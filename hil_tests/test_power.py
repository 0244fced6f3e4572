"""The battery and the chip's power transmitter, on both emulated boards."""

import pytest

import neurorelay
from neurorelay import BoardError, NeurorelayWarning, SettingError
from neurorelay._card import set_autostart
from neurorelay.flash.pins import check_pins

BOARDS = ["plain", pytest.param("rp2040", marks=[pytest.mark.rp2040, pytest.mark.exhaustive])]
SLOW = {"rate_hz": 100, "frame_bits": 32}


@pytest.mark.parametrize("board", BOARDS)
def test_a_low_battery_closes_down_in_order(emulate, tmp_path, board):
    made = emulate(board, "battery@0.5s,volts=3.0", **SLOW)
    assert made.board.status()["battery_volts"] == pytest.approx(4.0, abs=0.01)
    with pytest.warns(NeurorelayWarning, match=r"battery is low \(3\.3\d V\)"):
        recording = made.board.record(tmp_path / "run", 10)
    assert (recording.info()["end_reason"], recording.gaps) == ("low battery", [])
    assert 1 < recording.duration_s < 2
    first, last = recording.events
    assert (round(first.volts, 1), first.low, last.low) == (4.0, False, True)
    status = made.board.status()
    assert (status["battery_low"], status["transmitter"]) == (True, False)
    on, off = made.seen("power")
    assert (on["level"], off["level"]) == (1, 0)
    assert on["time_s"] < made.seen("begin")[0]["time_s"]
    assert made.seen("end")[0]["time_s"] <= off["time_s"]
    with pytest.raises(BoardError, match=r"battery is low .* charge it to 3\.60 V"):
        made.board.record(tmp_path / "again", 1)
    with pytest.raises(BoardError, match="battery is low"):
        made.board.set_transmitter(True)
    made.board.set_low_battery(2.5)
    assert made.board.record(tmp_path / "again", 0.2).samples == 20


@pytest.mark.slow
def test_a_dip_or_a_cell_that_is_taken_out_ends_nothing(emulate, tmp_path):
    faults = ["battery@1s,volts=2.5,for=200ms,every=2s", "battery@65s,volts=0"]
    made = emulate("plain", *faults, **SLOW)
    recording = made.board.record(tmp_path / "run", 66.5)
    assert recording.info()["end_reason"] == "duration"
    assert [(round(event.sample / 100), event.low) for event in recording.events] == [
        (0, False),
        (60, False),
    ]


def test_a_rebound_is_not_a_recovery(emulate, until):
    made = emulate("plain", "battery@0s,volts=3.5", "battery@1s,volts=3,for=1s", **SLOW)
    with pytest.warns(NeurorelayWarning, match="battery is low"):
        list(made.board.stream(10))
    until(lambda: made.board.status()["battery_volts"] > 3.42)
    made.board.close()
    made.connect()  # though the chip cannot answer
    assert made.board.status()["battery_low"]


def test_a_charged_battery_records_again(emulate, tmp_path, until):
    made = emulate("plain", "battery@1s,volts=2,for=600ms", **SLOW)
    with pytest.warns(NeurorelayWarning, match="battery is low"):
        made.board.record(tmp_path / "run", 10)
    until(lambda: made.board.status()["transmitter"])
    assert made.board.record(tmp_path / "again", 0.5).gaps == []


def test_a_board_with_no_host_remembers_its_threshold_and_closes_its_file(
    emulate, tmp_path, until, cli
):
    options = {"card": str(tmp_path / "card.img")}
    made = emulate("plain", "reset@0.5s", "battery@4s,volts=3.6", options=options, **SLOW)
    made.board.set_low_battery(3.8)
    connection = made.board._connection
    set_autostart(connection, {}, None)
    connection.session.act("start", recording=1, run=0, frame_limit=0)  # for the reset to strike
    made.board.close()
    until(lambda: [seen for seen in made.seen("power") if not seen["level"]])
    cli.ok("offload", "card.img", "alone")
    alone = neurorelay.open(tmp_path / "alone")
    assert alone.events[-1].low
    assert 3.7 < alone.events[-1].volts < 3.8
    assert (alone.gaps, alone.info()["end_reason"]) == ([], "low battery")
    assert alone.times(0, 1).uncertainty_s[0] == float("inf")  # it never met a host


@pytest.mark.any_chip("pattern", **SLOW)
@pytest.mark.needs("chip-power")
@pytest.mark.usefixtures("also_rp2040")
def test_the_host_switches_the_transmitter_and_the_chip_forgets(board, chip, is_set_up, tmp_path):
    board.configure()
    assert is_set_up(board, chip)
    board.set_transmitter(False)
    with pytest.raises(BoardError, match="power is off"):
        board.registers["id"]
    board.set_transmitter(True)
    assert not is_set_up(board, chip)
    board.set_transmitter(False)
    assert board.record(tmp_path / "run", 0.1).gaps == []


def test_settings_that_cannot_work_are_refused(emulate):
    board = emulate("plain").board
    status = board.status()
    assert (status["battery_volts"], status["battery_low"]) == (None, False)
    with pytest.raises(SettingError, match=r"from 1\.8 to 5\.5 V"):
        board.set_low_battery(3400)
    with pytest.warns(NeurorelayWarning, match="measures no battery"):
        board.set_low_battery(3.5)
    check_pins(["pico"], {"battery": 29})
    for kind, gpio in [("pico_w", 29), ("pico", 21)]:
        with pytest.raises(SettingError, match="choose 26-28"):
            check_pins([kind], {"battery": gpio})
    with pytest.raises(SettingError, match="needs volts"):
        emulate("plain", "battery@1s,volts=low")
