"""The two digital inputs: PIO sees each change, and DMA keeps it with the timer's reading."""

import micropython
import rp2
from machine import Pin
from micropython import const
from uctypes import addressof

from . import pico_dma as dma
from . import pico_pio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr32

_MACHINE = const(6)
_CYCLES_HZ = const(2000000)  # a look every 2 µs
_RING_BITS = const(9)
_RING_BYTES = const(1 << _RING_BITS)
_SLOTS = const(_RING_BYTES // 4)
_COUNT_MASK = const(0xFFFFFF)


@micropython.viper
def _low_bits(buffer: object, index: int) -> int:
    return ptr32(buffer)[index] & 0x3FFFFFFF


class Inputs:
    def __init__(self, first_gpio: int) -> None:
        Pin(first_gpio + 1, Pin.IN, Pin.PULL_DOWN)
        base = Pin(first_gpio, Pin.IN, Pin.PULL_DOWN)
        self._machine = rp2.StateMachine(
            _MACHINE, pico_pio.changes(), freq=_CYCLES_HZ, in_base=base
        )
        self._machine.exec(dma.MOV_Y_NULL)
        self._machine.exec(dma.MOV_OSR_NULL)
        # Two rings, each aligned to its size as DMA needs: the changes, then their times.
        self._memory = bytearray(3 * _RING_BYTES)
        offset = -addressof(self._memory) % _RING_BYTES
        self._first_slot = offset // 4
        self._count = 0
        self._channels = changes, times = [rp2.DMA(), rp2.DMA()]
        ring = {"inc_read": False, "ring_sel": True, "ring_size": _RING_BITS}
        address, number = addressof(self._memory) + offset, _MACHINE - 4
        control = times.pack_ctrl(chain_to=changes.channel, **ring)
        times.config(read=dma.TIMER_RAW_LOW, write=address + _RING_BYTES, count=1, ctrl=control)
        control = changes.pack_ctrl(
            chain_to=times.channel, treq_sel=dma.DREQ_PIO1_RX0 + number, **ring
        )
        changes.config(
            read=dma.PIO1_RX0 + 4 * number, write=address, count=1, ctrl=control, trigger=True
        )
        self._machine.active(True)

    def next_edge(self) -> "tuple[int, int, int] | None":
        slot = self._first_slot + self._count % _SLOTS
        while True:
            change = _low_bits(self._memory, slot)
            count = -change & _COUNT_MASK
            if not 0 < (count - self._count) & _COUNT_MASK <= _COUNT_MASK - _SLOTS:
                return None  # still from the last time round
            ticks = _low_bits(self._memory, slot + _SLOTS)
            if change == _low_bits(self._memory, slot):
                self._count = count
                return ticks, change >> 24, count

    def close(self) -> None:
        self._machine.active(False)
        dma.halt(self._channels)
