"""`remove_artifacts`, on made-up signals whose clean form is known."""

import numpy as np
import pytest

from neurorelay import SettingError
from neurorelay.analysis import remove_artifacts

RATE_HZ, LENGTH, DURATION_S = 2000, 12, 0.006
SHAPES = np.random.default_rng(0).uniform(-120, 120, (2, LENGTH))
PULSES = np.arange(20, 19_980, 50)
CLEAN = 500 + 10 * np.sin(np.arange(20_000) * np.pi / 20) + np.linspace(0, 300, 20_000)


def spoiled(*trains):
    x = CLEAN.copy()
    for pulses, shape in zip(trains, SHAPES, strict=False):
        for pulse in pulses:
            x[pulse : pulse + LENGTH] += shape[: len(x) - pulse]
    return x


def test_only_the_artifact_goes_and_the_input_is_left_alone():
    pulses = [0, *PULSES, 19_995]
    x = np.column_stack([spoiled(pulses), CLEAN]).astype("f4")
    given = x.copy()
    cleaned = remove_artifacts(x, RATE_HZ, pulses, DURATION_S)
    assert np.abs(cleaned - CLEAN[:, None]).max() < 0.5
    assert np.array_equal(x, given)
    untouched = x[:, 0] == x[:, 1]
    assert np.array_equal(cleaned[untouched], x[untouched])
    assert np.array_equal(remove_artifacts(x, RATE_HZ, [], DURATION_S), x)


@pytest.mark.parametrize("second", [PULSES + 5, np.arange(31, 19_980, 71)], ids=["locked", "free"])
def test_overlapping_stimulators(second):
    cleaned = remove_artifacts(spoiled(PULSES, second), RATE_HZ, [second, PULSES], DURATION_S)
    assert np.std(cleaned - CLEAN) < 0.5


def test_gaps_stay_and_neither_they_nor_outliers_spoil_the_rest():
    x = spoiled(PULSES)
    x[PULSES[:230, None] + np.arange(LENGTH)] += 1900  # as while a canceller converges
    x[15_021:16_020] = np.nan
    errors = remove_artifacts(x, RATE_HZ, PULSES, DURATION_S) - CLEAN
    assert np.array_equal(np.isnan(errors), np.isnan(x))
    assert np.nanmax(np.abs(errors[PULSES[256] :])) < 1


def test_few_neighbours_follow_a_change():
    x = spoiled(PULSES[:100], PULSES[100:])
    errors = remove_artifacts(x, RATE_HZ, PULSES, DURATION_S, neighbours=16) - CLEAN
    assert np.abs(np.delete(errors, np.s_[PULSES[90] : PULSES[110]])).max() < 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CLEAN, RATE_HZ, PULSES / RATE_HZ, DURATION_S), "not seconds"),
        ((CLEAN[:1000], RATE_HZ, PULSES, DURATION_S), "outside the 1000 rows"),
        ((CLEAN, RATE_HZ, [5, 90], DURATION_S), "too few pulses"),
        ((CLEAN, RATE_HZ, PULSES, 0), "no span"),
        ((CLEAN.reshape(2, 2, -1), RATE_HZ, PULSES, DURATION_S), "3 dimensions"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(SettingError, match=message):
        remove_artifacts(*arguments)
