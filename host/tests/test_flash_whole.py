"""From the modelled boot loader to a hello from the emulated RP2040, with the cable pulled."""

import contextlib

import pytest

import neurorelay
from neurorelay._errors import BoardError
from neurorelay.flash import install
from neurorelay.flash.prompt import Prompt


@pytest.fixture
def blank(rp2040, cli):
    return cli.emulate("--board", "rp2040", "--blank", "--chip", "erec64")


def files_on(address):
    with contextlib.closing(Prompt(address)) as prompt:
        prompt.run("import os")
        return sorted(prompt.value("os.listdir()"))


@pytest.mark.slow
def test_the_same_command_repairs_a_cut_in_either_stage(blank, bus, run_here, make_uf2):
    """The model's flash is not the emulator's: that runs MicroPython all along."""
    rom = bus.add_boot_loader(contents=make_uf2(seed=1)[1])
    rom.attached = False
    cable = bus.plug(blank, "e661")
    wrong, _ = make_uf2("Pico W", name="w.uf2")
    assert "is for a Pico W" in run_here("flash", "--uf2", wrong, fails=True)
    assert rom.erased == 0

    path, flash = make_uf2()
    command = "flash", "--board", cable.device, "--uf2", path
    cable.pull_on, cable.on_pulled = b"machine.bootloader()", rom.power_on
    rom.transfers_left = 20
    assert "boot loader stopped answering" in run_here(*command, fails=True)
    assert not rom.would_boot

    def return_for_a_while():
        bus.plug(blank, "e661").pull_on = b"keep('relay/core.mpy'"

    rom.transfers_left, rom.on_reboot = float("inf"), return_for_a_while
    rom.power_on()
    assert "repeat the command" in run_here(*command, fails=True)
    assert rom.flash.startswith(flash)

    cable = bus.plug(blank, "e661")
    cable.pull_on, cable.on_pulled = b"machine.bootloader()", rom.power_on
    rom.on_reboot = lambda: bus.plug(blank, "e661")
    output = run_here(*command)
    assert "MicroPython 1.28.0 written by USB, and read back" in output
    assert "ready: pico" in output


def test_a_firmware_that_is_not_whole_never_starts(blank, monkeypatch):
    older = {"main.py": b"from relay.a import *", "relay/a.py": b"1", "relay/b.py": b"2"}
    monkeypatch.setattr(install, "build_firmware", lambda board: older.copy())
    assert install.install_firmware(blank).written == ["relay/a.py", "relay/b.py", "main.py"]

    newer = {"relay/a.py": b"3" * 7000, "relay/b.py": b"bad luck"}
    encode = install.base64.b64encode
    with monkeypatch.context() as patch:
        patch.setattr(install.base64, "b64encode", lambda b: encode(b.replace(b"luck", b"lock")))
        with pytest.raises(BoardError, match=r"relay/b\.py arrived damaged"):
            install.install_firmware(blank, _extra_files=newer)
    assert "main.py" not in files_on(blank)

    assert install.install_firmware(blank, _extra_files=newer).written == ["relay/b.py", "main.py"]
    assert files_on(blank) == ["main.py", "relay"]


def test_a_capture_in_another_protocol_version_is_respected(cli, run_here, monkeypatch):
    address = cli.emulate("--chip", "erec64")
    with neurorelay.connect(address, chip="erec64") as board:
        board.configure()
        board._connection.session.act("start", recording=1, run=0, frame_limit=0)
    monkeypatch.setattr("neurorelay_protocol.messages.VERSION", 99)
    assert "is capturing" in run_here("flash", "--board", address, fails=True)
