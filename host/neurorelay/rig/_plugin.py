"""The pytest plugin.

It loads in every pytest run wherever the package is installed. So it imports only pytest until a
test asks for a bench, and it takes a short name only where nothing else has it.
"""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import re
import shutil
import sys
import types
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from .._errors import BoardTimeoutError, LinkError, NeurorelayError
from .._version import __version__

if TYPE_CHECKING:
    from .._board import Board
    from ..chips.base import Chip
    from ._bench_file import BenchFile
    from ._benches import Bench, SharedEmulator
    from ._controls import Faults, Power
    from ._evidence import Evidence
    from .sources import SignalSource

_SHORT_OPTIONS = ("--bench", "--chip")
_SHORT_FIXTURES = ("bench", "board", "chip", "faults", "power", "signal_source")
_CHIP = "_neurorelay_chip_name"
_FILE: pytest.StashKey[BenchFile] = pytest.StashKey()
_EVIDENCE: pytest.StashKey[Evidence] = pytest.StashKey()
_IN_REPORT: pytest.StashKey[set[tuple[str, object]]] = pytest.StashKey()
_MAX_NAME = 120

pytest.register_assert_rewrite("neurorelay.rig.conformance")


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("neurorelay").addoption
    add(
        "--neurorelay-bench",
        metavar="NAME_OR_FILE",
        help="Or --bench. emulated (the default), emulated:rp2040, fpga, hardware, or a TOML file.",
    )
    add(
        "--neurorelay-chip",
        metavar="NAME_OR_FILE",
        action="append",
        help="Or --chip. Repeatable. Left out: the bench's chip, and on an emulator every chip.",
    )
    add("--neurorelay-seed", metavar="N", type=int, default=0, help="Of the bench; 0 by default.")
    add(
        "--neurorelay-failures",
        metavar="FOLDER",
        default="bench-failures",
        help="Where a test that fails on a bench leaves its folder; bench-failures by default.",
    )


@pytest.hookimpl(hookwrapper=True)
def pytest_load_initial_conftests(
    early_config: pytest.Config, parser: pytest.Parser, args: list[str]
) -> Generator[None, None, None]:
    _lend_short_fixtures(early_config.pluginmanager)
    yield
    # Never declared, since a project that declares the same option would then fail to start.
    if any(arg.partition("=")[0] in _SHORT_OPTIONS for arg in args):
        _, unclaimed = parser.parse_known_and_unknown_args(args)
        free = {arg.partition("=")[0] for arg in unclaimed} & set(_SHORT_OPTIONS)
        args[:] = [f"--neurorelay{a[1:]}" if a.partition("=")[0] in free else a for a in args]


def _lend_short_fixtures(manager: pytest.PytestPluginManager) -> None:
    """Before any conftest.py, whose fixtures then win; and none that another plugin has."""

    def alias(name: str) -> object:
        def fixture(**given: object) -> object:
            return given[f"neurorelay_{name}"]

        parameter = inspect.Parameter(f"neurorelay_{name}", inspect.Parameter.KEYWORD_ONLY)
        fixture.__signature__ = inspect.Signature([parameter])  # type: ignore[attr-defined]
        fixture.__doc__ = f"Short for neurorelay_{name}."
        return pytest.fixture(name=name)(fixture)

    others = [each for each in manager.get_plugins() if isinstance(each, types.ModuleType)]
    taken = {name for each in others for name in _fixture_names(each)}
    module = types.ModuleType("neurorelay-short-names")
    vars(module).update({name: alias(name) for name in _SHORT_FIXTURES if name not in taken})
    manager.register(module, module.__name__)


def _fixture_names(module: types.ModuleType) -> Iterator[str]:
    for name, value in list(vars(module).items()):
        if type(value).__name__ == "FixtureFunctionDefinition":
            yield value.name
        elif isinstance(value, types.FunctionType) and "_pytestfixturefunction" in vars(value):
            yield vars(value)["_pytestfixturefunction"].name or name  # before pytest 8.4


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "needs(*capabilities, chip=None): skip where the neurorelay bench lacks them"
    )


def pytest_sessionstart(session: pytest.Session) -> None:
    config = session.config
    if not config.getoption("neurorelay_bench") and not config.getoption("neurorelay_chip"):
        return
    try:
        _chips(config)
        if not config.getoption("collectonly"):
            _claim(config, _bench_file(config))
    except NeurorelayError as error:
        raise pytest.UsageError(str(error)) from None


def _claim(config: pytest.Config, file: BenchFile) -> None:
    from .._units import seconds
    from ..links import lasting_address, only_attached_board
    from ._benches import check_tools
    from ._lock import lock_board

    if file.emulated:
        check_tools(file)
        return
    if config.getoption("numprocesses", None):
        raise pytest.UsageError(f"the bench '{file.name}' takes one test at a time; leave out -n")
    file.board = lasting_address(file.board or only_attached_board())
    config.add_cleanup(lock_board(file.board, seconds(file.lock_wait)).release)


def _bench_file(config: pytest.Config) -> BenchFile:
    if _FILE not in config.stash:
        from ._bench_file import load_bench

        config.stash[_FILE] = load_bench(config.getoption("neurorelay_bench") or "emulated")
    return config.stash[_FILE]


def _chips(config: pytest.Config) -> list[str]:
    from ..chips import is_chip_file

    folder = config.invocation_params.dir  # a test may change the working folder
    chosen = [
        str(folder / Path(each).expanduser()) if is_chip_file(each) else each
        for each in config.getoption("neurorelay_chip") or []
    ]
    return _bench_file(config).chips(chosen)


def pytest_report_header(config: pytest.Config) -> list[str]:
    if _FILE not in config.stash:
        return []
    name, seed = config.stash[_FILE].name, config.getoption("neurorelay_seed")
    return [f"neurorelay: bench {name}, chips {', '.join(_chips(config))}, seed {seed}"]


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if _CHIP not in metafunc.fixturenames:
        return
    from ..chips import chip_type

    chips = _chips(metafunc.config)
    marks = [mark for mark in metafunc.definition.iter_markers("needs") if mark.kwargs]
    params: list[Any] = [pytest.param(chip, id=Path(chip).stem) for chip in chips]
    if any(set(mark.kwargs) != {"chip"} for mark in marks):
        pytest.fail(f"{metafunc.definition.name}: the only keyword of `needs` is chip", False)
    if marks and (wanted := marks[0].kwargs["chip"]) is not None:
        try:
            names = [chip_type(c).name for c in ([wanted] if isinstance(wanted, str) else wanted)]
        except NeurorelayError as error:
            raise pytest.Collector.CollectError(f"{metafunc.definition.name}: {error}") from None
        reason = f"the bench has {', '.join(chips)}, not {' or '.join(names)}"
        params = [each for each in params if chip_type(each.values[0]).name in names] or [
            pytest.param(chips[0], id=name, marks=pytest.mark.skip(reason=reason))
            for name in names[:1]
        ]
    metafunc.parametrize(_CHIP, params, scope="module")  # a chip's tests run together


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report: pytest.TestReport = (yield).get_result()
    if _EVIDENCE not in item.stash:
        return
    evidence = item.stash[_EVIDENCE]
    if report.failed:
        evidence.failures.append(report.longreprtext)
        report.sections.append(("neurorelay", f"see {_failure_folder(item)}"))
        with contextlib.suppress(OSError):
            if log := evidence.emulator_log.read_text(errors="replace"):
                report.sections.append(("the emulator's messages", log))
    if report.when != "teardown":
        evidence.tests_folder = getattr(item, "funcargs", {}).get("tmp_path")
        return
    del item.stash[_EVIDENCE]  # only now has the bench let go of its files
    report.user_properties += evidence.facts.items()
    if evidence.failures:
        report.user_properties.append(("failure_folder", str(_failure_folder(item))))
        try:
            evidence.save(_failure_folder(item))
        except OSError as error:
            print(f"\nneurorelay: {error}; see {evidence.folder} instead", file=sys.stderr)
            return
    shutil.rmtree(evidence.folder, ignore_errors=True)


def _failure_folder(item: pytest.Item) -> Path:
    """Test ids that differ only in their punctuation must not share one."""
    name = re.sub(r"[^\w.-]+", "-", item.nodeid.rpartition("/")[2], flags=re.ASCII).strip("-.")
    digest = hashlib.sha256(item.nodeid.encode()).hexdigest()[:6]
    folder: str = item.config.getoption("neurorelay_failures")
    return item.config.invocation_params.dir / folder / f"{name[:_MAX_NAME]}-{digest}"


@pytest.fixture
def _neurorelay_bench_file(pytestconfig: pytest.Config) -> BenchFile:
    return _bench_file(pytestconfig)


@pytest.fixture
def _neurorelay_shared_emulator() -> SharedEmulator | None:
    """The conformance suite has one."""
    return None


@pytest.fixture
def _neurorelay_evidence(
    request: pytest.FixtureRequest,
    tmp_path_factory: pytest.TempPathFactory,
    _neurorelay_bench_file: BenchFile,
) -> Iterator[Evidence]:
    from ._evidence import Evidence

    config, file = request.config, _neurorelay_bench_file
    facts = {"bench": file.name, "seed": config.getoption("neurorelay_seed")}
    facts["firmware"] = __version__ if file.emulated else "unknown"
    has_report = config.getoption("xmlpath", None)
    add_to_suite = has_report and request.getfixturevalue("record_testsuite_property")
    with Evidence(tmp_path_factory.mktemp("bench"), facts) as evidence:
        request.node.stash[_EVIDENCE] = evidence
        yield evidence
    told = config.stash.setdefault(_IN_REPORT, set())
    for fact in ((name, evidence.facts[name]) for name in ("bench", "firmware", "seed")):
        if add_to_suite and fact not in told and fact != ("firmware", "unknown"):
            told.add(fact)
            add_to_suite(*fact)


@pytest.fixture
def neurorelay_bench(
    request: pytest.FixtureRequest,
    _neurorelay_bench_file: BenchFile,
    _neurorelay_evidence: Evidence,
    _neurorelay_chip_name: str,
    _neurorelay_shared_emulator: SharedEmulator | None,
) -> Iterator[Bench]:
    """The bench: its name, seed, capabilities and address."""
    from ._benches import EmulatedBench, RealBench, SharingBench

    needs = [name for mark in request.node.iter_markers("needs") for name in mark.args]
    for fixture, name in (("neurorelay_faults", "faults"), ("neurorelay_signal_source", "signal")):
        needs += [name] * (fixture in request.fixturenames and name not in needs)
    file, chip, evidence = _neurorelay_bench_file, _neurorelay_chip_name, _neurorelay_evidence
    evidence.facts["chip"] = chip
    given = file, chip, evidence.facts["seed"], evidence
    bench: Bench
    if not file.emulated:
        bench = RealBench(*given)
    elif _neurorelay_shared_emulator:
        bench = SharingBench(*given, _neurorelay_shared_emulator)
    else:
        bench = EmulatedBench(*given, {*needs, *file.capabilities})
    with _in_one_line():
        bench.require(*needs)
    try:
        yield bench
    finally:
        with _in_one_line():
            bench._close()


@pytest.fixture
def neurorelay_board(request: pytest.FixtureRequest, neurorelay_bench: Bench) -> Board:
    """A connected `neurorelay.Board`: idle, disarmed, with the bench's settings."""
    with _in_one_line():
        try:
            return neurorelay_bench._fresh_board()
        except (LinkError, BoardTimeoutError) as error:
            if not neurorelay_bench._file.emulated:  # every other test would wait in vain too
                request.session.shouldfail = str(error)
            raise


@pytest.fixture
def neurorelay_chip(neurorelay_bench: Bench) -> Chip:
    """The chip's driver with the bench's settings: its name, rate, channels and registers."""
    from ..chips import chip_type

    return chip_type(neurorelay_bench._chip)(neurorelay_bench._settings)


@pytest.fixture
def neurorelay_signal_source(
    neurorelay_bench: Bench, neurorelay_board: Board
) -> Iterator[SignalSource]:
    """What puts a stimulus on the chip's inputs. One that it cannot give skips the test."""
    from ._controls import open_bench_source

    with _in_one_line():
        source = open_bench_source(neurorelay_bench, neurorelay_board)
    with source:
        yield source


@pytest.fixture
def neurorelay_power(neurorelay_bench: Bench, neurorelay_board: Board) -> Power:
    """Switches the chip or the board off and on."""
    from ._controls import Power

    return Power(neurorelay_bench, neurorelay_board)


@pytest.fixture
def neurorelay_faults(neurorelay_bench: Bench) -> Faults:
    """Faults on demand, for the recordings and streams that follow."""
    from ._controls import Faults

    return Faults(neurorelay_bench)


@contextlib.contextmanager
def _in_one_line() -> Iterator[None]:
    try:
        yield
    except NeurorelayError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
