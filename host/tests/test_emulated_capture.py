"""The stand-in for PIO, against a reference that takes one edge at a time."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurorelay import SettingError
from neurorelay.chips.base import Capture
from neurorelay.emulator.capture import CaptureUnit
from neurorelay.emulator.faults import Fault, parse_fault
from neurorelay.emulator.wires import Burst
from neurorelay_protocol.messages import LineCode

SETUPS = [
    Capture(LineCode.DDR, 1, 12),
    Capture(LineCode.CLOCKED, 1, 11),
    Capture(LineCode.PWM, 1, 13, preamble=0b1101, preamble_bits=4),
]


class CountingTimer:
    def ticks(self, time_s):
        return np.rint(time_s).astype(np.int64)


def reference(setup, data, sync):
    size, step = setup.preamble_bits, 2 if setup.line_code == LineCode.DDR else 1
    preamble = [setup.preamble >> shift & 1 for shift in reversed(range(size))]
    words, body, expected, at = b"", b"", None, 0
    while at + max(size, 1) <= len(data):
        if data[at : at + size] == preamble if size else sync[at]:
            words += body + (at + size | (at != expected) << 31).to_bytes(4, "big")
            body = (
                np.packbits(np.uint8(data[at + size : at + setup.frame_bits]))
                .tobytes()
                .ljust(4, b"\0")
            )
            expected = at = at + setup.frame_bits
        else:
            at += step
    return words


@pytest.mark.parametrize("setup", SETUPS, ids=lambda setup: setup.line_code.name)
@given(seed=st.integers(0, 2**32), cuts=st.lists(st.integers(1, 199), unique=True))
def test_any_bits_cut_anywhere_give_the_references_words(setup, seed, cuts):
    rng = np.random.default_rng(seed)
    data = rng.integers(0, 2, 400, np.uint8)
    sync = (rng.random(400) < 0.15).astype(np.uint8)
    whole = Burst(setup.line_code, 0.0, 1.0, data, sync)
    unit = CaptureUnit(setup, CountingTimer())
    edges = [0, *sorted(2 * cut for cut in cuts), 400]
    words = b"".join(unit.feed(whole.part(a, b)) for a, b in pairwise(edges))
    assert words == reference(setup, data.tolist(), sync.tolist())


def test_fault_specs():
    assert parse_fault("stall") == Fault("stall", 1, duration_s=2)
    assert parse_fault("Slip@1m30s, edges=+3, every=500ms") == Fault("slip", 90, 0, 3, 0.5)


@pytest.mark.parametrize(
    "spec",
    ["", "drop@x", "drop,for=1s", "drop,bytes=-1", "slip,edges=0", "flip,every=0s", "drop,bytes"],
)
def test_bad_fault_specs_are_refused(spec):
    with pytest.raises(SettingError, match=";"):
        parse_fault(spec)
