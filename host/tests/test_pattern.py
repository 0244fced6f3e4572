import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from neurorelay import SettingError
from neurorelay.chips import chip_type
from neurorelay.chips.base import Capture
from neurorelay.chips.pattern.frames import bodies
from neurorelay.recording import LogWriter, Recording, RunDescription, verify
from neurorelay.recording.frame_check import Finding, check_frames
from neurorelay_protocol.messages import Cause, EventCode, LineCode, Stream
from neurorelay_protocol.packets import Block, encode_block, encode_event

Pattern = chip_type("pattern")
BOARD = {"kind": "emulated", "serial": "1", "firmware": "0.1.0", "runtime": "test"}
RUN = RunDescription(7, 1, 0, "pattern", {}, datetime(2026, 1, 1, tzinfo=UTC), "UTC", BOARD, "0")


def set_up(chip):
    model = Pattern.emulator(None)
    for name, value in chip.register_values().items():
        model.transfer(chip.spi_write(name, value))
    return model


def test_emulator_decoder_and_check_agree_with_the_vectors(fixtures):
    vectors = json.loads((fixtures / "pattern-v1.json").read_text())["frames"]
    assert len(vectors) == 10
    for vector in vectors:
        chip = Pattern(vector["settings"] | {"_counter_start": (vector["counter"] - 7) % 2**32})
        model = set_up(chip)
        assert model.output == chip.capture
        assert "".join(map(str, model.frames(5, 3)[2])) == vector["wire"]
        frame = np.frombuffer(bytes.fromhex(vector["hex"]), np.uint8)[None]
        assert chip.decode(frame).tolist() == [vector["counts"]]
        checked = chip.check_frames(frame)
        assert (checked.intact.tolist(), checked.counters.tolist()) == ([True], [vector["counter"]])


@pytest.mark.parametrize("pattern", ["counter", "random"])
@pytest.mark.parametrize("frame_bits", [64, 77, 640])
def test_any_wrong_bit_and_a_stuck_wire_show_in_the_frame_alone(pattern, frame_bits):
    chip = Pattern({"pattern": pattern, "frame_bits": frame_bits, "line_code": "clocked"})
    size = 8 * chip.capture.frame_bytes
    good = bodies(np.array([0xFFFE_1234], np.uint32), frame_bits, pattern == "random")
    flipped = good ^ np.packbits(np.eye(size, dtype=np.uint8), axis=1)
    stuck = np.packbits([np.zeros(size, bool), np.arange(size) < frame_bits], axis=1)
    assert chip.check_frames(good).intact.all()
    assert not chip.check_frames(np.vstack([flipped, stuck])).intact.any()


@pytest.mark.parametrize(
    ("settings", "capture"),
    [
        ({}, Capture(LineCode.DDR, 1_000_000, 640)),
        ({"clock": "board"}, Capture(LineCode.DDR, 1_000_000, 640, clock_out_hz=500_000)),
        ({"line_code": "clocked"}, Capture(LineCode.CLOCKED, 4_000_000, 640)),
        (
            {"line_code": "clocked", "clock": "board", "bit_rate_hz": "12345", "frame_bits": 33},
            Capture(LineCode.CLOCKED, 12345, 33, clock_out_hz=12345),
        ),
        (
            {"line_code": "PWM", "preamble_bits": 16},
            Capture(LineCode.PWM, 847_500, 656, 0xEB90, 16),
        ),
        (
            {"line_code": "pwm", "preamble_bits": "32", "rate_hz": "1e3"},
            Capture(LineCode.PWM, 672_000, 672, 0xFE6B2840, 32),
        ),
    ],
)
def test_settings_reach_the_wires_and_survive_storage(settings, capture):
    chip = Pattern(settings)
    stored = json.loads(json.dumps(chip.settings))
    assert chip.capture == set_up(chip).output == Pattern(stored).capture == capture
    direct = Pattern({"line_code": "clocked"})
    for name, value in chip.register_values().items():
        direct = direct.changed(direct.settings_from(name, value))
    assert direct.capture == capture


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"frame_bits": 31}, "from 32 to 65152"),
        ({"frame_bits": 33}, "even number"),
        ({"bit_rate_hz": "1.5"}, "whole number"),
        ({"bit_rate_hz": "nan"}, "whole number"),
        ({"bit_rate_hz": 1001, "clock": "board"}, "even number"),
        ({"line_code": "pwm", "clock": "board"}, "no clock wire"),
        ({"preamble_bits": 16}, "only pwm"),
        ({"rate_hz": 0}, "above 0"),
        ({"rate_hz": 1000.001}, "whole bit_rate_hz"),
        ({"rate_hz": 1000, "bit_rate_hz": 5}, "one of them"),
        ({"frame_bits": 34, "channels": "3"}, "from 0 to 2,"),
        ({"counter": 1}, "preamble_bits$"),
    ],
)
def test_a_bad_setting_gets_its_remedy(settings, remedy):
    with pytest.raises(SettingError, match=remedy):
        Pattern(settings)


def test_a_change_keeps_what_was_chosen_and_moves_what_was_not():
    chip = Pattern({"pattern": "random"}).changed({"line_code": "clocked", "frame_bits": 40})
    assert (chip.channels, chip.rate_hz, chip.settings["pattern"]) == ([0, 1, 2], 1e5, "random")
    assert chip.changed({"bit_rate_hz": 80}).changed({"rate_hz": 5}).capture.bit_rate_hz == 200


@pytest.mark.parametrize(
    ("register", "value"), [("control", 0), ("control", 0x31), ("bit_rate", 0), ("frame_bits", 8)]
)
def test_the_emulator_is_silent_when_stopped_or_set_to_nonsense(register, value):
    model = set_up(Pattern())
    model.transfer(Pattern().spi_write(register, value))
    assert model.output is None


def data(first, counters, run=0, spoil=(), frame_bits=640):
    frames = bodies(np.array(counters).astype(np.uint32), frame_bits, random=False)
    frames[list(spoil), 1] ^= 4
    return Block(7, 1, run, Stream.DATA, 0, first, first, len(frames), 0, frames.tobytes())


def loss(first, stop, bound):
    payload = encode_event(EventCode.LOSS, cause=Cause.SILENT, bound=bound)
    return Block(7, 1, 0, Stream.EVENTS, 0, first, first, stop - first, 0, payload)


def write(folder, *items, run=RUN):
    writer = LogWriter(folder)
    for item in (run, *items):
        writer.append(encode_block(item)) if isinstance(item, Block) else writer.describe(item)
    writer.close(writer.stored_samples, "duration")
    return Recording(folder)


def test_verify_reports_wrong_frames_with_a_wiring_hint(tmp_path, cli):
    write(tmp_path / "run", data(0, range(500, 550), spoil=[0, 9]), data(50, range(550, 600)))
    done = cli.run("verify", "run")
    assert done.returncode == 1
    assert "2 of 100 frames came with wrong bits, the first at sample 0; check the" in done.stdout
    assert "out of place" not in done.stdout
    assert "passed" not in done.stdout


@pytest.mark.parametrize(
    ("bound", "step", "fits"),
    [(0, 0, True), (0, 1, False), (2, 2, True), (2, -2, True), (2, 3, False), (2, -40, False)],
)
def test_only_an_estimated_gap_may_move_the_counter_and_by_its_bound(tmp_path, bound, step, fits):
    start = 2**32 - 25
    before, after = start + np.arange(20), start + step + np.arange(30, 50)
    found = check_frames(write(tmp_path, data(0, before), loss(20, 30, bound), data(30, after)))
    assert (found.frames, found.wrong) == (40, Finding())
    assert found.misplaced == (Finding() if fits else Finding(20, 30))
    assert verify(tmp_path).ok == fits


def test_a_bound_serves_only_its_own_gap(tmp_path):
    items = data(0, range(10)), loss(10, 20, 5), data(20, [*range(20, 30), *range(31, 34)])
    assert check_frames(write(tmp_path, *items)).misplaced == Finding(3, 30)


def test_a_frame_that_is_all_counter_is_checked_by_its_place(tmp_path):
    run = replace(RUN, settings={"frame_bits": 32})
    found = check_frames(write(tmp_path, data(0, range(9), spoil=[0], frame_bits=32), run=run))
    assert found.misplaced == Finding(1, 0)


@pytest.mark.parametrize(("resumes_at", "restarts", "misplaced"), [(3, [90], 0), (70, [], 10)])
def test_a_chip_may_restart_with_its_board(tmp_path, resumes_at, restarts, misplaced):
    second = replace(RUN, run=1, first_sample=90, gap_cause="reset", gap_bound=4)
    resumed = data(0, resumes_at + np.arange(10), run=1)
    found = check_frames(write(tmp_path, data(0, range(50)), second, resumed))
    assert (found.restarts, found.misplaced.frames) == (restarts, misplaced)


def test_a_chip_with_no_check_is_not_said_to_pass_one(fixtures):
    assert check_frames(Recording(fixtures / "recording-v1")) is None
