"""The suite that ships in the package, for every chip; and its exactness on the RP2040."""

import pytest

from neurorelay.chips import chip_names
from neurorelay.rig import conformance
from neurorelay.rig.conformance import *  # noqa: F403


# In CI, test_rp2040.py and each chip's own file prove it exact on the RP2040.
@pytest.mark.exhaustive
@pytest.mark.rp2040
@pytest.mark.needs("exact", chip=chip_names())
def test_every_bit_is_exact_on_the_rp2040(board, chip, signal_source, tmp_path):
    assert board.status()["board"] == "pico"
    conformance.test_every_bit_is_exact(board, chip, signal_source, tmp_path)
