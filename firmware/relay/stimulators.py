"""The chip's four stimulators: their registers, and the account of what they are giving.

A train takes its share of the rate and of the duty from its start until a whole period after its
last pulse, whether it is stopped, the board is disarmed or other limits are given meanwhile.
"""

from struct import pack

from micropython import const

from .guard import CLOCK_HZ, STOP_SCRIPT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .codec_safety import ArmStimulation, StimulateTrain
    from .core import Relay

ENABLED = const(0x100)  # in the status, above four bits of compliance and four of being busy
_START = const(0x42)
_STATUS = const(0x43)
_DELAYS = const(0x48)
_TRAINS = const(0x50)
_MAX_PULSE_US = const(40000)  # with the lease, under 500 ms
_SAMPLE_US = const(500)  # the longest that a pulse waits for the sample clock
_RATE = const(0)
_DUTY = const(1)
_PERIOD = const(2)
_EARLIEST = const(3)
_LATEST = const(4)


class Stimulators:
    """What exceeds a limit raises ValueError, and a chip that misbehaves OSError."""

    def __init__(self, relay: "Relay") -> None:
        self._board = relay.board
        self._now_us = relay.clock.now_us
        self._shares: dict[int, list[int]] = {}

    def status(self, wait_us: int = 0) -> int:
        return self._read(_STATUS, wait_us)

    def poll(self) -> int:
        """The status of an armed chip. Trains that it has finished give their shares back."""
        now_us, status = self._now_us(), self.status()
        if status >> 8 != 1:
            raise OSError("the chip does not answer, or its enable pin is low")
        for number, share in list(self._shares.items()):
            if now_us >= share[_EARLIEST] and not status >> number & 1:
                del self._shares[number]
        return status

    def stop(self) -> None:
        self._board.transfer(CLOCK_HZ, 0, STOP_SCRIPT, 0)
        now_us = self._now_us()
        for share in self._shares.values():
            share[_EARLIEST] = share[_LATEST] = min(share[_LATEST], now_us + share[_PERIOD])

    def load(self, trains: "list[StimulateTrain]", limits: "ArmStimulation") -> None:
        """Check all, and only then set the chip up. Call `poll` first."""
        shares = dict(self._shares)
        for train in trains:
            _check(train, limits)
            if train.stimulator in shares:
                raise ValueError(f"stimulator {train.stimulator} is in a train's period; wait")
            shares[train.stimulator] = _share(train, 0)
        for index, name, most in (
            (_RATE, "rate", limits.rate_millihz),
            (_DUTY, "duty", limits.duty_ppm),
        ):
            if sum(share[index] for share in shares.values()) > most:
                raise ValueError(f"the {name} of all stimulators together is over the limit")
        for train in trains:
            self._set(_DELAYS + train.stimulator, pack(">I", train.delay_us))
            words = _words(train)
            for at in range(12):
                self._set(_TRAINS + 12 * train.stimulator + at, words[4 * at : 4 * at + 4])

    def start(self, trains: "list[StimulateTrain]") -> None:
        mask = sum(1 << train.stimulator for train in trains)
        self._enter(trains)  # in case memory runs out once they have begun
        self._board.transfer(CLOCK_HZ, 0, pack(">BI", 0x80 | _START, mask), 0)
        self._enter(trains)

    def _enter(self, trains: "list[StimulateTrain]") -> None:
        for train in trains:
            self._shares[train.stimulator] = _share(train, self._now_us())

    def _read(self, address: int, wait_us: int = 0) -> int:
        answer = self._board.transfer(CLOCK_HZ, 0, pack(">BI", address, 0), wait_us)
        return int.from_bytes(answer[1:], "big")

    def _set(self, address: int, word: bytes) -> None:
        value = int.from_bytes(word, "big")
        if self._read(address) != value:
            self._board.transfer(CLOCK_HZ, 0, bytes([0x80 | address]) + word, 0)
            if self._read(address) != value:
                raise OSError("a stimulation register reads back wrong")


def _share(train: "StimulateTrain", now_us: int) -> "list[int]":
    period_us, length_us = train.period_us, train.delay_us + train.pulses * train.period_us
    rate = -(-1000000000 // period_us)
    duty = -(-1000000 * (train.first_us + train.second_us) // period_us)
    slack_us = train.pulses * _SAMPLE_US + (length_us >> 10)  # the two clocks differ a little
    return [rate, duty, period_us, now_us + length_us, now_us + length_us + slack_us]


def _words(train: "StimulateTrain") -> bytes:
    form = train.pulses << 12 | train.anodic_first << 8
    form |= len(train.first) - 1 << 4 | len(train.second) - 1
    times = (train.first_us, train.second_us, train.gap_us, train.discharge_us, train.period_us)
    tables = (train.first + bytes(16))[:16] + (train.second + bytes(16))[:16]
    return pack(">HHHHI", *times) + pack(">I", form) + tables


def _check(train: "StimulateTrain", limits: "ArmStimulation") -> None:
    first, second = train.first, train.second
    length_us = train.first_us + train.gap_us + train.second_us
    if not (
        train.stimulator < 4
        and train.anodic_first < 2
        and 0 < train.pulses < 1 << 20
        and 0 < len(first) <= 16
        and 0 < len(second) <= 16
        and min(train.first_us, train.second_us, train.discharge_us, 2 * train.gap_us) >= 10
        and length_us <= min(_MAX_PULSE_US, train.period_us - train.discharge_us)
    ):
        raise ValueError("the stimulators cannot give such a train")
    if (peak_ua := 10 * max(first + second)) > limits.current_ua:
        raise ValueError(f"a current of {peak_ua} uA is over the limit of {limits.current_ua}")
    # In picocoulombs times both counts of steps, so that nothing is rounded.
    scale = len(first) * len(second)
    one = 10 * sum(first) * train.first_us * len(second)
    other = 10 * sum(second) * train.second_us * len(first)
    most = max(one, other)
    if most > limits.charge_pc * scale:
        raise ValueError(f"a charge of {most // scale} pC is over the limit of {limits.charge_pc}")
    if abs(one - other) * 1000000 > most * limits.imbalance_ppm:
        raise ValueError(f"phases of {one // scale} and {other // scale} pC are out of balance")
