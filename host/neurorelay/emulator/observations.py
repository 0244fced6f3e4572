"""What a probe on the emulated board would show, for tests and benchmarks. No host reads it."""

import json

from .._errors import SettingError


class Observations:
    """A JSON object a line, each with `kind` and `time_s`, written through at once."""

    def __init__(self, path: str | None) -> None:
        try:
            self._file = open(path, "w", buffering=1, encoding="utf-8") if path else None  # noqa: SIM115
        except OSError as error:
            raise SettingError(f"cannot write {path} ({error.strerror}); name another") from None

    def add(self, kind: str, time_s: float, **details: object) -> None:
        if self._file:
            self._file.write(json.dumps({"kind": kind, "time_s": time_s, **details}) + "\n")

    def close(self) -> None:
        if self._file:
            self._file.close()
