"""Rules, and each decision that they can come to, with the board's part played by the test."""

import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from neurorelay import Chunk, NeurorelayWarning, Rule, SettingError, Train
from neurorelay._feed import Feed, Live
from neurorelay._loop.decider import Common, Decider
from neurorelay._loop.rule import rules_from
from neurorelay.analysis import band_power, pac, plv
from neurorelay.chips import chip_type
from neurorelay.chips.trained import Trained
from neurorelay_protocol.messages import Stream
from neurorelay_protocol.packets import Block

CHIP = chip_type("erec64")({"channels": "2,5,7"})
SAMPLE_US = 640
POWER = {"feature": "band_power", "channels": 5, "band": [100, 300], "window": "32ms"}
POWER |= {"threshold": 100, "trigger": "1ms"}


class Bench:
    """Its clock is 2 ms past the last sample, unless it is told otherwise."""

    def __init__(self, *rules, chip=CHIP):
        self.given, self.answer, self.now_us, self.stop = [], ("fired", None), 0, 0
        self.quiet_s = math.inf
        self.common = Common(self.give, lambda: self.now_us, lambda: False, lambda: self.quiet_s)
        self.run = SimpleNamespace(boot_clock=SimpleNamespace(board_us=lambda now_us: now_us))
        self.deciders = [Decider(rule, chip, self.common) for rule in rules]

    def give(self, rule, run, deadline_us):
        self.given.append((self.stop, deadline_us))
        return self.answer

    def live(self, uv, lost=0):
        start, self.stop = self.stop + lost, self.stop + lost + len(uv)
        return Live(Chunk(start, uv, lost), self.stop, self.run, (self.stop - 1) * SAMPLE_US)

    def feed(self, blocks, lost=0, age_us=2000, at_once=1):
        for _ in range(blocks):
            news = [self.live(np.zeros((5, 3), "f4"), lost * (not n)) for n in range(at_once)]
            self.send(news, age_us)
            lost = 0

    def send(self, news, age_us=2000):
        self.now_us = news[-1].last_us + age_us
        for decider in self.deciders:
            decider.consume(news)

    def rows(self, number=0):
        return [entry.row for entry in self.deciders[number].log._entries]

    def outcomes(self, number=0):
        return " ".join(row.outcome for row in self.rows(number))


def always(**changes):
    usual = {"window": "6.4ms", "trigger": "1ms", "refractory": 0, "settle": 0}
    return Rule(changes.pop("feature", lambda _: True), **usual | changes)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        (POWER, lambda uv: band_power(uv[-50:, 1], 1562.5, (100, 300))),
        (
            POWER | {"feature": "plv", "channels": [2, 7], "band": (30, 60), "window": "320ms"},
            lambda uv: plv(uv[-500:, 0], uv[-500:, 2], 1562.5, (30, 60)),
        ),
        (
            {"feature": "pac", "channels": 7, "phase_band": (6, 10), "amplitude_band": (60, 100)}
            | {"window": "960ms", "threshold": 1, "method": "mvl", "trigger": "1ms"},
            lambda uv: pac(uv[-1500:, 2], 1562.5, (6, 10), (60, 100), method="mvl"),
        ),
    ],
)
def test_a_feature_is_the_analysis_function_of_the_last_window(fields, expected):
    uv = np.random.default_rng(1).normal(0, 5, (4000, 3)).astype("f4")
    bench = Bench(Rule(**fields, max_age="5s"))
    bench.send([bench.live(piece) for piece in np.split(uv, 40)])
    assert bench.rows()[-1][:3] == (3999, "quiet", pytest.approx(expected(uv)))


def test_a_threshold_works_either_way():
    values = iter([1, 1, 3, 3])
    level = {"feature": lambda _: next(values), "threshold": 2, "window": "3.2ms", "sham": True}
    bench = Bench(always(**level, name="over"), always(**level, name="under", below=True))
    bench.feed(2)
    assert (bench.outcomes(0), bench.outcomes(1)) == ("quiet sham", "sham quiet")


def test_no_window_with_a_gap_is_judged():
    asked = []
    bench = Bench(always(feature=lambda window: bool(asked.append(window.start))))
    bench.feed(3)
    bench.feed(3, lost=1)
    assert bench.outcomes() == "gap quiet quiet gap quiet quiet"
    assert asked == [0, 5, 16, 21]


def test_a_stimulus_given_by_hand_is_an_artifact():
    bench = Bench(always(settle="10ms"))
    for bench.quiet_s in (math.inf, -1, 0.0183, 0.0185):  # the age, the window and `settle`
        bench.feed(1)
    assert bench.outcomes() == "gap artifact artifact fired"


def test_the_refractory_time_counts_from_the_stimulus():
    bench = Bench(always(refractory="16ms"))
    bench.feed(9)
    assert bench.outcomes() == "gap fired" + " refractory" * 5 + " fired refractory"
    assert bench.given[0] == (10, 9 * SAMPLE_US + 50_640)


@pytest.mark.parametrize(
    ("stimulus", "blind"),
    [
        ({"trigger": "10ms", "settle": "6ms"}, 7),
        ({"trigger": None, "train": Train(current_ua=10, phase_us=100, pulses=3, rate_hz=100)}, 9),
    ],
)
def test_no_rule_fires_on_any_rules_artifact(stimulus, blind):
    bench = Bench(always(**stimulus), always(name="other"))
    bench.feed(3 + blind)
    assert bench.outcomes(0) == "gap fired" + " artifact" * blind + " fired"
    assert bench.outcomes(1) == "gap" + " artifact" * (blind + 2)


def test_a_sham_keeps_the_same_times_and_gives_nothing():
    real, sham = (Bench(always(refractory="5ms", settle="9ms", sham=s)) for s in (False, True))
    real.feed(30)
    sham.feed(30)
    assert sham.outcomes() == real.outcomes().replace("fired", "sham")
    assert (len(real.given), sham.given) == (5, [])


def test_stale_data_never_fires_even_where_the_callback_made_it_so():
    def slow(_):
        bench.now_us += 9000
        return True

    bench = Bench(always(feature=slow, max_age="10ms"))
    with pytest.warns(NeurorelayWarning, match="over 10 ms old"):
        bench.feed(2, age_us=10_001)
    bench.feed(1)
    assert (bench.outcomes(), bench.given) == ("gap stale stale", [])


def test_a_rule_that_is_behind_judges_only_the_newest_window():
    bench = Bench(always())
    bench.feed(1, at_once=4)
    assert (bench.outcomes(), len(bench.given)) == ("gap skipped skipped fired", 1)


def test_nothing_fires_past_the_recordings_end():
    bench = Bench(always())
    bench.common.sample_limit = 10
    bench.feed(2)
    bench.common.sample_limit, bench.common.closed = None, True
    bench.feed(1)
    assert (bench.outcomes(), bench.given) == ("gap stale stale", [])


@pytest.mark.parametrize(
    ("feature", "threshold", "said"),
    [
        (lambda _: 1 / 0, None, "ZeroDivisionError"),
        (lambda _: exit(), None, "SystemExit"),
        (lambda _: 0.7, None, "True or False"),
        (lambda _: "7", 1, "not text"),
        (lambda _: math.inf, 1, "value inf"),
    ],
)
def test_a_failing_callback_is_logged_and_told_once(feature, threshold, said):
    bench = Bench(always(feature=feature, threshold=threshold))
    with pytest.warns(NeurorelayWarning, match=said) as told:
        bench.feed(3)
    assert (bench.outcomes(), len(told), bench.given) == ("gap failed failed", 1, [])


def test_the_seizure_detector_fires_within_a_seizure_and_not_after_a_gap(fixtures):
    chip = chip_type("cht16")(None, Trained.load(fixtures / "seizures-v1.model"))
    bench = Bench(Rule("seizure", trigger="1ms", refractory="1h"), chip=chip)
    seizing = iter([False] * 30 + [True] * 90)
    odds = lambda features: np.array([next(seizing) - 0.5 for _ in features])  # noqa: E731
    bench.deciders[0].feature._detector._trees = SimpleNamespace(log_odds=odds)
    sums = np.ones((1, len(chip.channels), 8), np.int32)
    for frame in [*range(50), *range(51, 80)]:
        chunk = Chunk(64 * frame, np.empty((0, 4)), 64 * (frame == 51), sums)
        bench.send([Live(chunk, 64 * frame + 64, bench.run, 0)])
    outcomes = [row.outcome for row in bench.rows()]
    assert outcomes.index("fired") == 30 + 11  # 12 of the last 16 windows
    assert outcomes[50:73] == ["gap"] * 22 + ["refractory"]


def test_the_feed_leaves_out_backfill_and_tells_of_the_hole():
    run = SimpleNamespace(first_sample=100, frame_clock=True)
    session, got = SimpleNamespace(listeners=[]), []
    feed = Feed(SimpleNamespace(chip=CHIP, session=session), "test", got.extend)
    with feed.running(SimpleNamespace(by_identity={(1, 2, 3): run})):
        for first in (0, 4, 2, 6):
            session.listeners[0](Block(1, 2, 3, Stream.DATA, 0, 0, first, 2, first, bytes(160)))
    assert [(each.chunk.start, each.chunk.lost_before, each.last_us) for each in got] == [
        (100, 100, 640),
        (104, 2, 644),
        (106, 0, 646),
    ]
    assert not session.listeners
    assert not any(thread.name == "test" for thread in threading.enumerate())


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"feature": "power"}, "no feature 'power'; did you mean 'band_power'"),
        ({"treshold": 1}, "unknown key 'treshold'; did you mean 'threshold'"),
        ({"threshold": math.nan}, "give a finite number"),
        ({"feature": "plv"}, "two channels"),
        ({"feature": "seizure"}, "takes no `channels`"),
        ({"band": [30]}, "low, high"),
        ({"band": [300, 900]}, "below half the rate"),
        ({"window": "2ms"}, "give a longer one"),
        ({"window": 100}, "text with a unit"),
        ({"channels": 3}, "channel 3 is not being recorded"),
        ({"trigger": "2s"}, "from 1us to 1s"),
        ({"sham": "false"}, "true or false"),
        ({"max_age": "100us"}, "nothing would fire"),
        ({"name": "a/b"}, "is no name"),
        ({"train": {"current_ua": 10, "phase_us": 100}}, "one stimulus"),
        ({"train": {"current_ua": 10}}, "`phase_us` is missing"),
    ],
)
def test_a_bad_rule_is_refused_in_a_line(change, said):
    with pytest.raises(SettingError, match=said) as refusal:
        Bench(*rules_from([POWER | change], "rat.toml"))
    assert "\n" not in str(refusal.value)
