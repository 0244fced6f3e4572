"""RP2040 addresses and DMA chores that capture and the inputs share (datasheet 2.5, 3.7, 4.6)."""

import machine
import rp2
from micropython import const

TIMER_RAW_LOW = 0x40054028
PIO0_TX0 = 0x50200010
PIO0_RX0 = 0x50200020
PIO1_RX0 = 0x50300020
_CLEAR_REQUESTS = 0x50000800  # DBG_CTDREQ, every 0x40 bytes
DREQ_PIO0_TX0 = const(0)
DREQ_PIO0_RX0 = const(4)
DREQ_PIO1_RX0 = const(12)
# Words of a channel's registers.
READ_ADDRESS = const(0)
TRANSFER_COUNT = const(2)
COUNT_AND_TRIGGER = const(7)
WRITE_ADDRESS_AND_TRIGGER = const(11)

# Instructions that load a stopped machine's registers.
PULL = const(0x80A0)
MOV_Y_OSR = const(0xA047)
MOV_Y_NULL = const(0xA043)
MOV_OSR_NULL = const(0xA0E3)


def halt(channels: "list[rp2.DMA]") -> None:
    """Unchain them all first, or aborting one could start another."""
    for channel in channels:
        channel.ctrl = channel.pack_ctrl(enable=False)
    for channel in channels:
        channel.active(False)
        machine.mem32[_CLEAR_REQUESTS + 0x40 * channel.channel] = 0
