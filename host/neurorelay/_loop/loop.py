"""Runs rules beside a recording."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from neurorelay_protocol.packets import MAX_PAYLOAD_BYTES

from .._connection import Connection
from .._errors import RecordingError, SettingError
from .._feed import Feed, warn
from .._runs import Runs
from .._safety import Safety
from ..recording import LogWriter, Recording
from .decider import Common, Decider
from .outputs import Outputs
from .rule import Rule

if TYPE_CHECKING:
    from ..recording.config import Config

_BLOCK_S = 0.004
# A block costs an RP2040 about 3 ms, and commands and collections more: with 4 it falls behind.
_PICO_BLOCK_S = 0.016
# Each system call of the recorder's may wait this long for a callback that computes. At Python's
# usual 5 ms it would fall behind blocks of 4.
_SWITCH_S = 0.0002


class ClosedLoop:
    """Checks the rules against the chip as it is made. All else is for the recorder's thread."""

    def __init__(
        self,
        connection: Connection,
        safety: Safety,
        rules: Iterable[Rule],
        config: "Config | None",
        should_stop: Callable[[], bool],
    ) -> None:
        self._connection, self._config = connection, config
        self._outputs = Outputs(connection, safety)
        self._common = Common(
            self._outputs.give, connection.clock.steady_ns, should_stop, safety.quiet_s
        )
        self._deciders: list[Decider] = []
        for rule in rules:
            self._add(rule)
        self._runs: Runs
        self._writer: LogWriter

    def _add(self, rule: Rule) -> None:
        if not isinstance(rule, Rule):
            raise SettingError(f"{rule!r} is no rule; give a neurorelay.Rule")
        if any(rule.name == other.rule.name for other in self._deciders):
            raise SettingError(f"two rules are named {rule.name}; give each a name of its own")
        try:
            self._deciders.append(Decider(rule, self._connection.chip, self._common))
        except SettingError as error:
            raise SettingError(f"the rule {rule.name}: {error}") from None

    def go_on_from(self, earlier: Recording) -> set[str]:
        """Returns the names of its rules that go on."""
        self._outputs.is_resuming = True
        names = earlier.rules.keys() & {str(each.rule.name) for each in self._deciders}
        for each in self._deciders:
            if each.rule.name in names:
                each.go_on_from(earlier)
        return names

    @contextlib.contextmanager
    def prepared(
        self, sample_limit: int | None, arming: contextlib.AbstractContextManager[None] | None
    ) -> Iterator[None]:
        """Arms, or leaves that to `arming`, and makes blocks short.

        Not a radio's, which has no room for their headers.
        """
        connection = self._connection
        self._common.sample_limit = sample_limit
        if connection.session.budget_bytes_per_s is None:
            block_s = _PICO_BLOCK_S if "pico" in connection.session.hello.board else _BLOCK_S
            capture = connection.chip.capture
            most = MAX_PAYLOAD_BYTES // capture.frame_bytes
            connection.block_frames = max(1, min(int(block_s * capture.frame_rate_hz), most))
        try:
            rules = [each.rule for each in self._deciders]
            with _responsive(), arming or self._outputs.armed(rules, self._config):
                yield
        finally:
            connection.block_frames = None

    @contextlib.contextmanager
    def running(self, runs: Runs, writer: LogWriter) -> Iterator[None]:
        self._runs, self._writer = runs, writer
        try:
            with contextlib.ExitStack() as feeds:
                for each in self._deciders:
                    name, waveforms = f"the rule {each.rule.name}", each.feature.waveforms
                    feed = Feed(self._connection, name, each.consume, waveforms)
                    feeds.enter_context(feed.running(runs))
                feeds.callback(setattr, self._common, "closed", True)
                yield
        finally:
            # A stimulus that is under way gets into the log. The recorder reports a disk's failure.
            with self._common.lock, contextlib.suppress(RecordingError):
                for each in self._deciders:
                    each.abandon()
                    each.log.write(writer, runs.placed, everything=True)

    def keep(self) -> None:
        """Call this when all that has arrived is written."""
        for each in self._deciders:
            each.look_in()
            each.log.write(self._writer, self._runs.placed)


def go_on_from(earlier: Recording, loop: ClosedLoop | None) -> None:
    """For a recording that is resumed."""
    kept = loop.go_on_from(earlier) if loop else set()
    if left_out := ", ".join(name for name in earlier.rules if name not in kept):
        warn(f"the recording goes on without its rules {left_out}; give them again to run them")


@contextlib.contextmanager
def _responsive() -> Iterator[None]:
    """A full collection stops every thread, so it is spared the objects that exist already."""
    switch_s = sys.getswitchinterval()
    sys.setswitchinterval(min(switch_s, _SWITCH_S))
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(switch_s)
