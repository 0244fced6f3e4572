"""The PIO programs. Those for capture write the records that `hardware.Capture` describes.

PIO cannot read the time, so DMA keeps its TX FIFO full of timer readings. Four pulls throw the old
ones away, and the fifth gets one that was taken just now.
"""

import rp2
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asm_pio import (
        Program,
        gpio,
        in_,
        invert,
        isr,
        jmp,
        label,
        mov,
        noblock,
        nop,
        not_x,
        null,
        osr,
        pin,
        pins,
        pull,
        push,
        set,
        wait,
        wrap,
        wrap_target,
        x,
        x_dec,
        x_not_y,
        y,
    )  # fmt: skip

PULLS_A_FRAME = const(5)
PWM_CYCLES_A_BIT = const(64)
# A pulse is read at 0.45 of a bit. With 10% error in both rate and width, a short one has ended by
# 0.31 and a long one lasts until 0.60.
_PWM_DELAY = const(27)


def synced(clock_gpio: int, ddr: bool, frame_bits: int, delay: int) -> "Program":
    """`in` pin: data; `jmp` pin: sync. Y holds the frame's clock cycles, less two."""
    padding = -frame_bits % 32

    @rp2.asm_pio(autopush=True)
    def program() -> None:
        label("hunt")
        set(x, 1)
        wrap_target()
        wait(0, gpio, clock_gpio)
        wait(1, gpio, clock_gpio).delay(delay)
        jmp(pin, "stamp")
        jmp("hunt")

        # The first bit cannot wait for the timer, so it is parked in the stamp's spare bit.
        label("stamp")
        in_(x, 1)
        in_(pins, 1)
        for _ in range(PULLS_A_FRAME - 1):
            pull()
        mov(x, isr)
        pull()
        in_(osr, 30)
        in_(x, 1)

        mov(x, y)
        if ddr:
            wait(0, gpio, clock_gpio).delay(delay)
            in_(pins, 1)
        label("cycle")
        if not ddr:
            wait(0, gpio, clock_gpio)
        wait(1, gpio, clock_gpio).delay(delay)
        in_(pins, 1)
        if ddr:
            wait(0, gpio, clock_gpio).delay(delay)
            in_(pins, 1)
        jmp(x_dec, "cycle")
        if padding:
            in_(null, padding)
        set(x, 0)

    return program


def pwm(preamble_bits: int, body_bits: int) -> "Program":
    """`in` pin: data. Y holds the preamble, and OSR the bits after it, less one."""
    padding = -body_bits % 32

    def take_bit() -> None:
        wait(0, pin, 0)
        wait(1, pin, 0).delay(_PWM_DELAY)
        in_(pins, 1)

    @rp2.asm_pio(autopush=True)
    def program() -> None:
        set(x, preamble_bits - 1)
        label("preamble")
        take_bit()
        if preamble_bits == 32:
            mov(isr, isr)  # forgets the bit count, which would push the preamble out
        jmp(x_dec, "preamble")
        mov(x, isr)
        jmp(x_not_y, "hunt")
        mov(isr, null)
        jmp("stamp")

        label("hunt")
        take_bit()
        mov(x, isr)
        if preamble_bits == 32:
            mov(isr, x)
        else:
            mov(isr, null)
            in_(x, preamble_bits)
            mov(x, isr)
        jmp(x_not_y, "hunt")
        mov(isr, invert(null))

        label("stamp")
        mov(x, osr)
        for _ in range(PULLS_A_FRAME):
            pull()
        in_(osr, 30)
        push()
        mov(osr, x)

        label("body")
        take_bit()
        jmp(x_dec, "body")
        if padding:
            in_(null, padding)

    return program


def changes() -> "Program":
    """Pushes the levels of two pins whenever they change, above 24 bits that count down."""

    @rp2.asm_pio()
    def program() -> None:
        wrap_target()
        label("look")
        mov(isr, null)
        in_(pins, 2)
        mov(x, isr)
        jmp(x_not_y, "changed")
        wrap()
        label("changed")
        mov(y, x)
        mov(x, osr)
        jmp(x_dec, "counted")
        label("counted")
        mov(osr, x)
        in_(x, 24)
        push(noblock)
        jmp("look")

    return program


def one_shot() -> "Program":
    """Holds a pin high for 2n + 2 cycles for each n that it is given, while the `jmp` pin is."""

    @rp2.asm_pio(set_init=rp2.PIO.OUT_LOW)
    def program() -> None:
        label("low")
        set(pins, 0)
        pull()
        mov(x, osr)
        set(pins, 1)
        label("high")
        jmp(x_dec, "more")
        wrap()
        label("more")
        jmp(pin, "high")
        jmp("low")

    return program


def lease() -> "Program":
    """Holds a pin high for 4n cycles from the latest n that it was given."""

    @rp2.asm_pio(sideset_init=rp2.PIO.OUT_LOW)
    def program() -> None:
        label("low")
        set(x, 0).side(0)
        label("count")
        pull(noblock)  # which gives X where nothing has come
        mov(x, osr)
        jmp(not_x, "low")
        jmp(x_dec, "count").side(1)

    return program


def square_wave() -> "Program":
    @rp2.asm_pio(sideset_init=rp2.PIO.OUT_LOW)
    def program() -> None:
        nop().side(1)
        nop().side(0)

    return program
