"""Whether an unattended closed loop may stimulate. After trouble, a person decides that."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from .._connection import Connection, Feature
from .._errors import BoardError
from .._recorder import Suspended
from .._safety import Safety
from .._session import Pong, Refusal
from ..recording.logfile import EXPERIMENT_FOLDER
from .alarms import Standing
from .plan import Plan

_ALARM = "disarmed"


class Arming(Feature):
    """One board's, for all of its periods and connections, on that board's thread."""

    def __init__(self, plan: Plan, out: Path, standing: Standing) -> None:
        self._plan, self._standing = plan, standing
        self._request = out.absolute() / EXPERIMENT_FOLDER / f"arm{plan.name and '-'}{plan.name}"
        self._is_allowed = True
        self._boot: int | None = None  # of the board, while it is taken to be armed
        self._connection: Connection
        self._safety: Safety

    def note_restart(self, has_more_to_record: bool) -> None:
        self._is_allowed = False
        if has_more_to_record and self._plan.limits and not self._plan.config.rearm:
            self._forbid("the recorder was restarted")

    @contextlib.contextmanager
    def during_recording(self, connection: Connection, safety: Safety) -> Iterator[None]:
        """The next recording is armed only if the board is still so at this one's orderly end."""
        self._connection, self._safety = connection, safety
        connection.features.append(self)
        try:
            if self._is_allowed or self._plan.config.rearm or self._take_request():
                self._arm()
            else:
                safety.status()  # a board finds memory for its limits only between recordings
            yield
            with contextlib.suppress(BoardError):
                self._look()
                self._boot = None
        except Suspended:
            self._boot = None
            raise
        finally:
            connection.features.remove(self)
            safety.close()
            if self._boot is not None:
                self._forbid("the recording was interrupted")

    def note_status(self, pong: Pong) -> None:
        self._look()
        if not self._is_allowed and self._take_request():
            self._arm()

    def _arm(self) -> None:
        self._boot = self._connection.session.hello.boot  # first, since it may fail halfway
        try:
            for limits in self._plan.limits.values():
                self._safety.arm(limits)
        except Refusal as refusal:
            self._disarm(f"the board refused to arm: {refusal.reply.detail}")
            return
        self._is_allowed = True
        self._standing.clear(self._plan.name, _ALARM, "the closed loop is armed again")

    def _look(self) -> None:
        if self._boot is None:
            return
        if self._connection.session.hello.boot != self._boot:
            self._disarm("the board restarted")
        elif self._plan.limits.keys() - (status := self._safety.status())["armed"]:
            self._disarm(status["disarmed_because"] or "the board gives no cause")

    def _disarm(self, cause: str) -> None:
        self._safety.close()
        self._forbid(cause)

    def _forbid(self, cause: str) -> None:
        self._is_allowed, self._boot = False, None
        self._take_request()  # one from before is no answer to this
        remedy = f"check the animal and the rig, then arm it by creating the file {self._request}"
        text = f"the closed loop is disarmed ({cause}), and recording goes on; {remedy}"
        self._standing.raise_(self._plan.name, _ALARM, text, is_worse=True)

    def _take_request(self) -> bool:
        """A file that cannot be removed would arm again and again, so it counts for nothing."""
        try:
            self._request.unlink()
        except OSError:
            return False
        return True
