"""erec64's feature units through firmware and host, while the board records."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from neurorelay.analysis import band_power, plv

BAND = (150, 250)


@pytest.mark.needs(chip="erec64")
@pytest.mark.usefixtures("also_rp2040_slowly")
def test_units_are_set_and_read_while_recording(bench, board, until, tmp_path):
    if "fpga" in bench.capabilities:
        pytest.skip("the FPGA computes no features")
    board.configure(gain=2)
    energy, locking = board.feature_units
    energy.band_power(3, BAND, window_samples=256)
    assert energy.read() is None
    with ThreadPoolExecutor(1) as pool:
        recorded = pool.submit(board.record, tmp_path / "run")
        try:
            until(lambda: board.registers["frame_count"])
            locking.plv(3, 40, BAND, window_samples=256)
            locked, power = until(locking.read), energy.read()
        finally:
            board.stop()
    recording = recorded.result()
    assert not recording.gaps
    x = recording.read(power.start, power.stop, [3])
    assert power.value == pytest.approx(band_power(x, board.rate_hz, BAND), rel=0.25)
    x, y = recording.read(locked.start, locked.stop, [3, 40]).T
    assert locked.value == pytest.approx(plv(x, y, board.rate_hz, BAND), abs=0.04)
    board.configure()
    assert (energy.read(), board.registers["feature_select"]) == (None, 0)
