"""Whatever becomes of host, link, card or chip, stimulation ends. Judged at the electrode."""

import subprocess
import sys
import threading

import pytest

from neurorelay import BoardError, Limits, Train, TriggerLimits

ELECTRODE = {"current_ua": 200, "charge_nc": 40, "area_um2": 2e5, "density_uc_cm2": 30}
LIMITS = Limits(**ELECTRODE, imbalance=0, rate_hz=200, duty=0.1)
ENDLESS = Train(current_ua=100, phase_us=200, pulses=1_000_000, rate_hz=100)
IDEAL = {"ideal": True}
SLOW, LONG, RP2040 = pytest.mark.slow, pytest.mark.exhaustive, pytest.mark.rp2040
LOST = "the board lost touch with the host"
# Each strikes 0.6 s into a recording, which is longer than a lease.
FAULTS = {
    "blocked write": (["stall@600ms,for=1s"], LOST),
    "busy card": (["busy@500ms,for=900ms", "unplug@600ms,for=1s"], LOST),
    "reset": (["reset@600ms"], None),
    "unplug": (["unplug@600ms"], LOST),
    "slip": (["slip@600ms"], "frames from the chip were lost"),
    "chip power": (["chip-power@600ms,for=200ms"], "the chip does not answer"),
    "card gone": (["eject@500ms"], "the card failed"),
    "hang": (["hang@600ms"], None),
}


def last_current_s(made):
    return max(each["time_s"] + each["length_us"] * 1e-6 for each in made.seen("stimulus"))


def now_s(made):
    return made.board._connection.clock.steady_ns() * 1e-9


def notes(recording):
    return [event.text for event in recording.events if event.kind == "safety"]


@pytest.mark.filterwarnings("ignore:the board restarted:neurorelay.NeurorelayWarning")
@pytest.mark.filterwarnings("ignore:the.* card:neurorelay.NeurorelayWarning")
@pytest.mark.parametrize(
    ("board", "fault"),
    [
        ("plain", "blocked write"),
        ("plain", "busy card"),
        ("plain", "reset"),
        ("plain", "slip"),
        pytest.param("plain", "chip power", marks=SLOW),
        *(pytest.param("plain", fault, marks=LONG) for fault in ("unplug", "card gone")),
        *(
            pytest.param("rp2040", fault, marks=[RP2040, LONG])
            for fault in ("blocked write", "busy card", "reset", "hang")
        ),
    ],
)
def test_a_fault_ends_stimulation_for_good(emulate, tmp_path, board, fault):
    faults, cause = FAULTS[fault]
    card = "card" in fault
    made = emulate(board, *faults, chip="bbci64", options=IDEAL | ({"card": ""} if card else {}))
    made.board.arm(LIMITS)
    start, trains = made.board._connection.prepare_run, [ENDLESS]

    def start_with_a_train(*run):
        start(*run)
        if trains:
            made.board.stimulate(trains.pop())

    made.board._connection.prepare_run = start_with_a_train
    recording = made.board.record(tmp_path / "run", 2, card=card)
    struck_s = made.seen("begin")[0]["time_s"] + 0.6
    assert -0.15 < last_current_s(made) - struck_s < 0.5
    late = [edge["level"] for edge in made.seen("enable") if edge["time_s"] > struck_s - 0.6]
    assert late == [0]
    assert notes(recording)[0].startswith("armed stimulation: area_um2=200000 charge_pc=40000")
    if cause:
        assert notes(recording)[-1].startswith(f"disarmed: {cause}")
    else:
        stop = made.seen("stimulator write")[-1]
        assert fault == "hang" or (stop["address"], stop["time_s"] > struck_s) == (0x41, True)
    if fault != "hang":
        with pytest.raises(BoardError, match="not armed"):
            made.board.stimulate(ENDLESS)


@pytest.mark.parametrize(
    "board",
    ["plain", pytest.param("ble", marks=LONG), pytest.param("rp2040", marks=[RP2040, LONG])],
)
def test_an_idle_host_keeps_it_armed_and_a_frozen_one_does_not(emulate, until, board):
    made = emulate(board, chip="bbci64", options=IDEAL | {"speed": "4"})
    made.board.arm(LIMITS)
    made.board.arm(TriggerLimits(width="1s", rate_hz=1, duty=1))
    made.board.stimulate(ENDLESS)
    until(lambda: len(made.seen("stimulus")) > 70)
    assert made.board.stimulation_status()["armed"] == ["stimulation", "trigger"]
    made.board._safety._done.set()
    made.board.trigger("1s")
    frozen_s = now_s(made)
    until(lambda: len(made.seen("enable")) == len(made.seen("trigger")) == 2)
    assert made.board.stimulation_status()["disarmed_because"] == LOST
    assert last_current_s(made) - frozen_s < 0.5
    assert made.seen("trigger")[1]["time_s"] - frozen_s < 0.5


@SLOW
def test_the_lease_is_renewed_while_recording_over_ble_until_an_outage(emulate, tmp_path):
    made = emulate("ble", "outage@1500ms,for=900ms", bit_rate_hz=64_000)
    made.board.arm(TriggerLimits(width="1ms", rate_hz=1, duty=1))
    recording = made.board.record(tmp_path / "run", 3)
    [_, fall], [outage] = made.seen("enable"), made.seen("outage")
    assert 0 < fall["time_s"] - outage["time_s"] < 0.45
    assert notes(recording)[-1] == f"disarmed: {LOST}"


@RP2040
@SLOW
def test_mpremote_breaking_in_ends_a_train(emulate, until):
    made = emulate("rp2040", chip="bbci64", options=IDEAL)
    made.board.arm(LIMITS)
    made.board.stimulate(ENDLESS)
    until(lambda: len(made.seen("stimulus")) > 3)
    assert made.seen("stimulus")[0]["charges_nc"] == pytest.approx([-20, 20])
    made.board._safety._stop_renewing()
    lost_s = now_s(made)
    made.board._connection.close()  # with no goodbye
    command = [sys.executable, "-m", "mpremote", "connect", made.address, "resume", "exec"]
    subprocess.run([*command, "import time; time.sleep(0.6)"], check=True)
    assert last_current_s(made) - lost_s < 0.5
    assert [edge["level"] for edge in made.seen("enable")] == [1, 0]


def test_another_thread_stimulates_during_a_recording_that_keeps_it_all(emulate, tmp_path, until):
    made = emulate("plain", chip="bbci64", options=IDEAL | {"speed": "4"})
    board = made.board

    def experiment():
        try:
            until(
                lambda: made.seen("begin") and now_s(made) > made.seen("begin")[0]["time_s"] + 0.1
            )
            board.arm(LIMITS)
            with pytest.raises(BoardError, match="300 uA is over the limit of 200"):
                board.stimulate(Train(current_ua=300, phase_us=100))
            board.stimulate(Train(current_ua=100, phase_us=200, pulses=5, rate_hz=100))
            until(lambda: not board.stimulation_status()["stimulating"])
            board.disarm()
            done_s = now_s(made)
            until(lambda: now_s(made) > done_s + 0.1)
        finally:
            board.stop()

    thread = threading.Thread(target=experiment)
    thread.start()
    recording = board.record(tmp_path / "run")
    thread.join()
    kinds = [text.split(":")[0] for text in notes(recording)]
    assert kinds == ["armed stimulation", "refused", "train", "disarmed"]
    pulses = [event.sample for event in recording.events if event.kind == "stimulation"]
    assert pulses == [each["sample"] for each in made.seen("stimulus")]
    assert pulses == list(range(pulses[0], pulses[0] + 100, 20))


def test_a_chip_with_no_stimulator_is_not_guarded_and_cannot_be_armed(emulate):
    board = emulate("plain").board
    for mode, send in [(0, "ff00"), (0, "c000000001"), (3, "40"), (0, "e8000000000000")]:
        step = {"send": bytes.fromhex(send), "expect": b"", "mask": b"", "wait_us": 0}
        reply = board._connection.session.act("spi", clock_hz=8_000_000, mode=mode, steps=[step])
        assert len(reply.received) == len(send) // 2
    with pytest.raises(BoardError, match="no stimulator answers"):
        board.arm(LIMITS)


@SLOW
def test_arming_too_late_beside_a_card_is_refused_and_costs_no_sample(emulate, tmp_path):
    board = emulate("plain", options={"card": "", "speed": "1"}).board
    limits = TriggerLimits(width="1ms", rate_hz=1, duty=1)

    def try_to_arm(progress):
        if progress.duration_s and board.status()["state"] == "capturing":
            with pytest.raises(BoardError, match="arm before recording to the card"):
                board.arm(limits)
            board.stop_stimulation()
            board.disarm()
            assert board.stimulation_status()["armed"] == []
            board.stop()

    assert board.record(tmp_path / "run", card=True, progress=try_to_arm).gaps == []
    board.arm(limits)
