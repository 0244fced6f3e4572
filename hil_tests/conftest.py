import contextlib
import json

import pytest

import neurorelay
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import Options, Rig


class Bench:
    """An emulator that a test can tamper with and probe, and a host connected to it."""

    def __init__(self, stack, folder, board, chip, settings, faults, rig, options):
        self.path = folder / "observations"
        rig = Rig(observations=str(self.path), **rig)
        options = Options(
            chip, faults=tuple(faults), board=board, rig=rig, **{"speed": "max"} | options
        )
        self.address = stack.enter_context(contextlib.closing(LaunchedEmulator(options))).address
        self._stack, self._chip, self._settings = stack, chip, settings
        self.connect()

    def connect(self):
        board = neurorelay.connect(self.address, chip=self._chip, settings=self._settings)
        self.board = self._stack.enter_context(board)

    def seen(self, kind):
        lines = self.path.read_text().split("\n")[:-1]
        return [seen for seen in map(json.loads, lines) if seen["kind"] == kind]


@pytest.fixture
def bench(tmp_path):
    with contextlib.ExitStack() as stack:

        def make(board, *faults, chip="pattern", rig=(), options=(), **settings):
            return Bench(stack, tmp_path, board, chip, settings, faults, dict(rig), dict(options))

        yield make
