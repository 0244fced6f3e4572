"""The wires from chip to board: the chip's frames as timed bits, with the faults that hit them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from neurorelay_protocol.messages import LineCode

from ..chips.model import ChipModel

_MAX_BITS_AT_ONCE = 1 << 21
_CLOCK_TOLERANCE = 0.02
_EMPTY = np.zeros(0, np.uint8)


@dataclass(frozen=True)
class Burst:
    """Evenly spaced bits: what `data` and `sync` show at each edge that carries one."""

    line_code: LineCode
    start_s: float
    bit_s: float
    data: NDArray[np.uint8]
    sync: NDArray[np.uint8]

    def part(self, start: int, stop: int | None = None) -> "Burst":
        start_s = self.start_s + start * self.bit_s
        return replace(
            self, start_s=start_s, data=self.data[start:stop], sync=self.sync[start:stop]
        )

    def bits_before(self, time_s: float) -> int:
        """Rounded up to whole clock cycles, so that a cut never falls inside one."""
        bits = math.ceil(min(max(0.0, (time_s - self.start_s) / self.bit_s), len(self.data)) - 1e-6)
        return bits + bits % self.cycle_bits

    @property
    def cycle_bits(self) -> int:
        return 2 if self.line_code == LineCode.DDR else 1


class Wires:
    """The chip runs from `origin_s` on and never waits; a fault only changes what arrives."""

    def __init__(self, chip: ChipModel, origin_s: float, clock_error: float = 0.0) -> None:
        self.supplied_clock_hz: float | None = None
        """What the board gives a chip that needs a clock. None: whatever the chip needs."""
        self._chip = chip
        self._pace = 1 + clock_error
        self._frame = 0
        self._made_until_s = origin_s
        self._ahead = Burst(LineCode.CLOCKED, origin_s, 1.0, _EMPTY, _EMPTY)
        self._silent_until_s = -math.inf
        self._slip_cycles = 0
        self._noisy_bits = 0
        self._origin_s = origin_s
        self._was_cut = False

    def cut_power(self, at_s: float) -> None:
        """The frame under way ends there, and the electrodes' signal goes on without the chip."""
        self._ahead = self._ahead.part(0, 0)
        self._made_until_s, self._was_cut = at_s, True

    def silence(self, until_s: float) -> None:
        self._silent_until_s = max(self._silent_until_s, until_s)

    def slip(self, cycles: int) -> None:
        """The board misses (negative) or imagines that many of the next clock cycles."""
        self._slip_cycles += cycles

    def disturb_transfer(self, at_s: float, answer: int) -> tuple[int, int]:
        """For a board that polls pin by pin: its next transfer's extra cycles, and the answer."""
        cycles, wrong = self._slip_cycles, min(self._noisy_bits, 16)
        self._slip_cycles, self._noisy_bits = 0, self._noisy_bits - wrong
        return cycles, 0 if at_s < self._silent_until_s else answer ^ (0xFFFF0000 >> wrong & 0xFFFF)

    def invert(self, bits: int) -> None:
        """That many of the next bits arrive wrong, each at its right time."""
        self._noisy_bits += bits

    def take(self, until_s: float) -> Iterator[Burst]:
        """Everything that reaches the board from the last call up to `until_s`."""
        while len(self._ahead.data) or self._make(until_s):
            count = self._ahead.bits_before(until_s)
            if not count:
                break
            due, self._ahead = self._ahead.part(0, count), self._ahead.part(count)
            yield from (burst for burst in self._disturb(due) if len(burst.data))

    def _make(self, until_s: float) -> bool:
        output = self._chip.output
        if output and not self._is_clocked(output.clock_out_hz):
            output = None
        if output is None:
            self._made_until_s = max(self._made_until_s, until_s)
            self._was_cut |= self._ahead.line_code == LineCode.POLLED  # time goes on unpolled
        elif self._was_cut:
            frame_s = 1 / (output.frame_rate_hz * self._pace)
            self._frame = math.ceil((self._made_until_s - self._origin_s) / frame_s)
            self._made_until_s, self._was_cut = self._origin_s + self._frame * frame_s, False
        if output is None or self._made_until_s >= until_s:
            return False
        count = math.ceil((until_s - self._made_until_s) * output.frame_rate_hz)
        count = min(count, _MAX_BITS_AT_ONCE // output.frame_bits)
        if self._chip.stimulators:
            span_s = count / (output.frame_rate_hz * self._pace)
            self._chip.stimulators.place_frames(self._made_until_s, self._made_until_s + span_s)
        data = self._chip.frames(self._frame, count)
        sync = np.zeros_like(data)
        if output.line_code != LineCode.PWM:
            sync[:, : 2 if output.line_code == LineCode.DDR else 1] = 1
        bit_s = 1 / (output.bit_rate_hz * self._pace)
        self._ahead = Burst(output.line_code, self._made_until_s, bit_s, data.ravel(), sync.ravel())
        self._frame += count
        self._made_until_s += data.size * bit_s
        return True

    def _is_clocked(self, needed_hz: int) -> bool:
        if not needed_hz or self.supplied_clock_hz is None:
            return True
        return math.isclose(self.supplied_clock_hz, needed_hz, rel_tol=_CLOCK_TOLERANCE)

    def _disturb(self, burst: Burst) -> list[Burst]:
        if self._slip_cycles and burst.line_code == LineCode.POLLED and (out := self._chip.output):
            # The chip rejects that command, and answers nothing up to the next preamble.
            self._slip_cycles = 0
            self.silence(burst.start_s + out.frame_bits * burst.bit_s)
        burst = burst.part(burst.bits_before(self._silent_until_s))
        if wrong := min(self._noisy_bits, len(burst.data)):
            self._noisy_bits -= wrong
            burst = replace(burst, data=burst.data ^ (np.arange(len(burst.data)) < wrong))
        cycles, cycle_bits = self._slip_cycles, burst.cycle_bits
        if not cycles or not len(burst.data):
            return [burst]
        if cycles < 0:
            missed = min(-cycles, len(burst.data) // cycle_bits)
            self._slip_cycles += missed
            return [burst.part(missed * cycle_bits)]
        # Ringing on the clock: extra cycles, which share the time of the next true one.
        self._slip_cycles = 0
        extra = np.full(cycles * cycle_bits, burst.data[0], np.uint8)
        data = np.concatenate([extra, burst.data[:cycle_bits]])
        sync = np.concatenate([np.zeros_like(extra), burst.sync[:cycle_bits]])
        ringing = replace(burst, bit_s=burst.bit_s / (cycles + 1), data=data, sync=sync)
        return [ringing, burst.part(cycle_bits)]
