"""The suite that ships in the package, for every chip; and its exactness on the RP2040."""

import pytest

from neurorelay.chips import chip_names
from neurorelay.rig import conformance
from neurorelay.rig.conformance import *  # noqa: F403

# test_rp2040.py and these chips' own files prove them exact on the RP2040 already.
ELSEWHERE = {"pattern", "erec64", "cs16", "cht16", "bbci64", "pwl64", "rhd2132", "rhd2216"}


@pytest.mark.slow
@pytest.mark.rp2040
@pytest.mark.needs("exact", chip=sorted(set(chip_names()) - ELSEWHERE))
def test_every_bit_is_exact_on_the_rp2040(board, chip, signal_source, tmp_path):
    assert board.status()["board"] == "pico"
    conformance.test_every_bit_is_exact(board, chip, signal_source, tmp_path)
