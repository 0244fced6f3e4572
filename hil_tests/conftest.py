"""These tests run on the bench that `--bench` names, through the package's own plugin.

Those that take the plugin's `board` run on any bench that has what they need. All others start an
emulator of a kind that they choose, and so run only where the bench is the default one.
"""

import contextlib

import pytest

from neurorelay.emulator.options import Options, Rig
from neurorelay.rig import Stimulus
from neurorelay.rig._bench_file import load_bench
from neurorelay.rig._benches import EmulatedBench


def _chosen(config):
    """The bench, where it is not the default."""
    name = config.getoption("neurorelay_bench")
    return None if name == "emulated" else name


def pytest_collection_modifyitems(config, items):
    if not (name := _chosen(config)):
        return
    for item in items:
        if "_on_the_bench" not in item.fixturenames:
            continue
        if "neurorelay_bench" not in item.fixturenames or item.get_closest_marker("rp2040"):
            reason = f"it starts an emulator of its own, rather than use the bench '{name}'"
            item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture
def _neurorelay_bench_file(request, _neurorelay_bench_file):
    """By default the mark `rp2040` picks that emulator, so that one run covers both."""
    if _chosen(request.config):
        return _neurorelay_bench_file
    file = load_bench(
        "emulated:rp2040" if request.node.get_closest_marker("rp2040") else "emulated"
    )
    file.capabilities.append("exact")  # an ideal chip starts a second sooner
    return file


@pytest.fixture(autouse=True)
def _on_the_bench(_neurorelay_evidence):
    """Every test gets its JUnit properties, and a folder if it fails."""


@pytest.fixture(params=["bench", pytest.param("rp2040", marks=pytest.mark.rp2040)])
def also_rp2040():
    """The test runs a second time, on the emulated RP2040."""


@pytest.fixture
def play_marked(signal_source, marked):
    signal_source.apply(
        Stimulus("file", file=marked.path, file_rate_hz=marked.RATE_HZ, file_scale_uv=1)
    )


class OwnEmulator(EmulatedBench):
    """An emulator that a test can tamper with and probe, and a host connected to it."""

    def __init__(self, evidence, options, settings):
        super().__init__(load_bench("emulated"), options.chip, options.seed, evidence, set())
        self._options, self._settings = options, settings

    def connect(self):
        self.board = super().connect()


@pytest.fixture
def emulate(_neurorelay_evidence):
    """Starts an `OwnEmulator`, for a test that needs a board or a world made to order."""
    with contextlib.ExitStack() as stack:

        def make(board, *faults, chip="pattern", rig=(), options=(), **settings):
            chosen = {"speed": "max", "seed": _neurorelay_evidence.facts["seed"]} | dict(options)
            options = Options(chip, faults=faults, board=board, rig=Rig(**dict(rig)), **chosen)
            made = OwnEmulator(_neurorelay_evidence, options, settings)
            stack.callback(made._close)
            made.connect()
            return made

        yield make
