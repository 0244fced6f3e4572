import numpy as np
import pytest

from neurorelay.chips import chip_type
from neurorelay.chips.erec64 import decoder


def decode_bit_by_bit(frame):
    bits = "".join(f"{byte:08b}" for byte in frame)
    da, db = bits[0::2], bits[1::2]
    return [int(line[at : at + 10], 2) - 512 for line in (da, db) for at in range(0, 320, 10)]


def test_each_bit_alone_lands_in_its_place():
    ones = np.packbits(np.eye(640, dtype=np.uint8), axis=1)
    for frames in ones, ~ones:
        assert decoder.decode(frames).tolist() == [decode_bit_by_bit(frame) for frame in frames]


@pytest.mark.parametrize("count", [0, 1, decoder._BATCH_FRAMES + 1])
@pytest.mark.parametrize("channels", ["all", "0,31-32,63"])
def test_random_frames(count, channels):
    chip = chip_type("erec64")({"channels": channels, "gain": 8})
    frames = np.random.default_rng(count).integers(0, 256, (count, 160), dtype=np.uint8)[:, ::2]
    frames.flags.writeable = False
    every = np.array([decode_bit_by_bit(frame) for frame in frames.tolist()]).reshape(count, 64)
    expected = every[:, chip.channels]
    assert chip.decode(frames).dtype == np.int16
    assert np.array_equal(chip.decode(frames), expected)
    microvolts = np.empty(expected.shape, np.float32)
    chip.decode_uv(frames, microvolts)
    assert np.array_equal(microvolts, expected * 3.125 / 8)
