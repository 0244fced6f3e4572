"""Offload of what the firmware wrote: from its card's image, and through the board."""

import numpy as np
import pytest

import neurorelay
from neurorelay.recording import verify


def test_an_image_alone_gives_the_chips_samples_in_their_places(cli, marked):
    board = ["--board", "emulated", "--speed", "max", "--card", "--card-image", "card.img"]
    cli.ok("record", "live", *board, *marked.flags, "--duration", "5s", "--fault", "reset@2s")
    neurorelay.offload(cli.folder / "card.img", cli.folder / "alone")
    live, alone = (neurorelay.open(cli.folder / name) for name in ("live", "alone"))
    [gap] = alone.gaps
    truth = marked.true_indices(alone.read())
    assert np.array_equal(truth[: gap.start], np.arange(gap.start))
    assert np.array_equal(truth[gap.stop :], truth[gap.stop] + np.arange(alone.samples - gap.stop))
    assert abs(truth[gap.stop] - gap.stop) <= gap.bound < 500  # its width rests on real round trips
    assert abs(alone.start_time - live.start_time).total_seconds() < 0.3
    assert verify(alone.path).ok


@pytest.mark.parametrize("link", ["usb", pytest.param("ble", marks=pytest.mark.slow)])
def test_a_board_is_emptied(cli, link):
    chip = ["--chip", "pattern"]
    emulator = cli.start("emulate", *chip, "--card", "card.img", "--radio", "--speed", "max")
    addresses = {name: emulator.stdout.readline().strip() for name in ("ble", "usb")}
    settings = ["--set", "bit_rate_hz=64000", "--duration", "3s"]
    cli.ok("record", "live", "--board", addresses["usb"], *chip, *settings, "--card")
    report = neurorelay.offload(addresses[link], cli.folder / "copy", erase=True)
    assert (report.erased, report.problems) == (["00000001.NRL"], [])
    live, copy = (neurorelay.open(cli.folder / name) for name in ("live", "copy"))
    assert np.array_equal(copy.read(), live.read())
    assert neurorelay.offload(addresses[link], cli.folder / "copy").recordings == []
