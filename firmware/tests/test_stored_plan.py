"""The plan that `autostart` leaves in a board's flash outlives an update of the firmware."""

SCRIPT = """
from relay import codec
from relay.card import plan

class Board:
    storage = "{folder}/"

try:
    for kind, body in plan.records(Board, "card.auto"):
        if kind in (codec.SET_CAPTURE, codec.SPI, codec.START):
            reader = codec.Reader(body)
            command = codec.COMMANDS[kind](reader)
            reader.end()
            print((getattr(command, "bit_rate_hz", None), getattr(command, "frame_limit", None)))
except OSError:
    print(None)
"""


def test_the_sample_of_version_1_is_read_and_a_later_one_is_not(on_micropython, fixtures, tmp_path):
    stored = (fixtures / "plan-v1.auto").read_bytes()
    script = SCRIPT.format(folder=tmp_path.as_posix())
    (tmp_path / "card.auto").write_bytes(stored)
    commands = on_micropython(script)
    assert (1_000_000, None) in commands
    assert commands[-1] == (None, 3125)
    (tmp_path / "card.auto").write_bytes(stored[:3] + b"\x02" + stored[4:])
    assert on_micropython(script) == [None]
