"""What a test leaves behind: facts for the JUnit report, and a folder if it fails."""

import json
import shutil
from pathlib import Path
from typing import Any

from .._errors import NeurorelayError
from .._trace_text import trace_lines
from ..links.trace import Trace, read_trace

_TRACE = "traffic.trace"
_OF_THE_FIRMWARE = ("- ", "< hello_reply", "< printed", "< error", "< event loss", "< event end")


class Evidence:
    """While it is entered, every link that this process opens is traced."""

    def __init__(self, folder: Path, facts: dict[str, Any]) -> None:
        self.folder = folder
        self.facts = facts
        self.trace = Trace(folder / _TRACE)
        self.emulator_log = folder / "emulator.log"
        self.failures: list[str] = []
        self.tests_folder: Path | None = None
        """Its `tmp_path`, where its recordings are looked for."""

    def __enter__(self) -> "Evidence":
        self._outer, Trace.current = Trace.current, self.trace
        return self

    def __exit__(self, *_: object) -> None:
        Trace.current = self._outer

    def save(self, target: Path) -> None:
        """It replaces what an earlier failure of the same test left."""
        if (target / _TRACE).exists():
            shutil.rmtree(target)
        shutil.copytree(self.folder, target, dirs_exist_ok=True)
        (target / "failure.txt").write_text("\n\n".join(self.failures) + "\n", encoding="utf-8")
        (target / "bench.json").write_text(json.dumps(self.facts, indent=2) + "\n", "utf-8")
        (target / "firmware.log").write_text(self._firmware_log(), encoding="utf-8")
        if self.emulator_log.exists():
            shutil.copyfile(self.emulator_log, target / "emulator.log")
        if tests_folder := self.tests_folder:
            for recording in {file.parent for file in tests_folder.rglob("*.nrl")}:
                copy = target / "recordings" / recording.relative_to(tests_folder)
                copy.mkdir(parents=True, exist_ok=True)
                for file in recording.glob("*.nrl"):
                    shutil.copyfile(file, copy / file.name)

    def _firmware_log(self) -> str:
        """The firmware has no log but its link: boots, what it printed, refusals and losses."""
        lines: list[str] = []
        last_status, previous = [], ""
        try:
            for line in trace_lines(read_trace(self.trace.path), samples=False):
                message = line.split(maxsplit=2)[2]
                if message.startswith(_OF_THE_FIRMWARE):
                    lines += [line] * (message != previous)  # a repeated command's answer
                    previous = message
                elif message.startswith("< status"):
                    last_status = [line]
        except NeurorelayError as error:
            lines.append(str(error))
        lines = [*lines, *(["last status:"] if last_status else []), *last_status]
        return "".join(line + "\n" for line in lines)
