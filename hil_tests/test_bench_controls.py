"""The plugin's `power` and `faults`."""

import pytest

from neurorelay import SettingError

pytestmark = pytest.mark.needs(chip="pattern")


@pytest.mark.any_chip("pattern")
def test_chip_and_board_come_back_from_a_power_cycle(board, chip, power, is_set_up, tmp_path):
    board.configure()
    assert is_set_up(board, chip)
    power.cycle_chip()
    assert not is_set_up(board, chip)
    board.record(tmp_path / "before", 0.05)
    power.cycle_board()
    assert (board.status()["state"], board.status()["frames"]) == ("idle", 0)
    assert board.record(tmp_path / "after", 0.05).gaps == []


@pytest.mark.any_chip("rhd2216", channels="0")  # polled, so its run has SPI to itself
def test_a_run_that_was_left_going_is_taken_over(bench, board, tmp_path):
    board.configure()
    board._connection.session.act("start", recording=7, run=0, frame_limit=0)
    board._connection.close()
    later = bench.connect()
    assert later.status()["state"] == "capturing"
    assert later.record(tmp_path / "run", 0.05).gaps == []


def test_faults_last_until_they_are_cleared(board, faults, tmp_path):
    faults.add("slip@10.1ms")
    with pytest.raises(SettingError, match=r'needs\("battery"\)'):
        faults.add("battery@1s")
    faults.add("slip@30.1ms")
    assert len(board.record(tmp_path / "with", 0.05).gaps) == 2
    faults.clear()
    assert board.record(tmp_path / "without", 0.05).gaps == []
