"""What no emulated fault can show, on MicroPython with a board that the test plays."""

RELAY = """
from relay import codec
from relay.checks import Refusal
from relay.core import Relay

class Fields:
    def __init__(self, **fields):
        for name, value in fields.items():
            setattr(self, name, value)

class Board:
    link, powered, reset_cause, next_edge = Fields(session=0), True, codec.RESET_POWER, None
    abilities = codec.ABILITY_TRIGGER | codec.ABILITY_STIMULATION
    now_us, pin, stuck, runs_out, abilities = 7000000, 0, 0, False, 0xFF

    def ticks_us(self):
        return self.now_us

    def enable(self, duration_us):
        self.pin = int(duration_us > 0)

    def pulse(self, width_us):
        self.given()
        return True

    def given(self):
        if self.runs_out:
            raise MemoryError

    def transfer(self, clock_hz, mode, send, wait_us):
        if send[0] == 0xC2:
            self.given()
        words[0x43] = bytes([0, 0, self.pin | self.stuck, 0])
        if send[0] & 0x80:
            words[send[0] & 0x7F] = send[1:]
        return bytes(1) + words.get(send[0], bytes(4))

words = {0x40: bytes.fromhex("5714b401")}
LIMITS = Fields(
    request=0, width_us=1000, rate_millihz=10000, duty_ppm=10000, current_ua=100, charge_pc=9000,
    area_um2=100000, density_nc_cm2=30000, imbalance_ppm=0,
)
TRAIN = Fields(
    stimulator=0, pulses=1, period_us=100000, delay_us=0, first_us=90, second_us=90, gap_us=5,
    discharge_us=10, anodic_first=0, first=bytes([10]), second=bytes([10]),
)
board = Board()
safety = Relay(board).service("safety")

def attempt(handler, command):
    try:
        handler(command, "host")
        print(repr("done"))
    except (Refusal, MemoryError) as error:
        print(repr(error.args[1] if error.args else "memory"))

def arm():
    attempt(safety._arm_trigger, LIMITS)
    attempt(safety._arm_stimulation, LIMITS)

def give():
    attempt(safety._trigger, Fields(width_us=1000))
    attempt(safety._stimulate, Fields(trains=[TRAIN]))
"""


def test_arming_the_trigger_first_does_not_hide_a_stuck_enable_pin(on_micropython):
    trigger, stimulation = on_micropython(RELAY + "board.stuck = 1; arm()")
    assert (trigger, "stuck high" in stimulation) == ("done", True)


def test_a_restart_counts_as_a_pulse(on_micropython):
    script = "board.reset_cause = codec.RESET_CRASH; arm(); board.now_us += 99999; give()\n"
    said = on_micropython(RELAY + script + "board.now_us += 1; give()")
    assert ["restart" in each for each in said[2:4]] == [True, True]
    assert said[:2] + said[4:] == ["done"] * 4


def test_a_pulse_counts_though_memory_runs_out_as_it_begins(on_micropython):
    said = on_micropython(RELAY + "arm(); board.runs_out = True; give(); give()")
    assert said[2:4] == ["memory"] * 2
    assert [each.endswith("wait") for each in said[4:]] == [True, True]


def test_blocks_go_between_replies_and_hold_up_no_lone_one(on_micropython):
    script = """
from relay.channel import Channel

class Link:
    session, sent = 0, []

    def write(self, packet, start, count):
        self.sent.append(packet)
        return count

class Tap:
    count = 0

    def waiting(self):
        return 1

    def taken(self):
        return self.count

    def take(self, buffer):
        self.count += 1
        return "b"

channel = Channel(None, Link(), None, None)
channel.tap = Tap()
for replies, turns, only in [(3, 7, False), (1, 1, False), (2, 2, True)]:
    channel._replies += ["r"] * replies
    for _ in range(turns):
        channel.speak(True, only)
print(repr("".join(Link.sent)))
"""
    assert on_micropython(script) == ["rbrbrbb" + "r" + "rr"]


def test_the_emulated_ring_is_whole_though_the_heap_has_a_large_hole(on_micropython):
    script = """
import gc
from relay.boards.emulated import _ring

gc.collect()
held = [bytearray(30000), bytearray(9000)]
held[0] = None
gc.collect()
parts, ring = _ring(72 * 1024)
print((len(parts), len(ring)))
"""
    assert on_micropython(script) == [(3, 72 * 1024)]
