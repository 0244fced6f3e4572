"""The fit, against made-up clocks whose truth is known."""

import numpy as np
import pytest

from neurorelay.recording.clock_fit import ClockFit, ClockPair

EPOCH_NS = 1_800_000_000 * 10**9
HOURS = np.arange(5.0, 7200)


def board_us(true_s):
    """100 ppm fast, and 10 ppm more or less as the room's temperature goes."""
    return (true_s * (1 + 100e-6) + 0.01 * np.sin(true_s / 1000)) * 1e6


def pairs(true_s, out_s=0.5e-3, back_s=0.5e-3, boot=1, steady_s=0.0, utc_s=0.0, board=board_us):
    rng = np.random.default_rng(4)
    out, back = rng.random((2, len(true_s))) * [[out_s], [back_s]]
    columns = [board(true_s), (true_s - out + steady_s) * 1e9, (true_s + back + steady_s) * 1e9]
    rows = np.rint([*columns, (true_s + back + utc_s) * 1e9]).astype(np.int64).T.tolist()
    return [ClockPair(boot, 0, *row[:3], EPOCH_NS + row[3]) for row in rows]


def worst(fit, true_s, boot=1, board=board_us):
    """The largest error and the largest bound. Every error must be within its own bound."""
    found_s, bounds_s = fit.seconds(boot, board(true_s))
    errors_s = np.abs(found_s + (fit.origin_ns - EPOCH_NS) * 1e-9 - true_s)
    assert (errors_s <= bounds_s).all()
    return errors_s.max(), bounds_s.max()


@pytest.mark.parametrize(("out_s", "back_s"), [(0.03, 0.03), (0.001, 0.2), (0.2, 0.001)])
def test_jitter_either_way_hardly_shows(out_s, back_s):
    fit = ClockFit(pairs(HOURS, out_s, back_s))
    error_s, bound_s = worst(fit, HOURS + 0.5)
    assert error_s < bound_s < 5e-3
    assert fit.steps == []


def test_the_bound_holds_where_no_pair_is():
    fit = ClockFit(pairs(np.concatenate([HOURS[600:1200], HOURS[4800:5400]])))
    assert worst(fit, HOURS[600:1200])[1] < 0.2e-3
    assert 5e-3 < worst(fit, HOURS)[1] < 0.05


def test_one_pair_gives_a_time_and_none_gives_none():
    fit = ClockFit(pairs(HOURS[:1]))
    assert worst(fit, HOURS)[1] < 2
    utc_ns, bound_ns = fit.utc_ns(1, round(board_us(5.0)))
    assert abs(utc_ns - EPOCH_NS - 5e9) <= bound_ns < 1e6
    assert fit.utc_ns(2, 0) is None


@pytest.mark.parametrize("step_s", [3600, -3600, 0.002, -1])
def test_a_step_of_utc_bends_nothing_and_is_reported(step_s):
    fit = ClockFit(pairs(HOURS, utc_s=step_s * (HOURS >= 3000)))
    assert worst(fit, HOURS)[1] < 0.2e-3
    assert fit.steps == [(1, round(board_us(3000.0)), pytest.approx(step_s, abs=1e-6))]


def test_a_steady_clock_that_drifts_from_utc_or_one_late_reading_is_no_step():
    fit = ClockFit(pairs(HOURS, steady_s=80e-6 * HOURS, utc_s=0.005 * (HOURS == 99)))
    assert worst(fit, HOURS)[1] < 0.2e-3
    assert fit.steps == []


@pytest.mark.parametrize("step_s", [0, 7])
def test_the_boards_clock_carries_time_over_a_restart_of_the_host(step_s):
    before, after = HOURS[:3000], HOURS[3100:]
    fit = ClockFit(pairs(after, steady_s=-3050, utc_s=step_s) + pairs(before) * 2)
    assert worst(fit, HOURS)[1] < 1e-3
    assert [round(step.size_s, 3) for step in fit.steps] == [7] * bool(step_s)


def test_the_hosts_steady_clock_carries_time_over_a_reset_of_the_board():
    def rebooted(true_s):
        return board_us(true_s) - board_us(3010.0)

    after = HOURS[3010:]
    fit = ClockFit(pairs(HOURS[:3000]) + pairs(after, boot=2, utc_s=-60, board=rebooted))
    assert worst(fit, after, 2, rebooted)[1] < 0.2e-3
    assert [(step.boot, round(step.size_s)) for step in fit.steps] == [(2, -60)]


def test_a_clock_far_worse_than_assumed_is_still_followed():
    def poor(true_s):
        return (true_s * 1.001 + 0.1 * np.sin(true_s / 500)) * 1e6

    fit = ClockFit(pairs(HOURS, board=poor))
    found_s, _ = fit.seconds(1, poor(HOURS))
    assert np.abs(found_s + (fit.origin_ns - EPOCH_NS) * 1e-9 - HOURS).max() < 5e-3
