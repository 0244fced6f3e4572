"""The board's side of a closed loop: arming, and stimuli that it gives by a deadline or never."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from neurorelay_protocol.messages import BY_NAME, ErrorCode

from .._connection import Connection
from .._errors import BoardError, SettingError
from .._feed import warn
from .._limits import Limits, TriggerLimits
from .._runs import Run
from .._safety import Safety, lacks_room
from .._session import Refusal
from .rule import Rule

if TYPE_CHECKING:
    from ..recording.config import Config

_PATIENCE_S = 2.0


class Outputs:
    def __init__(self, connection: Connection, safety: Safety) -> None:
        self._connection, self._safety = connection, safety
        self.is_resuming = False

    @contextlib.contextmanager
    def armed(self, rules: Sequence[Rule], config: "Config | None") -> Iterator[None]:
        """Once, with the file's limits. An output for which it has none must be armed already."""
        needed = outputs_of(rules)
        tables = {output: getattr(config, output, None) for output in needed}
        for output, table in tables.items():
            if not table and output not in (status := self._safety.status())["armed"]:
                because = f" ({cause})" if (cause := status["disarmed_because"]) else ""
                kind = (Limits if output == "stimulation" else TriggerLimits).__name__
                raise SettingError(
                    f"a rule needs the {output} armed{because}; put its limits under [{output}] in "
                    f"the configuration, call `arm` with {kind}, or make the rule a sham"
                )
        limits = [table.limits() for table in tables.values() if table]
        try:
            for each in limits:
                self._arm(each)
            yield
        finally:
            if limits:
                self._safety.close()

    def _arm(self, limits: Limits | TriggerLimits) -> None:
        try:
            self._safety.arm(limits)
        except Refusal as refusal:
            if not (self.is_resuming and lacks_room(refusal)):
                raise
            warn("the board restarted and logs to its card, so it stays disarmed; rules only log")

    def give(self, rule: Rule, run: Run, deadline_us: int) -> tuple[str, str | None]:
        """The outcome, and its reason."""
        session = self._connection.session
        if session.hello.boot != run.hello.boot:
            return "stale", None
        if not rule.train:
            name, fields = "trigger", dict[str, Any](width_us=rule._width_us)
        elif limits := self._safety._limits:
            name, fields = "stimulate", {"trains": [rule.train._fields(limits)]}
        else:
            return "refused", "stimulation is not armed"
        body = BY_NAME[name].body.build({"request": 0, "boot": 0, **fields})
        command = {"deadline_us": deadline_us, "kind": BY_NAME[name].kind, "arguments": body[8:]}
        try:
            session.act("act_by", patience_s=_PATIENCE_S, **command)
        except Refusal as refusal:
            is_late = refusal.reply.code == ErrorCode.LATE
            return ("stale", None) if is_late else ("refused", refusal.reply.detail)
        except BoardError as error:  # it may have acted, and the answer been lost
            return "unconfirmed", str(error).partition(";")[0]
        return "fired", None


def stimulus_s(rule: Rule, rate_hz: float) -> float:
    return rule.train._length_s(rate_hz) if rule.train else rule._width_us / 1e6


def outputs_of(rules: Sequence[Rule]) -> list[str]:
    """Those that have to be armed."""
    return sorted({"stimulation" if rule.train else "trigger" for rule in rules if not rule.sham})
