"""Capture on the nRF52840: cuts the circuit's raw bits into the ring's records, when asked.

The circuit vouches for every frame between two marks, so their stamps are spread evenly between the
two times.
"""

import time
from array import array

import micropython
from micropython import const

from ..clock import TICKS_MASK
from .nrf_circuit import GOOD, LAST, RESUMED, Circuit, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr32

    from ..codec import SetCapture
    from ..hardware import Buffer

_IN_FLIGHT_BITS = const(64)  # the newest may not have reached the buffer yet
_MIN_RATE_HZ = const(2000)  # or that wait would pass for a silence
_MIN_FRAME_US = const(50)  # a mark must hold still for three reads
_FRESH_US = const(1000)
_FIRST_FRAME_MS = const(20)
_KEPT_OVERRUNS = const(8)

# Slots of the array through which _cut takes its arguments.
_PLACE = const(0)
_FRAMES = const(1)
_FRAME_BITS = const(2)
_RAW_BYTES = const(3)
_TO = const(4)
_RING_BYTES = const(5)
_TICKS = const(6)
_STEP_US = const(7)
_REST_US = const(8)
_STEPS = const(9)


@micropython.viper
def _cut(raw_buffer: object, ring_buffer: object, job_buffer: object) -> int:
    """For each frame, write its bits and then the next one's stamp. Returns the last stamp."""
    raw = ptr8(raw_buffer)
    ring = ptr8(ring_buffer)
    job = ptr32(job_buffer)
    size = job[_RAW_BYTES]
    to = job[_TO]
    ticks = job[_TICKS]
    carry = 0
    for _ in range(job[_FRAMES]):
        at = job[_PLACE] >> 3
        shift = 8 - (job[_PLACE] & 7)
        left = job[_FRAME_BITS]
        pair = raw[at]
        while left > 0:
            at += 1
            if at == size:
                at = 0
            pair = (pair << 8 | raw[at]) & 0xFFFF
            ring[to] = pair >> shift & 0xFF
            to += 1
            left -= 8
        ring[to - 1] = ring[to - 1] & (0xFF << (0 - left))
        while to & 3:
            ring[to] = 0
            to += 1
        if to == job[_RING_BYTES]:
            to = 0
        ticks += job[_STEP_US]
        carry += job[_REST_US]
        if carry >= job[_STEPS]:
            carry -= job[_STEPS]
            ticks += 1
        ticks &= 0x3FFFFFFF
        for byte in range(4):
            ring[to + byte] = ticks >> (24 - 8 * byte) & 0xFF
        to += 4
        at = job[_PLACE] + job[_FRAME_BITS]
        if at >= size << 3:
            at -= size << 3
        job[_PLACE] = at
    job[_TO] = to
    return ticks


@micropython.viper
def _gather(ring_buffer: object, out_buffer: object, job_buffer: object) -> int:
    ring = ptr32(ring_buffer)
    out = ptr32(out_buffer)
    job = ptr32(job_buffer)
    at = job[0]
    to = job[3]
    for _frame in range(job[1]):
        for word in range(job[2]):
            out[to + word] = ring[at + 1 + word]
        at += job[2] + 1
        to += job[2]
    return to


class Capture:
    def __init__(self, ring: bytearray, raw: bytearray) -> None:
        self.ring = ring
        self.overruns: dict[int, bool] = {}
        self._raw = raw
        self._lap_bits = 8 * len(raw)
        self._circuit = Circuit(raw)
        self._is_running = False
        self._fresh = 0

    def prepare(self, setup: "SetCapture") -> None:
        if setup.clock_out_hz:
            raise ValueError("an nRF52840 supplies no clock; let the chip make its own")
        if setup.bit_rate_hz < _MIN_RATE_HZ:
            raise ValueError(f"an nRF52840 takes {_MIN_RATE_HZ} bits a second or more")
        if setup.frame_bits * 1000000 < _MIN_FRAME_US * setup.bit_rate_hz:
            raise ValueError(f"an nRF52840 takes frames of {_MIN_FRAME_US} us or more")
        if setup.frame_bits > self._lap_bits // 6:
            raise ValueError(f"an nRF52840 takes frames of up to {self._lap_bits // 6} bits")

    def start(self, setup: "SetCapture", ring_words: int) -> None:
        self._frame_bits = bits = setup.frame_bits
        self._record_words = (bits + 31) // 32 + 1
        period_us = bits * 1000000 // setup.bit_rate_hz
        self._late_us = period_us + period_us // 4 + 2
        self._quiet_us = period_us * 3 // 2
        # The last third of a lap is for a chip that runs fast, and for the time that cutting takes.
        self._keep_us = self._lap_bits * 666666 // setup.bit_rate_hz
        self._job = array("I", [0, 0, bits, len(self._raw), 0, 4 * ring_words, 0, 0, 0, 0])
        self._record = -1  # whose stamp is the ring's latest
        self._ticks = self._looked_ticks = self._fresh = 0
        self.overruns.clear()
        self._start_circuit()
        self._is_running = True
        # A break before the first look would hide the frames ahead of it.
        for _ in range(_FIRST_FRAME_MS):
            time.sleep_us(1000)  # type: ignore[attr-defined]
            self._look(ticks_us(), _IN_FLIGHT_BITS)
            if self._record >= 0:
                break

    def fresh_words(self) -> int:
        if self._is_running:
            now = ticks_us()
            if not self._in_step or (now - self._looked_ticks) & TICKS_MASK >= _FRESH_US:
                self._look(now, _IN_FLIGHT_BITS)
        fresh, self._fresh = self._fresh, 0
        return fresh

    def gather(self, at: int, frames: int, words: int, out: "Buffer", offset: int) -> None:
        _gather(self.ring, out, array("I", [at, frames, words, offset >> 2]))

    def stop(self) -> None:
        if self._is_running:
            self._is_running = False
            now = ticks_us()
            self._circuit.stop()
            self._look(now, 0)
        self._circuit.close()

    def close(self) -> None:
        self._is_running = False
        self._circuit.close()

    def _start_circuit(self) -> None:
        self._in_step = False  # whether the latest stamp's frame is the next in the buffer
        self._resumed, self._half, self._is_new = (self._lap_bits - 1, 0), -1, True
        self._circuit.start(self._frame_bits, self._late_us)

    def _look(self, now: int, in_flight_bits: int) -> None:
        circuit = self._circuit
        self._looked_ticks = now
        if not circuit.has_begun():
            return
        last = circuit.mark(LAST)  # first, so that no break before it can be missed
        is_quiet = self._quiet_us < (now - last[1]) & TICKS_MASK < TICKS_MASK >> 1
        is_whole = circuit.mark(RESUMED) == self._resumed
        if not is_whole:
            can_wait = self._is_running and not is_quiet
            if self._take(circuit.mark(GOOD), in_flight_bits, False) > 0 and can_wait:
                return
            circuit.watch_for_break()
            last, self._resumed = circuit.mark(LAST), circuit.mark(RESUMED)
            if self._breaks_at_turn():
                self._in_step = False
                if self._is_running:
                    self._start_circuit()
                return
            # The very first edge only opens the buffer, so a frame that it began is not there.
            is_cut = self._is_new and (self._resumed[0] + 1) % self._lap_bits < 2
            self._is_new = False
            self._begin(last if is_cut else self._resumed)
            if _is_before(last[1], self._ticks):
                return
        if self._take(last, in_flight_bits, is_whole) < 0:
            self._begin(last)
        if is_quiet and is_whole:
            self._in_step = False  # what is still in flight would come too late

    def _breaks_at_turn(self) -> bool:
        """Ringing as the receivers change can make one miss an edge, and shift its whole half."""
        half_bits = self._lap_bits // 2
        return not self._is_new and self._job[_PLACE] // half_bits != self._resumed[0] // half_bits

    def _take(self, mark: "tuple[int, int]", in_flight_bits: int, is_whole: bool) -> int:
        """Cut the frames up to a mark. Returns how many must wait; -1 where all are lost."""
        job, (place, ticks) = self._job, mark
        if not self._in_step or not _is_before(self._ticks, ticks):
            return 0
        filled = self._check_receivers()
        if self._keep_us < (self._looked_ticks - self._ticks) & TICKS_MASK < TICKS_MASK >> 1:
            if len(self.overruns) >= _KEPT_OVERRUNS:
                del self.overruns[min(self.overruns)]
            self.overruns[self._record] = is_whole
            return -1
        frames, odd_bits = divmod((place - job[_PLACE]) % self._lap_bits, self._frame_bits)
        if odd_bits or not frames:
            return -1
        there_bits = (filled - job[_PLACE]) % self._lap_bits - max(in_flight_bits, filled & 7)
        job[_FRAMES] = count = max(0, min(frames, there_bits // self._frame_bits))
        job[_STEP_US], job[_REST_US] = divmod((ticks - self._ticks) & TICKS_MASK, frames)
        job[_TICKS], job[_STEPS] = self._ticks, frames
        self._ticks = _cut(self._raw, self.ring, job)
        self._record += count
        self._fresh += count * self._record_words
        return frames - count

    def _check_receivers(self) -> int:
        """Returns where the next bit goes."""
        filled = self._circuit.place()
        half, bits = divmod(filled, self._lap_bits // 2)
        if half != self._half and bits >= _IN_FLIGHT_BITS and self._is_running:
            self._circuit.confirm_turn(half, self._half < 0)
            self._half = half
        return filled

    def _begin(self, mark: "tuple[int, int]") -> None:
        """Leave the open record without its bits, and flag the next one's stamp."""
        job = self._job
        job[_PLACE], self._ticks = mark
        skipped_words = self._record_words - 1 if self._record >= 0 else 0
        to = (job[_TO] + 4 * skipped_words) % job[_RING_BYTES]
        for byte in range(4):
            self.ring[to + byte] = self._ticks >> 24 - 8 * byte & 0xFF
        self.ring[to] |= 0x80
        job[_TO] = to + 4
        self._fresh += skipped_words + 1
        self._record += 1
        self._in_step = True


def _is_before(ticks: int, other: int) -> bool:
    return 0 < (other - ticks) & TICKS_MASK < TICKS_MASK >> 1
