"""Signal sources: what puts a stimulus on the chip's inputs.

Private: see docs/api.md.
"""

import importlib
import importlib.util
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

from .._errors import NeurorelayError, SettingError
from ..emulator import generator_port
from ..signals.stimulus import Stimulus, StimulusError

if TYPE_CHECKING:
    from .._board import Board


class SignalSource(ABC):
    """Subclass this for an instrument, and name the class to `open_source`."""

    @abstractmethod
    def apply(self, stimulus: Stimulus) -> None:
        """Return once the chip has this stimulus, and keep it up; or raise StimulusError."""

    def close(self) -> None:  # noqa: B027
        """Switch the output off, and let go of the instrument."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _EmulatedSource(SignalSource):
    def __init__(self, address: str) -> None:
        self._address = address
        self._applied = False

    def apply(self, stimulus: Stimulus) -> None:
        generator_port.request(self._address, stimulus)
        self._applied = True

    def close(self) -> None:
        if self._applied:
            self._applied = False
            generator_port.request(self._address, None)


class _PromptSource(SignalSource):
    """Prompts go to standard error, which leaves standard output to results."""

    def apply(self, stimulus: Stimulus) -> None:
        answer = self._ask(f"Apply {stimulus}.\n  Enter when done, or s to skip: ")
        while answer not in ("", "s", "skip"):
            answer = self._ask("  Enter when done, or s to skip: ")
        if answer:
            raise StimulusError("skipped by the operator")

    def _ask(self, prompt: str) -> str:
        print(prompt, end="", file=sys.stderr, flush=True)
        try:
            line = sys.stdin.readline()
        except OSError:  # pytest without -s
            line = ""
        if not line:
            print(file=sys.stderr)
            raise StimulusError("no operator answers on standard input")
        return line.strip().lower()


def open_source(name: str | None, board: "Board", /, **options: Any) -> SignalSource:
    """`emulated`, `prompt`, or a class as `module:Class` or `file.py:Class`, made with `options`.

    None is `emulated` for an emulator, launched or at an address, and otherwise `prompt`.
    """
    connection = board._connection
    emulated = connection.emulator_summary is not None
    name = name or ("emulated" if emulated else "prompt")
    if name not in ("emulated", "prompt"):
        return _make(name, options)
    if options:
        raise SettingError(f"the source '{name}' takes no options; remove {', '.join(options)}")
    if name == "prompt":
        return _PromptSource()
    if not emulated:
        raise SettingError("the emulated source cannot drive a real board; use prompt, or a class")
    return _EmulatedSource(connection._address)


def _make(name: str, options: dict[str, Any]) -> SignalSource:
    place, _, class_name = name.rpartition(":")
    if not place:
        raise SettingError(
            f"there is no source '{name}'; use emulated, prompt, module:Class or file.py:Class"
        )
    try:
        source = getattr(_load(place), class_name)(**options)
    except NeurorelayError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise SettingError(f"cannot open the source '{name}' ({cause}); correct that") from error
    if not isinstance(source, SignalSource):
        raise SettingError(f"'{name}' is no source; derive it from neurorelay.rig.SignalSource")
    return source


def _load(place: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"_source_{Path(place).stem}", place)
    if not place.endswith(".py") or not spec or not spec.loader:
        return importlib.import_module(place)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
