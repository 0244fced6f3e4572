"""Child processes that leave when their parent does, and that Ctrl-C does not reach first."""

import contextlib
import subprocess
from typing import IO


class Child:
    """The child must exit when its standard input ends, which happens however the parent dies."""

    def __init__(self, command: list[str], errors: IO[bytes] | None = None) -> None:
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._process.stdin
        assert self._process.stdout
        self._input: IO[bytes] = self._process.stdin
        self.output: IO[bytes] = self._process.stdout

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def send(self, data: bytes) -> None:
        """A child that has died shows in `output`, which ends."""
        with contextlib.suppress(OSError):
            self._input.write(data)
            self._input.flush()

    def close(self, patience_s: float = 0.0) -> None:
        with contextlib.suppress(OSError):
            self._input.close()
        try:
            self._process.wait(patience_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self.output.close()
