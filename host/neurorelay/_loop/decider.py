"""One rule at work, on a thread of its own. Times are samples of the recording's time line."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from .._errors import SettingError
from .._feed import Live, warn
from .._runs import Run
from .._units import seconds
from ..chips.base import Chip
from ..recording import Recording
from ..recording.decisions import Row
from .features import feature_of
from .log import DecisionLog
from .outputs import stimulus_s
from .rule import SEIZURE, Rule

_STEPS_A_WINDOW = 20
_USUAL_AGE_S = 0.05
_HANGING_S = 2.0
_ACTED = ("fired", "sham", "refused", "unconfirmed")


@dataclass
class Common:
    """What the rules of one recording share. They act one at a time, under its lock."""

    give: Callable[[Rule, Run, int], tuple[str, str | None]]
    steady_ns: Callable[[], int]
    should_stop: Callable[[], bool]
    quiet_s: Callable[[], float]
    """Since the end of the last stimulus that the user gave."""
    sample_limit: int | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)
    closed: bool = False
    clean_from: int = 0
    """The first sample after the last artifact of any rule's stimulus."""


class Decider:
    def __init__(self, rule: Rule, chip: Chip, common: Common) -> None:
        self.rule = rule
        self.feature = feature_of(rule, chip)
        self._common = common
        self._rate_hz = rate_hz = chip.rate_hz
        self._frame_samples = chip.samples_per_frame
        usual_step = 0 if rule.feature == SEIZURE else self.feature.samples // _STEPS_A_WINDOW
        self._step = usual_step if rule.step is None else round(seconds(rule.step) * rate_hz)
        self._refractory = math.ceil(seconds(rule.refractory) * rate_hz)
        self._artifact = math.ceil((stimulus_s(rule, rate_hz) + seconds(rule.settle)) * rate_hz)
        self._clean_s = self.feature.samples / rate_hz + seconds(rule.settle)
        frames = 1 + chip.context_frames * self.feature.waveforms
        self._max_age_s = _max_age_s(rule, frames / chip.capture.frame_rate_hz)
        found = {"step": self._step / rate_hz, "max_age": self._max_age_s}
        self.log = DecisionLog(str(rule.name), rule._settings() | found, chip.samples_per_frame)
        self._unbroken_from = self._due = self._ready_from = self._clean_from = 0
        self._asked: tuple[Live, float] | None = None
        self._told: set[str] = set()

    def go_on_from(self, earlier: Recording) -> None:
        """The refractory time outlasts a recorder. A stimulus began within `max_age`."""
        rest = math.ceil(self._max_age_s * self._rate_hz) + self._refractory
        log = earlier.decisions(self.rule.name, max(0, earlier.samples - rest))
        acted = [int(row["sample"]) + 1 for row in log if row["outcome"] in _ACTED]
        self._ready_from = max(acted) + rest if acted else 0

    def consume(self, news: list[Live]) -> None:
        """Only the newest window is judged, so a rule that has fallen behind catches up at once."""
        due = []
        for live in news:
            if live.chunk.lost_before:
                self._unbroken_from = live.chunk.start
            self.feature.add(live.chunk)
            if live.stop >= self._due:
                self._due = live.stop + self._step
                due.append((live, self._is_whole(live)))
        if not due:
            return
        now_ns = self._common.steady_ns()
        for live, is_whole in due[:-1]:
            age_s = _age_s(live, now_ns)
            self._note(live, self._unusable(is_whole, age_s) or "skipped", math.nan, age_s)
        live = news[-1]
        self._due, age_s = live.stop + self._step, _age_s(live, now_ns)
        if outcome := self._unusable(self._is_whole(live), age_s):
            self._note(live, outcome, math.nan, age_s)
        else:
            self._judge(live)

    def look_in(self) -> None:
        """For the recorder's thread."""
        if (asked := self._asked) and time.monotonic() - asked[1] > _HANGING_S:
            self._tell("hang", "is not returning, and decides nothing meanwhile")

    def abandon(self) -> None:
        """The recording is over."""
        if asked := self._asked:
            self._note(asked[0], "failed", math.nan, time.monotonic() - asked[1])
            self._tell("hang", "has not returned")

    def _is_whole(self, live: Live) -> bool:
        return live.stop - self.feature.samples >= self._unbroken_from

    def _unusable(self, is_whole: bool, age_s: float) -> str | None:
        if is_whole and age_s > self._max_age_s:
            self._tell(
                "stale",
                f"got data over {1000 * self._max_age_s:.0f} ms old, which is logged as stale",
            )
        return "gap" if not is_whole else "stale" if age_s > self._max_age_s else None

    def _judge(self, live: Live) -> None:
        value, rule = self._value(live), self.rule
        threshold = 0.5 if rule.threshold is None else rule.threshold
        if value < threshold if rule.below else value > threshold:
            with self._common.lock:
                self._act(live, value)
        else:
            self._note(live, "failed" if math.isnan(value) else "quiet", value, self._age_s(live))

    def _value(self, live: Live) -> float:
        self._asked = live, time.monotonic()
        try:
            value = self.feature.value()
        except BaseException as error:  # a callback's `sys.exit` too
            self._tell("error", f"raised {error!r}; that window is logged as failed")
            return math.nan
        finally:
            self._asked = None
        if not math.isfinite(value):
            self._tell("value", f"has the value {value}; that window is logged as failed")
        return value if math.isfinite(value) else math.nan

    def _act(self, live: Live, value: float) -> None:
        common, age_s = self._common, self._age_s(live)
        allowed_s = self._max_age_s
        if common.sample_limit:  # a stimulus after the end would not be in the recording
            left = common.sample_limit - live.stop - self._frame_samples
            allowed_s = min(allowed_s, left / self._rate_hz)
        outcome, reason = self._hindrance(live, age_s, allowed_s), None
        if not outcome and self.rule.sham:
            outcome = "sham"
        elif not outcome:
            outcome, reason = common.give(self.rule, live.run, live.last_us + int(allowed_s * 1e6))
        if outcome in _ACTED:
            self._rest(live, outcome)
            self.log.add_action(live.run, Row(live.stop - 1, outcome, value, age_s), reason)
        else:
            self._note(live, outcome, value, age_s)
        if reason:
            self._tell(reason, f"was {outcome} ({reason})")

    def _hindrance(self, live: Live, age_s: float, allowed_s: float) -> str:
        common = self._common
        if live.stop <= self._ready_from:
            return "refractory"
        if live.stop - self.feature.samples < max(self._clean_from, common.clean_from):
            return "artifact"
        if common.quiet_s() < age_s + self._clean_s:
            return "artifact"
        is_over = common.closed or common.should_stop() or allowed_s <= 0
        return "stale" if self._unusable(True, age_s) or age_s > allowed_s or is_over else ""

    def _rest(self, live: Live, outcome: str) -> None:
        """From now, by when the stimulus has begun. A sham rests as long, and holds up no other."""
        now = live.stop + max(0, math.ceil(self._age_s(live) * self._rate_hz))
        self._ready_from = now + self._refractory
        if outcome == "sham":
            self._clean_from = now + self._artifact
        elif outcome != "refused":
            self._common.clean_from = max(self._common.clean_from, now + self._artifact)

    def _age_s(self, live: Live) -> float:
        return _age_s(live, self._common.steady_ns())

    def _note(self, live: Live, outcome: str, value: float, age_s: float) -> None:
        self.log.add(live.run, Row(live.stop - 1, outcome, value, age_s))

    def _tell(self, subject: str, message: str) -> None:
        if subject not in self._told:
            self._told.add(subject)
            warn(f"the rule {self.rule.name} {message}; the recording goes on")


def _age_s(live: Live, steady_ns: int) -> float:
    return (live.run.boot_clock.board_us(steady_ns) - live.last_us) / 1e6


def _max_age_s(rule: Rule, delay_s: float) -> float:
    if rule.max_age is None:
        return delay_s + _USUAL_AGE_S
    if seconds(rule.max_age) <= delay_s:
        raise SettingError(
            f"this chip's samples are {1000 * delay_s:.3g} ms old as they reach the board, so "
            f"with max_age = {rule.max_age} nothing would fire; give more"
        )
    return seconds(rule.max_age)
