"""`neurorelay flash` on the real MicroPython build, in the emulated RP2040."""

import contextlib
import subprocess
import sys

import pytest

from neurorelay import __version__
from neurorelay._connection import Connection
from neurorelay.chips import chip_type
from neurorelay.flash.prompt import Prompt


def on_board(address, code, expression):
    with contextlib.closing(Prompt(address)) as prompt:
        prompt.run("import os\n" + code)
        value = prompt.value(expression)
        prompt.restart()
    return value


def start_capture_and_leave(address):
    with contextlib.closing(Connection(address, chip_type("erec64")(None), None)) as connection:
        connection.session.patience_s = 60
        connection.set_up()
        connection.session.act("start", recording=1, run=0, frame_limit=0)


@pytest.mark.slow
def test_a_board_is_flashed_updated_and_not_robbed_of_a_capture(rp2040, cli):
    address = cli.emulate("--board", "rp2040", "--blank", "--chip", "erec64")
    earlier = {"main.py": "print(1)", "key": "k", "relay/core.py": "1/0", "relay/old/a.mpy": ""}
    code = f"""
os.mkdir('relay'); os.mkdir('relay/old')
for path, text in {earlier}.items():
    with open(path, 'w') as file: file.write(text)"""
    on_board(address, code, "0")

    output = cli.ok("flash", "--board", address, "--pin", "led=15").stdout
    assert "main.py is kept as main.py.old" in output
    assert output.splitlines()[-1].startswith("ready: pico, serial ")
    assert f"firmware {__version__}" in output

    start_capture_and_leave(address)
    assert "--force" in cli.error("flash", "--board", address)
    output = cli.ok("flash", "--board", address, "--force").stdout
    assert "already up to date\npin overrides: led=15\n" in output

    assert "overrides" not in cli.ok("flash", "--board", address, "--default-pins").stdout
    code = "import os; print(sorted(os.listdir()), *open('key'), *open('main.py.old'))"
    code += "; print({'core.py', 'old'} & set(os.listdir('relay')))"
    mpremote = [sys.executable, "-m", "mpremote", "connect", address.partition("?")[0]]
    shown = subprocess.run([*mpremote, "exec", code], capture_output=True, text=True, check=True)
    assert shown.stdout.splitlines()[-2:] == [
        "['key', 'main.py', 'main.py.old', 'relay'] k print(1)",
        "set()",
    ]


def test_the_software_board_has_nothing_to_flash(cli):
    address = cli.emulate("--chip", "erec64")
    assert "has no flash" in cli.error("flash", "--board", address)
