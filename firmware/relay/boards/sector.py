"""`CardBus.copy_sector` for any processor."""

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8


@micropython.viper
def copy_sector(source_buffer: object, target_buffer: object) -> int:
    source = ptr8(source_buffer)
    target = ptr8(target_buffer)
    crc = 0
    for at in range(512):
        target[at] = source[at]
        mixed = crc >> 8 ^ source[at]
        mixed ^= mixed >> 4
        crc = (crc << 8 ^ mixed << 12 ^ mixed << 5 ^ mixed) & 0xFFFF
    return crc
