"""The two loops that touch every byte, written for the processor."""

from array import array
from binascii import crc32

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asm_thumb import (
        add,
        bne,
        cmp,
        data,
        eor,
        frame,
        label,
        ldr,
        mov,
        mvn,
        r3,
        r4,
        r5,
        str,
        sub,
        word,
    )  # fmt: skip

    from ..hardware import Buffer

# What each byte does to a CRC-32 register that holds zero.
_CRC_TABLE = array("I", (crc32(bytes([byte]), 0xFFFFFFFF) ^ 0xFFFFFFFF for byte in range(256)))


@micropython.asm_thumb
def gather_words(r0, r1, r2, r3):  # type: ignore[no-untyped-def]  # the assembler takes no types
    # From address r0 to address r1: r2 frames of r3 words, each behind a word that is skipped.
    label(frame)
    add(r0, 4)
    mov(r4, r3)
    label(word)
    ldr(r5, [r0, 0])
    str(r5, [r1, 0])
    add(r0, 4)
    add(r1, 4)
    sub(r4, 1)
    bne(word)
    sub(r2, 1)
    bne(frame)


@micropython.asm_thumb
def _append_crc(r0, r1, r2):  # type: ignore[no-untyped-def]
    # Over r1 bytes from address r0, a word at a time, with the table at r2. r3 is the register.
    add(r1, r1, r0)
    mov(r3, 0)
    mvn(r3, r3)
    label(word)
    ldr(r4, [r0, 0])
    eor(r3, r4)
    # For each byte, in instructions that the assembler lacks:
    # uxtb r4, r3; lsls r4, r4, 2; ldr r4, [r2, r4]; lsrs r3, r3, 8; eors r3, r4.
    data(2, 0xB2DC, 0x00A4, 0x5914, 0x0A1B, 0x4063)
    data(2, 0xB2DC, 0x00A4, 0x5914, 0x0A1B, 0x4063)
    data(2, 0xB2DC, 0x00A4, 0x5914, 0x0A1B, 0x4063)
    data(2, 0xB2DC, 0x00A4, 0x5914, 0x0A1B, 0x4063)
    add(r0, 4)
    cmp(r0, r1)
    bne(word)
    mvn(r3, r3)
    str(r3, [r0, 0])


def append_crc(buffer: "Buffer", size: int) -> None:
    """For whole words. It takes less than half the time of `binascii.crc32`."""
    _append_crc(buffer, size, _CRC_TABLE)
