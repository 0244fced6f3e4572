"""These tests run on the bench that `--bench` names, through the package's own plugin.

Those that take the plugin's fixtures run on any bench that has what they need. All others make an
emulator to order, and so run only where the bench is the default one.
"""

import contextlib
import threading

import numpy as np
import pytest

from neurorelay.emulator.board import EmulatedBoard
from neurorelay.emulator.options import Options, Rig
from neurorelay.emulator.world import World
from neurorelay.rig import Stimulus
from neurorelay.rig._bench_file import load_bench
from neurorelay.rig._benches import EmulatedBench


def _chosen(config):
    """The bench, where it is not the default."""
    name = config.getoption("neurorelay_bench")
    return None if name == "emulated" else name


def _default_chip(node):
    """Its `any_chip` mark, where nobody has chosen a bench or a chip."""
    is_chosen = _chosen(node.config) or node.config.getoption("neurorelay_chip")
    return None if is_chosen else node.get_closest_marker("any_chip")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "any_chip(name, **settings): for a bench's own chip; by default, only this one"
    )


@pytest.hookimpl(tryfirst=True)
def pytest_generate_tests(metafunc):
    if (test := metafunc.definition).get_closest_marker("any_chip"):
        default = _default_chip(test)
        test.add_marker(pytest.mark.needs(chip=default and default.args[0]), append=False)


def pytest_collection_modifyitems(config, items):
    if not (name := _chosen(config)):
        return
    for item in items:
        if "_on_the_bench" not in item.fixturenames:
            continue
        if "neurorelay_bench" not in item.fixturenames or item.get_closest_marker("rp2040"):
            reason = f"it does not use the bench '{name}', but an emulator of its own, if any"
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
    if default := _default_chip(request.node):
        file.settings = dict(default.kwargs)
    return file


@pytest.fixture(autouse=True)
def _on_the_bench(_neurorelay_evidence):
    """Every test gets its JUnit properties, and a folder if it fails."""


@pytest.fixture(params=["bench", pytest.param("rp2040", marks=pytest.mark.rp2040)])
def also_rp2040():
    """The test runs a second time, on the emulated RP2040."""


@pytest.fixture(
    params=["bench", pytest.param("rp2040", marks=[pytest.mark.rp2040, pytest.mark.slow])]
)
def also_rp2040_slowly():
    """As `also_rp2040`, where that run is too long for `make test`."""


@pytest.fixture(scope="session")
def is_set_up():
    """Whether the chip's registers hold what its driver writes."""

    def check(board, chip):
        values = chip.register_values()
        return {name: board.registers[name] for name in values} == values

    return check


@pytest.fixture
def is_marked(request, bench, marked):
    """Whether a recording is the marked signal; or, where the bench is not exact, whole."""
    if is_exact := {"exact", "signal"} <= bench.capabilities:
        request.getfixturevalue("play_marked")

    def check(recording, samples):
        uv, scale_uv = recording.read(), recording.uv_per_count[0]
        wanted = marked.uv[:samples, recording.channel_ids].clip(-512 * scale_uv, 511 * scale_uv)
        if is_exact:
            return np.array_equal(uv, wanted)
        return uv.shape == wanted.shape and np.isfinite(uv).all()

    return check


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


@pytest.fixture
def switchable():
    """Makes an emulator in this process, and returns its address and `powered`.

    The board and its chip have power only within `with powered()`; flash and card outlast that.
    """
    with contextlib.ExitStack() as stack:

        def make(options):
            world = stack.enter_context(contextlib.closing(World(options)))
            board = stack.enter_context(contextlib.closing(EmulatedBoard(world)))

            @contextlib.contextmanager
            def powered():
                done = threading.Event()
                thread = threading.Thread(target=board.run, args=(done.is_set,))
                thread.start()
                try:
                    yield
                finally:
                    done.set()
                    thread.join()
                    world.card.lose_power(world.clock.now_s)
                    world.chip.set_power(False)
                    world.chip.set_power(True)

            return f"socket://127.0.0.1:{world.port.number}", powered

        yield make
