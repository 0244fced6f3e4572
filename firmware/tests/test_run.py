"""Races with the ring's writer, staged at moments that a whole board cannot be made to hit."""

import pytest

from neurorelay_protocol import packets
from neurorelay_protocol.messages import Cause, EventCode, Stream

# A writer of 64-bit frames that hold their own index, one a millisecond, in a ring of 64 records.
STAGE = """
import struct
from relay import codec, wire
from relay.clock import Clock
from relay.ledger import HISTORY_BYTES, Ledger
from relay.run import Run
from relay.tap import Tap

class Stage:
    ring = bytearray(64 * 12)
    frame = fresh = now_us = 0
    surprises = ()

    def start(self, setup, ring_words): pass
    def stop(self): pass
    def ticks_us(self): return (self.now_us - 20000) & 0x3FFFFFFF

    def write(self, frames, skip=0):
        for _ in range(frames):
            self.now_us += 1000 * (1 + skip)
            stamp, index = self.ticks_us(), self.now_us // 1000 - 1
            struct.pack_into(">IQ", self.ring, self.frame % 64 * 12, stamp, index)
            self.frame += 1
            self.fresh += 3
            skip = 0

    def gather(self, at, frames, words, out, offset):
        for n in range(frames):
            out[offset + 8 * n : offset + 8 * n + 8] = self.ring[4 * at + 12 * n + 4 :][:8]

    def fresh_words(self):
        fresh, self.fresh = self.fresh, 0
        return fresh

class Setup:
    frame_bits, preamble_bits, bit_rate_hz, block_frames = 64, 0, 64000, 8

stage, packet = Stage(), bytearray(256)
stage.capture, stage.append_crc = stage, wire.append_crc
clock = Clock(stage)
run = Run(stage, clock, Setup, Ledger(0, 0, 0, bytearray(HISTORY_BYTES)), 0, len(stage.ring))
tap = Tap(run, True)

def drain():
    while block := tap.take(packet):
        print(bytes(block))

def finish():
    run.stop()
    run.watch()
    run.ledger.close(0)
    drain()
"""


def account(raws):
    """Checks that blocks and losses tile the run and that every frame is the right one."""
    losses, frames = [], 0
    for block in map(packets.decode_block, raws):
        assert block.first_frame == frames
        if block.stream == Stream.DATA:
            held = [
                int.from_bytes(block.payload[at : at + 8], "big")
                for at in range(0, 8 * block.frames, 8)
            ]
            assert held == list(range(frames, frames + block.frames))
        elif (event := packets.decode_event(block.payload)).code == EventCode.LOSS:
            cause, start, count = Cause(event.cause), frames, block.frames
            if losses and losses[-1][0] == cause and sum(losses[-1][1:3]) == frames:
                start, count = losses[-1][1], count + losses.pop()[2]
            losses.append((cause, start, count, event.bound))
        frames += block.frames
    return frames, losses


@pytest.mark.parametrize("more", [53, 54, 55, 64, 10_000])
def test_frames_overwritten_just_before_the_copy_are_never_sent(on_micropython, more):
    script = f"stage.write(10); run.watch(); stage.write({more}); drain(); finish()"
    frames, losses = account(on_micropython(STAGE + script))
    assert frames == 10 + more - 1
    assert [(cause, start, bound) for cause, start, _, bound in losses] == (
        [(Cause.OVERRUN, 0, 0)] if more >= 54 else []
    )


def test_an_overrun_that_hides_a_pause_is_estimated_from_time(on_micropython):
    script = (
        "stage.write(20); run.watch(); drain(); stage.write(100, skip=500); run.watch(); finish()"
    )
    frames, [(cause, start, _, bound)] = account(on_micropython(STAGE + script))
    assert (frames, cause, start) == (619, Cause.OVERRUN, 16)
    assert bound >= 1


def test_a_pause_of_whole_frames_is_found_though_sync_looks_right(on_micropython):
    script = "stage.write(20); stage.write(20, skip=7); run.watch(); finish()"
    assert account(on_micropython(STAGE + script)) == (46, [(Cause.SILENT, 19, 8, 1)])


def test_a_silence_longer_than_the_ticks_wrap_is_measured_whole(on_micropython):
    script = """
stage.write(40); run.watch(); drain()
for _ in range(3000):
    stage.now_us += 1000000
    run.watch(); drain()
stage.write(20); run.watch(); finish()
"""
    frames, losses = account(on_micropython(STAGE + script))
    assert frames == 3_000_059
    assert {cause for cause, *_ in losses} == {Cause.SILENT}


def test_frames_that_wait_in_the_ring_past_the_ticks_wrap_keep_their_place(on_micropython):
    script = """
stage.write(10); stage.write(10, skip=5)
for _ in range(1500):
    clock.now_us(); run.watch()
    stage.now_us += 1000000
stage.write(10); run.watch(); finish()
"""
    frames, losses = account(on_micropython(STAGE + script))
    assert frames == 1_500_034
    assert [loss[1:3] for loss in losses] == [(9, 6), (24, 1_500_001)]


def test_a_last_block_that_the_limit_cuts_short_does_not_wait(on_micropython):
    script = "run._limit = 15; stage.write(17); run.watch(); assert run.ended; drain()"
    assert account(on_micropython(STAGE + script)) == (15, [])
