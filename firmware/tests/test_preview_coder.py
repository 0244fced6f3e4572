"""The firmware's coder under MicroPython, against the host's decoder and the format's vectors."""

import json

import numpy as np
import pytest

from neurorelay._preview import live_samples, table
from neurorelay._session import Received
from neurorelay.chips import chip_type
from neurorelay.chips.base import Layout
from neurorelay.recording.preview_coding import TAP_SCALE, CodingError, Shape, decode, join, taps
from neurorelay_protocol.messages import ErrorCode, Stream
from neurorelay_protocol.packets import Block, decode_block, encode_block

SCRIPT = """
from relay.checks import Refusal
from relay.preview import Coder

class Fields:
    def __init__(self, fields):
        for key in fields:
            setattr(self, key, fields[key])

try:
    coder = Coder(Fields({table!r}), Fields({setup!r}))
except Refusal as refusal:
    print(refusal.args)
    raise SystemExit
memory = bytearray(b"\\xff" * (coder.work_bytes + 8))
coder.use(memoryview(memory), 7)
with open({path!r}, "rb") as file:
    for size in {sizes!r}:
        print(bytes(coder(bytearray(file.read(size)))))
assert memory[-8:] == b"\\xff" * 8
"""


class Laid:
    """A chip that is nothing but a layout, with frames made from it bit by bit."""

    def __init__(self, channels, bits, stride, signed):
        step = abs(stride)
        starts = [3 + c // step * step * bits + c % step for c in range(channels)]
        highest = [start + (stride < 0) * step * (bits - 1) for start in starts]
        self.layout = Layout(tuple(highest), stride, bits, signed)
        self.channels = list(range(channels))
        self.uv_per_count = [1.0] * channels
        self.frame_bits = -(-(max(starts) + step * bits) // 32) * 32

    def frames(self, counts):
        starts, stride, bits, signed = self.layout
        codes = counts + (not signed) * (1 << bits - 1)
        frames = np.random.default_rng(0).integers(0, 2, (len(counts), self.frame_bits), np.uint8)
        for bit in range(bits):
            frames[:, np.array(starts) + bit * stride] = codes >> bits - 1 - bit & 1
        return np.packbits(frames, axis=1)


@pytest.fixture
def run_coder(on_micropython, tmp_path):
    def run(fields, frame_bits, block_frames, packets):
        (tmp_path / "blocks").write_bytes(b"".join(packets))
        setup = {"frame_bits": frame_bits, "preamble_bits": 0, "block_frames": block_frames}
        fields = fields | {"coding": int(fields["coding"])}
        path, sizes = str(tmp_path / "blocks"), [*map(len, packets)]
        return on_micropython(SCRIPT.format(table=fields, setup=setup, path=path, sizes=sizes))

    return run


@pytest.fixture
def coded(run_coder):
    def code(chip, shape, counts, lengths, first_frame=0):
        frames, packets, at = chip.frames(counts), [], 0
        for number, length in enumerate(lengths):
            place = (number, first_frame + at, length, 1000 + at)
            packets.append(
                encode_block(Block(7, 1, 0, 0, 0, *place, frames[at:][:length].tobytes()))
            )
            at += length
        out = run_coder(table(chip, shape), chip.frame_bits, max(lengths), packets)
        blocks = [*map(decode_block, out)]
        assert [*map(encode_block, blocks)] == out
        for block, data in zip(blocks, map(decode_block, packets), strict=True):
            assert block._replace(stream=0, coding=0, payload=data.payload) == data
            assert block.stream == Stream.PREVIEW
        return blocks

    return code


def signals(bits, frames):
    """A channel for each predictor, and the worst cases."""
    rng, top, time = np.random.default_rng(bits), (1 << bits - 1) - 1, np.arange(frames)
    channels = [
        np.zeros(frames),
        rng.normal(0, 1.5, frames),
        rng.normal(0, 3, frames).cumsum(),
        top * np.sin(time / 30),
        top * np.sin(time / 7),
        rng.integers(-top - 1, top + 1, frames),
        np.where(time % 2, top, -top - 1),
        np.where(time % 61 == 30, top, -top - 1),
        np.where(time // 40 % 2, top, -top - 1),
    ]
    return np.clip(np.rint(channels), -top - 1, top).astype(np.int64).T


@pytest.mark.parametrize(
    ("bits", "stride", "signed"),
    [
        (10, 2, False),
        (16, 1, True),
        (13, 2, True),
        (16, 2, False),
        (7, 3, True),
        (1, 1, False),
        (12, -1, True),
        (11, -2, False),
    ],  # the least significant bit first
)
def test_coding_loses_nothing_and_is_never_longer_than_the_samples(coded, bits, stride, signed):
    lengths = [78, 1, 2, 3, 78, 77, 78]
    counts = signals(bits, sum(lengths))
    shape = Shape(bits, 1, tuple(range(9)))
    blocks = coded(Laid(9, bits, stride, signed), shape, counts, lengths)
    assert np.array_equal(np.concatenate(decode(blocks)), counts)
    assert np.array_equal(decode(blocks[4:5])[0], counts[84:162])
    for block in blocks:
        assert len(block.payload) <= len(shape.head()) + 9 + 9 * block.frames * bits / 8 + 2
    modes = {mode for block in blocks for mode in block.payload[len(shape.head()) :][:9]}
    assert 31 in modes
    assert bits < 10 or {mode >> 5 for mode in modes} == {0, 1, 2, 3}


@pytest.mark.parametrize(("bits", "decimation"), [(10, 2), (10, 5), (16, 4), (10, 32)])
def test_decimated_blocks_join_into_one_filtered_signal(coded, bits, decimation):
    lengths, first_frame = [78, 78, 3, 1, 78, 50, 78, 78], 2**40 + 3
    counts = signals(bits, sum(lengths))
    chip, shape = Laid(9, bits, 1, True), Shape(bits, decimation, (1, 3, 4, 5, 8))
    blocks = coded(chip, shape, counts, lengths, first_frame)
    held = np.pad(counts[:, shape.columns], [(shape.reach,) * 2, (0, 0)], "edge")
    filtered = np.array([np.convolve(x, taps(decimation) / TAP_SCALE, "valid") for x in held.T]).T
    first, joined = join(shape, blocks, decode(blocks))
    assert 0 <= first * decimation - first_frame < decimation
    errors = np.abs(joined - filtered[first * decimation - first_frame :: decimation])
    assert errors.max() <= 3  # half a count for each block that touches a sample
    assert errors.mean() < 0.5
    live = list(live_samples([Received(block, b"") for block in blocks], chip, shape))
    assert live[0][0] == first
    assert np.array_equal(np.concatenate([part for _, part in live]), joined)


@pytest.mark.parametrize("decimation", range(2, 33))
def test_the_filter_has_the_response_that_the_manual_states(decimation):
    gain_db = 20 * np.log10(
        np.abs(np.fft.rfft(taps(decimation), 400 * decimation)) / TAP_SCALE + 1e-9
    )
    assert np.abs(gain_db[: 60 + 1]).max() < 0.12  # to 0.15 of the preview's rate
    assert gain_db[160] == pytest.approx(-6, abs=0.2)
    assert gain_db[260:].max() < -45
    assert np.abs(taps(decimation)).sum() < 2 * TAP_SCALE  # one more bit holds the overshoot


def test_both_ends_agree_with_the_worked_vector(coded, fixtures):
    for vector in json.loads((fixtures / "preview-v1.json").read_text())["vectors"]:
        counts = np.array(vector["counts"]).T
        payload = bytes.fromhex(vector["payload"])
        assert np.array_equal(decode([Block(*[0] * 7, len(counts), 0, payload)])[0], counts)
        shape = Shape(vector["bits"], 1, tuple(range(counts.shape[1])))
        [block] = coded(Laid(counts.shape[1], shape.bits, 2, False), shape, counts, [len(counts)])
        assert block.payload == payload


def test_a_wrong_payload_is_refused_or_stays_in_range(coded):
    [block] = coded(Laid(9, 10, 2, False), Shape(10, 1, (1, 2, 3)), signals(10, 20), [20])
    for size in range(len(block.payload)):
        with pytest.raises(CodingError):
            decode([block._replace(payload=block.payload[:size])])
    for bit in range(8 * 5, 8 * len(block.payload)):
        payload = bytearray(block.payload)
        payload[bit // 8] ^= 1 << bit % 8
        try:
            assert np.abs(decode([block._replace(payload=bytes(payload))])[0]).max() <= 512
        except CodingError:
            continue


def test_other_blocks_pass_through(run_coder):
    chip = Laid(2, 10, 1, True)
    data = Block(7, 1, 0, Stream.DATA, 0, 0, 0, 2, 0, bytes(8))
    others = [data._replace(stream=Stream.EVENTS), data._replace(recording=8)]
    others += [data._replace(frames=1), data._replace(frames=5, payload=bytes(20))]
    packets = [*map(encode_block, others)]
    assert run_coder(table(chip, Shape(10, 1, (0, 1))), 32, 4, packets) == packets


@pytest.mark.parametrize(
    "change",
    [{"first_bits": b"\x17\0"}, {"bits": 17}, {"stride": 0}, {"decimation": 0}, {"decimation": 2}],
)
def test_a_table_that_leads_outside_the_frame_is_refused(run_coder, change):
    fields = table(Laid(2, 10, 1, True), Shape(10, 1, (0, 1))) | change
    assert run_coder(fields, 32, 4, [])[0][0] == ErrorCode.UNSUPPORTED


@pytest.mark.parametrize("name", ["erec64", "pattern"])
def test_a_chips_layout_agrees_with_its_decoder(name):
    chip = chip_type(name)({"channels": "0-2,31-33,39"})
    frames = np.random.default_rng(1).integers(0, 256, (50, chip.capture.frame_bytes), np.uint8)
    starts, stride, bits, signed = chip.layout
    places = np.array(starts)[:, None] + stride * np.arange(bits)
    codes = np.unpackbits(frames, axis=1)[:, places] @ (1 << np.arange(bits)[::-1])
    half = 1 << bits - 1
    assert np.array_equal((codes ^ half * signed) - half, chip.decode(frames))
