"""`Board.calibrate` and `Board.impedance`: each lends a chip's own procedure the board's stream."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ._errors import SettingError
from ._units import Duration, seconds
from .chips._calibration import Calibration, Goal
from .chips._impedance import Impedances
from .chips.base import Chip

if TYPE_CHECKING:
    from ._board import Board


def calibrate(
    board: "Board", band_hz: Sequence[float], peak_uv: float | None, listen: Duration
) -> Calibration:
    if len(band_hz) != 2 or not 0 < band_hz[0] < band_hz[1] < math.inf:
        raise SettingError(f"{band_hz} is no band; give two corners in hertz, the lower first")
    if peak_uv is not None and not 0 < peak_uv < math.inf:
        raise SettingError(f"a peak of {peak_uv} µV cannot set a gain; give a number above 0")
    goal = Goal((float(band_hz[0]), float(band_hz[1])), peak_uv, seconds(listen, "listen"))
    board._require_idle()
    connection, chip = board._connection, board._connection.chip

    def measure(settings: Mapping[str, object], duration_s: float) -> NDArray[np.float32]:
        return _sample(board, chip.changed(settings), duration_s)

    connection.raw_registers.clear()
    try:
        found = chip.calibrate(measure, goal)
    finally:
        connection.chip = chip
    board.configure(**found.settings)
    return found


def impedance(board: "Board", negative: bool) -> Impedances:
    board._require_idle()
    connection, chip = board._connection, board._connection.chip
    if connection.session.budget_bytes_per_s:
        raise SettingError("a test of the electrodes sends too much for this link; use USB")
    raw, connection.raw_registers = connection.raw_registers, {}
    try:
        return chip.impedance(functools.partial(_sample, board), negative)
    finally:
        was_tested = connection.chip is not chip
        connection.chip, connection.raw_registers = chip, raw
        if was_tested:
            connection.set_up()  # which takes the test current off the electrode


def _sample(board: "Board", tried: Chip, duration_s: float) -> NDArray[np.float32]:
    board._connection.chip = tried  # a stream sets the chip up itself
    uv = np.full((round(duration_s * tried.rate_hz), len(tried.channels)), np.nan, np.float32)
    for chunk in board.stream(duration_s):
        uv[chunk.start : chunk.start + len(chunk.samples_uv)] = chunk.samples_uv
    return uv
