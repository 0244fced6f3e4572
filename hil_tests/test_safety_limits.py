"""Commands that no well-behaved host sends, and what the emulated electrode then receives."""

import contextlib
import json
import time

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import neurorelay
from neurorelay import BoardError, Limits, Train, TriggerLimits
from neurorelay._session import Refusal
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import Options, Rig
from neurorelay_protocol import packets
from neurorelay_protocol.messages import BY_NAME

RATE_HZ, DUTY = 200, 0.1
GIVEN = {"current_ua": 200, "charge_nc": 40, "area_um2": 2e5, "density_uc_cm2": 30}
GIVEN |= {"imbalance": 0.1, "rate_hz": RATE_HZ, "duty": DUTY}
LIMITS = Limits(**GIVEN)
TRIGGER = TriggerLimits(width="2ms", rate_hz=RATE_HZ, duty=DUTY)
PULSE = {"current_ua": 100, "phase_us": 200}


class Probe:
    """A board that tests share, and what its outputs have given since `clear`."""

    def __init__(self, board, path):
        self.board, self.session, self._path = board, board._connection.session, path
        self._start = 0

    def now_s(self):
        return self.board._connection.clock.steady_ns() * 1e-9

    def wait(self, duration_s):
        until_s = self.now_s() + duration_s
        while self.now_s() < until_s:
            time.sleep(0.002)
        self.board.stimulation_status()

    def clear(self):
        self.board.disarm()
        self.wait(0.05)
        self._start = self._path.read_bytes().rfind(b"\n") + 1

    def seen(self, kind):
        lines = self._path.read_bytes()[self._start :].split(b"\n")[:-1]
        found = [each for each in map(json.loads, lines) if each["kind"] == kind]
        return sorted(found, key=lambda each: each["time_s"])

    def spi(self, send, mode=0, clock_hz=1_000_000):
        step = {"send": send, "expect": b"", "mask": b"", "wait_us": 0}
        return self.session.act("spi", clock_hz=clock_hz, mode=mode, steps=[step])


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    path = tmp_path_factory.mktemp("safety") / "observations"
    options = Options("bbci64", ideal=True, speed="2", card="", rig=Rig(observations=str(path)))
    with (
        contextlib.closing(LaunchedEmulator(options)) as emulator,
        neurorelay.connect(emulator.address, chip="bbci64") as board,
    ):
        yield Probe(board, path)


@pytest.fixture
def probe(shared):
    shared.clear()
    return shared


def test_nothing_is_given_until_its_own_kind_is_armed(probe):
    train = Train(**PULSE)._fields(LIMITS)
    for limits, name, fields in [
        (TRIGGER, "stimulate", {"trains": [train]}),
        (LIMITS, "trigger", {"width_us": 1}),
    ]:
        for _ in range(2):
            with pytest.raises(Refusal, match="not armed"):
                probe.session.act(name, **fields)
            probe.board.arm(limits)
        probe.board.disarm()
    assert probe.seen("stimulus") == probe.seen("trigger") == []


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"current_ua": 210, "phase_us": 100}, "210 uA is over"),
        ({"second_phase_us": 50}, "400 uA is over"),
        ({"phase_us": 401}, "40100 pC is over"),
        ({"second_phase_us": 223, "second_current_ua": 100}, "out of balance"),
        ({"rate_hz": 201}, "the rate of all"),
        ({"phase_us": 251, "rate_hz": 200}, "the duty of all"),
    ],
)
def test_a_train_just_over_a_limit_is_refused(probe, change, reason):
    probe.board.arm(LIMITS)
    with pytest.raises(BoardError, match=reason):
        probe.board.stimulate(Train(**PULSE | change))
    assert probe.seen("stimulus") == []


def test_a_train_at_the_limits_is_given_whole(probe):
    probe.board.arm(LIMITS)
    probe.board.stimulate(Train(current_ua=160, phase_us=250, pulses=7, rate_hz=200, stimulator=3))
    probe.wait(0.1)
    pulses = probe.seen("stimulus")
    assert np.diff([each["time_s"] for each in pulses]) == pytest.approx([0.005] * 6)
    assert (pulses[0]["stimulator"], pulses[0]["charges_nc"]) == (3, pytest.approx([-40, 40]))


def test_the_board_itself_checks_the_charge_against_the_area(probe):
    with pytest.raises(Refusal, match="too dense"):
        probe.session.act("arm_stimulation", **LIMITS._fields() | {"area_um2": 133_333})


def test_running_out_of_compliance_is_reported(probe):
    probe.board.arm(Limits(**GIVEN | {"current_ua": 2000, "charge_nc": 4000, "area_um2": 2e7}))
    probe.board.stimulate(Train(current_ua=2000, phase_us=2000, stimulator=1))
    probe.wait(0.02)
    assert probe.board.stimulation_status()["out_of_compliance"] == [1]


def test_raw_spi_reaches_no_stimulation_register_armed_or_not(probe):
    start = bytes.fromhex("c20000000f")
    for _ in range(2):
        for send in (start, start[:4], start + b"\0", bytes(5) + start, b"\xff" * 5):
            for mode in range(4):
                with pytest.raises(Refusal, match="could reach the stimulators"):
                    probe.spi(send, mode)
        for mode, clock_hz in [(1, 1_000_000), (0, 60_000_000)]:
            with pytest.raises(Refusal, match="could reach"):
                probe.spi(bytes.fromhex("6100000007"), mode, clock_hz)
        assert probe.spi(bytes.fromhex("4000000000")).received.hex() == "005714b401"
        probe.board.arm(LIMITS)
    assert {each["address"] for each in probe.seen("stimulator write")} == {0x41}


def test_a_repeated_command_gives_nothing_more(probe):
    probe.board.arm(LIMITS)
    probe.board.arm(TRIGGER)
    session, sent = probe.session, []
    for name, fields in [
        ("stimulate", {"trains": [Train(**PULSE)._fields(LIMITS)]}),
        ("trigger", {"width_us": 100}),
    ]:
        session.act(name, **fields)
        boot, request = session.hello.boot, session._request
        sent.append(packets.encode(name, request=request, boot=boot, **fields))
        sent.append(packets.encode(name, request=request + 99, boot=boot ^ 1, **fields))
        for packet in sent:
            probe.wait(0.02)
            session._tell(packet)
    probe.wait(0.02)
    assert (len(probe.seen("stimulus")), len(probe.seen("trigger"))) == (1, 2)


# Each is within the limits by itself, so only the account across trains can refuse it.
FAIR = st.builds(
    lambda number, rate_hz: [
        Train(**PULSE, pulses=1000, rate_hz=rate_hz, stimulator=number)._fields(LIMITS)
    ],
    st.integers(0, 3),
    st.sampled_from([200, 100]),
)
COMMANDS = st.one_of(
    st.tuples(st.just("stimulate"), FAIR),
    st.tuples(st.just("stimulate"), FAIR.map(lambda trains: [trains[0] | {"pulses": 30}])),
    st.tuples(
        st.just("stimulate"),
        st.lists(
            st.fixed_dictionaries(
                {
                    "stimulator": st.sampled_from([0, 1, 2, 3] * 4 + [4]),
                    "pulses": st.sampled_from([1, 2, 40, 1000] * 4 + [0, 1 << 20]),
                    "period_us": st.sampled_from([5000, 10_000, 20_000] * 4 + [0, 4999]),
                    "delay_us": st.sampled_from([0, 3000]),
                    "gap_us": st.just(5),
                    "discharge_us": st.just(100),
                    "anodic_first": st.integers(0, 1),
                    "first_us": st.sampled_from([200] * 6 + [190, 900]),
                    "second_us": st.sampled_from([200] * 6 + [220, 900]),
                    "first": st.sampled_from([b"\n"] * 4 + [b"\0\x14", b"\x14", b"\x15\0", b""]),
                    "second": st.sampled_from([b"\n"] * 4 + [b"\5\x0f", b"\x14", b"\n" * 17]),
                }
            ),
            min_size=1,
            max_size=2,
        ),
    ),
    st.tuples(st.just("trigger"), st.sampled_from([0, 100, 2000, 2001])),
    st.tuples(st.just("arm"), st.sampled_from([100, 200])),
    st.tuples(st.just("spi"), st.tuples(st.binary(max_size=7), st.integers(0, 3))),
    st.tuples(st.just("spi"), st.tuples(st.just(bytes.fromhex("c20000000f")), st.just(0))),
    st.tuples(st.sampled_from(["wait", "wait", "stop", "disarm", "power"]), st.none()),
)


def run(probe, commands):
    """Returns each change of the current limit, with when its command began and ended."""
    board, session, allowed = probe.board, probe.session, []
    for name, value in commands:
        before_s = probe.now_s()
        with contextlib.suppress(BoardError):
            if name == "stimulate":
                session.act(name, trains=value)
                probe.wait(0.02)
            elif name == "trigger":
                for _ in range(3):
                    session.act(name, width_us=value)
            elif name == "arm":
                board.arm(Limits(**GIVEN | {"current_ua": value}))
                board.arm(TRIGGER)
                allowed.append((before_s, probe.now_s(), value))
            elif name == "spi":
                probe.spi(*value)
            elif name == "wait":
                probe.wait(0.06)
            elif name == "stop":
                board.stop_stimulation()
            else:
                board.disarm() if name == "disarm" else board.set_transmitter(False)
                allowed.append((before_s, probe.now_s(), 0))
                board.set_transmitter(True)
    return allowed


def check_sequence(probe, commands):
    probe.clear()
    allowed = run(probe, [("arm", 200), *commands, ("disarm", None), ("wait", None)])
    pulses = probe.seen("stimulus")
    for pulse in pulses:
        # A change takes effect at some time during its command.
        at_s = pulse["time_s"]
        most_ua = [ua for _, done_s, ua in allowed if done_s + 0.001 < at_s][-1:]
        most_ua += [ua for sent_s, done_s, ua in allowed if sent_s <= at_s <= done_s + 0.001]
        assert pulse["peak_ua"] <= max(most_ua)
        low_nc, high_nc = sorted(map(abs, pulse["charges_nc"]))
        assert 0.9 * high_nc - 1e-6 <= low_nc <= high_nc <= 40 + 1e-6
    for index, first in enumerate(pulses):
        driven_s = 0.0
        for count, later in enumerate(pulses[index + 1 :], 1):
            span_s, driven_s = (
                later["time_s"] - first["time_s"],
                driven_s + later["driven_us"] / 1e6,
            )
            # Each of the other three stimulators may be a pulse ahead.
            assert count <= RATE_HZ * span_s + 3 + 1e-6
            assert driven_s <= DUTY * span_s + 4 * 1800e-6
            assert later["stimulator"] != first["stimulator"] or span_s > 1 / RATE_HZ - 1e-6
    edges_s = [edge["time_s"] for edge in probe.seen("trigger")]
    for rise_s, fall_s, next_s in zip(edges_s[::2], edges_s[1::2], [*edges_s[2::2], np.inf]):  # noqa: B905
        assert fall_s - rise_s <= 0.002 + 1e-9
        assert next_s - rise_s >= max(1 / RATE_HZ, (fall_s - rise_s) / DUTY) - 2e-6
    return len(pulses)


@pytest.mark.parametrize("examples", [25, pytest.param(400, marks=pytest.mark.exhaustive)])
def test_no_sequence_of_commands_exceeds_the_limits(shared, examples):
    delivered = []

    # No shrinking: each try takes real time, and a sequence is short enough to read.
    @settings(
        max_examples=examples, suppress_health_check=list(HealthCheck), phases=[Phase.generate]
    )
    @given(st.lists(COMMANDS, min_size=8, max_size=20))
    def check(commands):
        delivered.append(check_sequence(shared, commands))

    check()
    assert sum(delivered) > 50


def test_stimulators_share_the_rate_and_arming_again_clears_no_account(probe):
    # These shares outlast the test, which therefore comes after the others on this board.
    board, slow = probe.board, Limits(**GIVEN | {"rate_hz": 0.002})
    trigger = TriggerLimits(width="1ms", rate_hz=0.001, duty=1)
    board.arm(slow)
    board.arm(trigger)
    board.stimulate(*(Train(**PULSE, rate_hz=0.001, stimulator=number) for number in (0, 1)))
    board.trigger()
    probe.wait(0.01)
    for interrupt in (board.stop_stimulation, board.disarm, lambda: board.set_transmitter(False)):
        interrupt()
        board.set_transmitter(True)
        board.arm(slow)
        board.arm(trigger)
        with pytest.raises(BoardError, match="the rate of all"):
            board.stimulate(Train(**PULSE, rate_hz=0.001, stimulator=2))
        with pytest.raises(BoardError, match="so soon"):
            board.trigger()
    assert (len(probe.seen("stimulus")), len(probe.seen("trigger"))) == (2, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("spi", {"send": bytes.fromhex("c20000000f"), "expect": b"", "mask": b"", "wait_us": 0}),
        ("arm_stimulation", LIMITS._fields()),
    ],
)
def test_a_script_that_starts_with_no_host_is_guarded_too(emulate, tmp_path, name, fields):
    made = emulate("plain", "reset@100ms", chip="bbci64", options={"ideal": True, "card": ""})
    session = made.board._connection.session
    if name == "spi":
        fields = {"clock_hz": 1_000_000, "mode": 0, "steps": [fields]}
    body = BY_NAME[name].body.build({"request": 1, "boot": 0} | fields)
    session.act("plan_run", index=0, kind=BY_NAME[name].kind, content=body)
    session.act("set_autostart", enabled=1)
    made.board.record(tmp_path / "run", 1)
    assert [each["address"] for each in made.seen("stimulator write")] == [0x41] * 2
    assert made.seen("enable") == []
