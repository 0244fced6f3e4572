"""A bench as one test sees it: an emulator started for it, or a real board put in order."""

import contextlib
import json
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pytest

from .. import fpga
from .._board import Board
from .._card import clear_autostart, open_session, stop_logging
from .._connect import connect
from .._errors import BoardError, BoardTimeoutError, LinkError, SettingError
from .._session import Session
from ..chips import chip_type
from ..emulator.launcher import LaunchedEmulator
from ..emulator.options import IMAGES, NRF52840, Options
from ..links import open_link
from ._bench_file import CAPABILITIES, BenchFile, check_capability
from ._evidence import Evidence
from ._fit import settings_for_nrf52840

FPGA_SAMPLES = "random"
_OFF_S = 0.2  # for a supply's capacitors to drain
_BOARD_OFF_S = 1.0
_RETURN_S = 20.0  # a watchdog's wait, and then USB's
_RETRY_S = 0.1
_COMMAND_PATIENCE_S = 60.0
_SOFT_RESET = b"\x03\x02\x04"  # interrupt, leave the raw prompt, run main.py again
_FULL_BATTERY = "battery@0s,volts=4"
_FITTED_AT_START = {"battery", "card", "exact", "real-time"}

_T = TypeVar("_T")


class Bench(ABC):
    """The `bench` fixture."""

    def __init__(self, file: BenchFile, chip: str, seed: int, evidence: Evidence) -> None:
        self.name = file.name
        self.capabilities = file.offered
        self.seed = seed
        """For whatever is random in a test. The emulator's signal, noise and faults follow it."""
        self._file, self._chip, self._evidence = file, chip, evidence
        self._settings: Mapping[str, object] = file.settings
        self._boards: list[Board] = []
        if file.emulated == NRF52840 and not file.settings:
            fitted = settings_for_nrf52840(chip_type(chip)({}))
            if fitted is None:
                pytest.skip(f"an nRF52840 captures only clocked streams, and not {chip}'s")
            self._settings = fitted

    @property
    @abstractmethod
    def address(self) -> str:
        """For `--board`, once the test has closed its own connection."""

    def require(self, *capabilities: str) -> None:
        """Skip the test, with the reason, unless the bench has all of these."""
        __tracebackhide__ = True
        for name in capabilities:
            check_capability(name)
        if lacking := [name for name in capabilities if name not in self.capabilities]:
            named = (f"{n} ({CAPABILITIES[n]})" if n in CAPABILITIES else n for n in lacking)
            pytest.skip(f"the bench '{self.name}' lacks {', '.join(named)}")

    def connect(self, **options: Any) -> Board:
        """Another connection, to the board as it now is. The options are `neurorelay.connect`'s."""
        options = {"chip": self._chip, "settings": self._settings, **options}
        board = connect(self.address, **options)
        self._boards.append(board)
        self._note(board._connection.session)
        return board

    def seen(self, kind: str) -> list[dict[str, Any]]:
        """What a probe on the emulated board has shown so far. It needs `probe`."""
        self.require("probe")
        return []

    @abstractmethod
    def _fresh_board(self) -> Board:
        """Idle and disarmed."""

    @abstractmethod
    def _cut_power(self) -> None: ...

    def _note(self, session: Session) -> None:
        for key in ("firmware", "runtime", "board", "serial"):
            self._evidence.facts[key] = session.hello[key]

    def _close(self) -> None:
        with contextlib.ExitStack() as closing:
            while self._boards:
                closing.callback(_let_go, self._boards.pop(0))


class EmulatedBench(Bench):
    """Each has an emulator of its own, started on first use, so no test meets another's state."""

    def __init__(
        self, file: BenchFile, chip: str, seed: int, evidence: Evidence, needs: set[str]
    ) -> None:
        super().__init__(file, chip, seed, evidence)
        assert file.emulated
        self._options = Options(
            chip,
            ideal="exact" in needs,
            speed="1" if "real-time" in needs else "max",
            faults=(_FULL_BATTERY,) * ("battery" in needs),
            seed=seed,
            board=file.emulated,
            card="" if "card" in needs else None,
        )
        self._needs = needs
        self._launched: LaunchedEmulator | None = None

    @property
    def address(self) -> str:
        return self._emulator.address

    def require(self, *capabilities: str) -> None:
        __tracebackhide__ = True
        super().require(*capabilities)
        if late := sorted({*capabilities} & _FITTED_AT_START - self._needs):
            raise SettingError(
                f"an emulator is given '{late[0]}' as it starts; "
                f'mark the test with @pytest.mark.needs("{late[0]}")'
            )

    def seen(self, kind: str) -> list[dict[str, Any]]:
        path = Path(self._emulator.options.rig.observations or "")
        lines = path.read_text(encoding="utf-8").split("\n")[:-1]
        return [each for each in map(json.loads, lines) if each["kind"] == kind]

    @property
    def _emulator(self) -> LaunchedEmulator:
        self._launched = self._launched or self._launch()
        return self._launched

    def _launch(self) -> LaunchedEmulator:
        folder = self._evidence.folder
        number = len(list(folder.glob("probe-*.jsonl"))) + 1
        rig = replace(self._options.rig, observations=str(folder / f"probe-{number}.jsonl"))
        with self._evidence.emulator_log.open("ab") as log:
            return LaunchedEmulator(replace(self._options, rig=rig), log)

    def _fresh_board(self) -> Board:
        return self.connect()

    def _cut_power(self) -> None:
        self._emulator.cut_power(_OFF_S)

    def _close(self) -> None:
        try:
            super()._close()
        finally:
            if self._launched:
                self._release(self._launched)

    def _release(self, emulator: LaunchedEmulator) -> None:
        emulator.close()


class SharedEmulator:
    """For tests that leave nothing in a board's flash: a start costs more than most of them."""

    def __init__(self, log: Path) -> None:
        self.log = log
        self._emulator: LaunchedEmulator | None = None

    def take(self, options: Options) -> LaunchedEmulator:
        if not self._emulator or self._emulator.options != options:
            self.close()
            with self.log.open("wb") as log:
                self._emulator = LaunchedEmulator(options, log)
        return self._emulator

    def close(self) -> None:
        if self._emulator:
            self._emulator.close()
        self._emulator = None


class SharingBench(EmulatedBench):
    """Its chip is always ideal. Only a test that has passed hands the emulator on."""

    def __init__(
        self, file: BenchFile, chip: str, seed: int, evidence: Evidence, shared: SharedEmulator
    ) -> None:
        super().__init__(file, chip, seed, evidence, {"exact"})
        self._shared, evidence.emulator_log = shared, shared.log

    def _launch(self) -> LaunchedEmulator:
        return self._shared.take(self._options)

    def _fresh_board(self) -> Board:
        board = self.connect()
        cycle_chip(board._connection.session, off_s=0)
        return board

    def _release(self, emulator: LaunchedEmulator) -> None:
        if self._evidence.failures:
            self._shared.close()
        else:
            emulator.set_faults(())


class RealBench(Bench):
    """The board is put in order before a test, and made safe after it."""

    _was_reached = _was_asked_for = False

    @property
    def address(self) -> str:
        """Every way to the board leads through here, whichever fixtures the test takes."""
        if not self._was_asked_for:
            self._was_asked_for = True
            self._put_in_order()
        assert self._file.board
        return self._file.board

    def _fresh_board(self) -> Board:
        return self.connect()

    def _put_in_order(self) -> None:
        with self._safe_session() as session:
            if "card" in self.capabilities:
                clear_autostart(session)
            cycle_chip(session)
        if "fpga" in self.capabilities:
            try:
                fpga.play(self.address, self._chip, FPGA_SAMPLES)
            except SettingError as error:
                pytest.skip(str(error).partition(";")[0])

    @contextlib.contextmanager
    def _safe_session(self) -> Iterator[Session]:
        """Disarmed and stopped. It needs no chip, since that may be what is wrong."""
        with contextlib.ExitStack() as opened:
            self._was_reached = False
            session = self._reach(lambda: opened.enter_context(open_session(self.address)))
            self._was_reached = True
            self._note(session)
            session.act("disarm")
            stop_logging(session)
            yield session

    def _reach(self, attempt: Callable[[], Session]) -> Session:
        try:
            return attempt()
        except (LinkError, BoardTimeoutError) as error:
            if self._file.power:
                self._cut_power()
            elif isinstance(error, BoardTimeoutError):
                self._leave_prompt()
        return once_back(attempt)

    def _leave_prompt(self) -> None:
        """A test may have left the board at MicroPython's prompt."""
        with contextlib.suppress(LinkError), contextlib.closing(open_link(self.address)) as link:
            link.write(_SOFT_RESET)
            link.read()

    def _cut_power(self) -> None:
        assert self._file.power
        try:
            self._switch(self._file.power.off)
            time.sleep(_BOARD_OFF_S)
        finally:
            self._switch(self._file.power.on)

    def _switch(self, command: list[str]) -> None:
        try:
            subprocess.run(command, cwd=self._file.folder, check=True, timeout=_COMMAND_PATIENCE_S)
        except (OSError, subprocess.SubprocessError) as error:
            cause = str(error).rstrip(".")
            raise BoardError(f"the power switch failed ({cause}); correct [power]") from None

    def _close(self) -> None:
        """On a new connection: the test's own may be closed, or stuck in another thread."""
        try:
            super()._close()
        finally:
            for link in list(self._evidence.trace.open_links):
                link.close()
            if self._was_reached:
                with self._safe_session():
                    pass


def check_tools(file: BenchFile) -> None:
    """A bench that was asked for and cannot run is an error, rather than a run of skips."""
    if file.emulated in IMAGES:
        from ..emulator.rp2040.tools import find_tools

        find_tools(IMAGES[file.emulated])


def cycle_chip(session: Session, off_s: float = _OFF_S) -> None:
    session.act("set_transmitter", on=False)
    time.sleep(off_s)
    session.act("set_transmitter", on=True)


def once_back(attempt: Callable[[], _T]) -> _T:
    deadline_s = time.monotonic() + _RETURN_S
    while True:
        try:
            return attempt()
        except (LinkError, BoardTimeoutError):
            if time.monotonic() > deadline_s:
                raise
            time.sleep(_RETRY_S)


def _let_go(board: Board) -> None:
    board.stop()
    with contextlib.suppress(ValueError):  # another thread is inside its stream
        board.close()
