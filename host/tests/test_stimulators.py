"""Limits and trains as users write them, the emulated stimulators, and the safety pins."""

import math
import struct

import numpy as np
import pytest

from neurorelay import Limits, SettingError, Train, TriggerLimits
from neurorelay.chips.bbci64.stimulators import Load, Stimulators
from neurorelay.flash.pins import check_pins
from neurorelay.recording.config import load_config

GIVEN = {"current_ua": 200, "charge_nc": 40, "area_um2": 2e5, "density_uc_cm2": 30}
GIVEN |= {"imbalance": 0.01, "rate_hz": 100, "duty": 0.1}
PULSE = {"current_ua": 1000, "phase_us": 160}


def started(train, load=Load(), enabled_s=math.inf):  # noqa: B008
    """Set up by the table in docs/stimulation.md."""
    bank, given = Stimulators((load,) * 4), train._fields(Limits(**GIVEN))
    steps = len(given["first"]) - 1
    words = struct.pack(
        ">4H2I16s16s",
        *(given[name] for name in ("first_us", "second_us", "gap_us", "discharge_us", "period_us")),
        train.pulses << 12 | train.anodic_first << 8 | steps << 4 | steps,
        given["first"],
        given["second"],
    )
    for at, word in enumerate(struct.unpack(">12I", words)):
        bank.write(0x50 + 12 * train.stimulator + at, word)
    bank.write(0x48 + train.stimulator, train.delay_us)
    bank.enable(0, enabled_s)
    bank.write(0x42, 1 << train.stimulator)
    return bank


@pytest.mark.parametrize(
    ("shape", "ideal"),
    [
        ("square", lambda at: 1),
        ("half-sine", lambda at: np.sin(np.pi * at)),
        ("decaying-exponential", lambda at: np.exp(-3 * (at - 1 / 32))),
        ("rising-exponential", lambda at: np.exp(-3 * (31 / 32 - at))),
        ([0.25, 1], lambda at: 0.25 + 0.75 * (at > 0.5)),
    ],
)
def test_both_phases_have_the_shape_in_steps_of_10_ua(shape, ideal):
    [pulse] = started(Train(**PULSE, shape=shape, gap_us=5)).pulses(0, 100, 2000)
    at = (np.arange(16) + 0.5) / 16
    for start_us, sign in ((0, -1), (165, 1)):
        found_ua = pulse.current_ua[np.searchsorted(pulse.edges_us, start_us + 160 * at) - 1]
        assert found_ua == pytest.approx(sign * 1000 * ideal(at) + 0 * at, abs=10)
        assert not (found_ua % 10).any()
    assert not pulse.out_of_compliance


def test_a_heavy_load_limits_the_current_and_the_discharge_returns_what_is_left():
    train = Train(current_ua=2000, phase_us=100, second_current_ua=500, discharge_us=2000)
    bank = started(train, Load(10_000, 20e-9))
    [pulse] = bank.pulses(0, 2, 2000)
    assert pulse.out_of_compliance
    assert bank.read(0x43) == 0x111
    assert np.abs(pulse.voltage_v).max() == pytest.approx(11)
    charges_nc = np.cumsum(pulse.current_ua * np.diff(pulse.edges_us)) / 1000
    assert charges_nc.min() == pytest.approx(-11 * 20 * (1 - math.exp(-0.5)), rel=0.03)
    assert abs(charges_nc[-1]) < 0.01


def test_a_train_is_finite_on_samples_and_never_faster_than_asked():
    bank = started(Train(**PULSE, pulses=3, rate_hz=77, delay_us=4000, stimulator=2))
    pulses = [pulse for first in range(0, 2000, 50) for pulse in bank.pulses(first, 50, 16_000)]
    assert [(pulse.stimulator, pulse.sample) for pulse in pulses] == [(2, 64), (2, 272), (2, 480)]


def test_a_fall_of_the_enable_pin_ends_a_train_for_good():
    train = Train(**PULSE, pulses=100, rate_hz=100)
    bank = started(train, enabled_s=0.025)
    assert len(bank.pulses(0, 52, 2000)) == 3
    bank.enable(0.026, math.inf)
    assert bank.pulses(52, 500, 2000) == started(train, enabled_s=0).pulses(0, 500, 2000) == []


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        (Limits, GIVEN | {"charge_nc": 61}, "give at most 60"),
        (Limits, GIVEN | {"duty": math.nan}, "duty cannot be nan"),
        (Limits, GIVEN | {"current_ua": "200"}, "give a number from 10 to 2,000"),
        (TriggerLimits, {"width": 5, "rate_hz": 1, "duty": 1}, "from 1us to 1s"),
        (Train, PULSE | {"current_ua": 105}, "a multiple of 10"),
        (Train, PULSE | {"pulses": 2}, "needs a rate"),
        (Train, PULSE | {"pulses": math.inf, "rate_hz": 1}, "pulses cannot be inf"),
        (Train, PULSE | {"rate_hz": 5000}, "too long for 5000 Hz"),
        (Train, PULSE | {"phase_us": 20_000}, "over 40 ms"),
        (Train, PULSE | {"shape": "sine"}, "half-sine"),
        (Train, PULSE | {"shape": [1, -1]}, "cannot be -1"),
    ],
)
def test_what_cannot_be_meant_is_refused(kind, fields, message):
    with pytest.raises(SettingError, match=message):
        kind(**fields)


def test_the_configuration_file_holds_limits(tmp_path):
    path = tmp_path / "limits.toml"
    text = '[trigger]\nwidth = "5ms"\nrate_hz = 2\nduty = 0.01\n[stimulation]\n'
    text += "".join(f"{key} = {value}\n" for key, value in GIVEN.items())
    path.write_text(text)
    config = load_config(path)
    assert config.stimulation.limits() == Limits(**GIVEN)
    assert config.trigger.limits() == TriggerLimits(width="5ms", rate_hz=2, duty=0.01)
    for old, new, message in [("duty = 0.1\n", "", "duty' is missing"), ("40", "61", "at most 60")]:
        path.write_text(text.replace(old, new))
        with pytest.raises(SettingError, match=message):
            load_config(path)


@pytest.mark.parametrize(
    "pins", [{"enable": 9}, {"trigger": 9}, {"led": 20}, {"clock_out": 6}, {"cs": 20, "enable": 17}]
)
def test_the_safety_pins_can_be_neither_moved_nor_shared(pins):
    with pytest.raises(SettingError, match=r"safety output|are both GPIO"):
        check_pins(["pico"], pins)
