"""UTC at any time of the board's clock, from clock pairs. docs/time.md has the reasoning.

A pair proves that the board read its clock between two readings of the host's. The fit is the
middle of all that the pairs allow, and its bound is half their width, so neither depends on how a
round trip's delay was shared between its two ways.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from neurorelay_protocol.messages import EventCode, Stream
from neurorelay_protocol.packets import Block, ProtocolError, decode_event

from ._plausible import MAX_TIME_US
from .clock_track import DRIFT, Floats, Track

_STEP_S = 0.5e-3  # a smaller change of UTC from one pair to the next is followed, as a slew
_SLEW = 20e-6
_MAX_RESET_S = 600.0
_CLOCK = bytes([EventCode.CLOCK])


class ClockPair(NamedTuple):
    """The board's clock, read between two readings of the host's."""

    boot: int
    run: int
    time_us: int
    sent_ns: int
    received_ns: int
    utc_ns: int


class Step(NamedTuple):
    """The host's UTC had jumped forward by `size_s` at this time of the board's."""

    boot: int
    time_us: int
    size_s: float


def clock_pair(block: Block) -> ClockPair | None:
    """The pair in a CLOCK event, whether the host or the board logged it."""
    if block.stream not in (Stream.HOST, Stream.EVENTS) or block.payload[:1] != _CLOCK:
        return None
    try:
        event = decode_event(block.payload)
    except ProtocolError:
        return None
    assert event
    host_ns = (event.sent_ns, event.received_ns, event.utc_ns)
    return ClockPair(block.boot, block.run, block.time_us, *host_ns)


class ClockFit:
    """Give the boots in the order of time; within a boot, order and repeats do not matter.

    UTC is the host's as it stood at the first pair: later steps are left out, and are in `steps`.
    """

    def __init__(self, pairs: Iterable[ClockPair]) -> None:
        self.steps: list[Step] = []
        self.origin_ns = 0
        """The UTC from which `seconds` counts."""
        self._tracks: dict[int, Track] = {}
        self._stepped_s = self._doubt_s = 0.0
        self._last: NDArray[np.int64] | None = None
        boots: dict[int, list[tuple[int, ...]]] = {}
        for pair in pairs:
            is_possible = max(pair[2:]) < 1 << 63 and pair.time_us < MAX_TIME_US
            if is_possible and pair.sent_ns <= pair.received_ns:
                boots.setdefault(pair.boot, []).append(pair[2:])
        for boot, rows in boots.items():
            self._add_boot(boot, np.unique(np.array(rows, np.int64), axis=0))

    def __contains__(self, boot: int) -> bool:
        """Whether that boot ever met a host."""
        return boot in self._tracks

    def utc_ns(self, boot: int, time_us: int) -> tuple[int, int] | None:
        """UTC since 1970 and a bound on its error; None for a boot that never met a host."""
        if boot not in self:
            return None
        [time_s], [bound_s] = self.seconds(boot, [time_us])
        return self.origin_ns + round(time_s * 1e9), int(np.ceil(bound_s * 1e9))

    def seconds(self, boot: int, time_us: ArrayLike) -> tuple[Floats, Floats]:
        """Seconds since `origin_ns`, and bounds on their errors."""
        board_s = np.asarray(time_us, np.float64) * 1e-6
        offset_s, bound_s = self._tracks[boot].at(board_s)
        return board_s + offset_s, bound_s

    def knots_us(self, boot: int) -> Floats:
        """The board's times between which the fit is straight."""
        return self._tracks[boot].board_s * 1e6

    def _add_boot(self, boot: int, rows: NDArray[np.int64]) -> None:
        if self._last is None:
            self.origin_ns = int(rows[0, 3])
        else:
            self._cross_reset(boot, self._last, rows[0])
        for part in np.split(rows, _new_steady_clocks(rows)):
            earlier, first_step = self._tracks.get(boot), len(self.steps)
            track = self._fit(boot, part)
            if earlier:
                self._cross_restart(boot, earlier, track, first_step)
            track.bound_s += self._doubt_s
            self._tracks[boot] = earlier.joined(track) if earlier else track
        self._last = rows[-1]

    def _fit(self, boot: int, rows: NDArray[np.int64]) -> Track:
        """Of pairs that share the board's boot and the host's steady clock."""
        time_us, sent_ns, received_ns, utc_ns = rows.T
        steady_s = (received_ns - received_ns[0]) * 1e-9
        lead_s = _despiked(steady_s, (utc_ns - utc_ns[0]) * 1e-9 - steady_s)
        jumps_s = _jumps(steady_s, lead_s)
        for at in np.flatnonzero(jumps_s):
            self.steps.append(Step(boot, int(time_us[at]), float(jumps_s[at])))
        first_s = (int(utc_ns[0]) - self.origin_ns) * 1e-9 - self._stepped_s
        self._stepped_s += float(jumps_s.sum())
        board_s = time_us * 1e-6
        latest_s = first_s + steady_s + lead_s - np.cumsum(jumps_s) - board_s
        return Track.through(board_s, latest_s - (received_ns - sent_ns) * 1e-9, latest_s)

    def _cross_reset(self, boot: int, before: NDArray, after: NDArray) -> None:
        """Only the host's steady clock spans a reset. If that is new too, UTC is taken as it is."""
        _, _, steady_s, utc_s = (after - before) * 1e-9
        same_clock = 0 < steady_s < after[0] * 1e-6 + _MAX_RESET_S
        if same_clock and abs(utc_s - steady_s) > _STEP_S + DRIFT * steady_s:
            self.steps.append(Step(boot, int(after[0]), float(utc_s - steady_s)))
            self._stepped_s += utc_s - steady_s

    def _cross_restart(self, boot: int, earlier: Track, later: Track, step_index: int) -> None:
        """Only the board's clock spans a restart of the host, so it measures any step."""
        [expected_s], [bound_s] = earlier.at(later.board_s[:1])
        step_s, doubt_s = later.offset_s[0] - expected_s, bound_s + later.bound_s[0]
        if abs(step_s) > doubt_s:
            self.steps.insert(step_index, Step(boot, round(later.board_s[0] * 1e6), float(step_s)))
            later.offset_s -= step_s
            self._stepped_s += step_s
            self._doubt_s = doubt_s


def _new_steady_clocks(rows: NDArray[np.int64]) -> NDArray[np.intp]:
    """Where the host's steady clock cannot be the one of the pair before."""
    board_s, sent_ns, received_ns = np.diff(rows[:, 0]) * 1e-6, rows[:, 1], rows[:, 2]
    slack_s = 0.01 + 10 * DRIFT * board_s
    least_s = (sent_ns[1:] - received_ns[:-1]) * 1e-9
    most_s = (received_ns[1:] - sent_ns[:-1]) * 1e-9
    return 1 + np.flatnonzero((least_s > board_s + slack_s) | (most_s < board_s - slack_s))


def _despiked(steady_s: Floats, lead_s: Floats) -> Floats:
    """A host that was held up between reading its two clocks has made no step."""
    usual_s = lead_s.copy()
    usual_s[1:-1] = np.median([lead_s[:-2], lead_s[1:-1], lead_s[2:]], axis=0)
    sound = np.abs(lead_s - usual_s) <= _STEP_S
    return np.where(sound, lead_s, np.interp(steady_s, steady_s[sound], lead_s[sound]))


def _jumps(steady_s: Floats, lead_s: Floats) -> Floats:
    """By how much UTC stepped before each pair, apart from its usual slew."""
    spans_s, changes_s = np.diff(steady_s), np.diff(lead_s)
    apart = spans_s > 0.1
    slew = np.median(changes_s[apart] / spans_s[apart]) if apart.sum() > 4 else 0.0
    changes_s -= slew * spans_s
    stepped = np.abs(changes_s) > _STEP_S + _SLEW * np.abs(spans_s)
    return np.concatenate([[0.0], changes_s * stepped])
