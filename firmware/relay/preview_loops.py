"""The preview's loops over one channel of one block. docs/preview.md gives the format.

Samples lie in memory with half their range added, since viper loads a negative word differently on
32 and 64 bits. Viper takes four arguments at most, so the others come in an array, the job;
and it knows no `-> None`.
"""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper import ptr8, ptr32

# The job's slots, in the order in which preview.py fills them.
_FRAME_BYTES = const(0)
_STRIDE = const(1)
_BITS = const(2)
_SIGN_BIT = const(3)
_DECIMATION = const(4)
_REACH = const(5)
_WIDTH = const(6)
FRAMES = const(7)
CENTRE = const(8)
COUNT = const(9)
FIXED_AT = const(10)  # these two count bits
UNARY_AT = const(11)
JOB_SLOTS = const(12)

_TAP_BITS = const(14)
_VERBATIM = const(31)


@micropython.viper
def unpack(block: object, first_bit: int, samples: object, job_buffer: object):  # type: ignore[no-untyped-def]
    """Take a channel out of the frames. It lands behind twice the filter's reach."""
    raw = ptr8(block)
    out = ptr32(samples)
    job = ptr32(job_buffer)
    step = job[_FRAME_BYTES]
    stride = job[_STRIDE] & 127
    sign_bit = job[_SIGN_BIT]
    span = (job[_BITS] - 1) * stride + 1
    at = first_bit >> 3
    first_bit &= 7
    index = job[_REACH] << 1
    stop = index + job[FRAMES]
    if stride > 2 or span > 25 or job[_STRIDE] > 127:
        if job[_STRIDE] > 127:  # the least significant bit comes first
            first_bit += span - 1
            stride = 0 - stride
        end = first_bit + job[_BITS] * stride
        while index < stop:
            value = 0
            bit = first_bit
            while bit != end:
                value = value << 1 | raw[at + (bit >> 3)] >> (7 - (bit & 7)) & 1
                bit += stride
            out[index] = value ^ sign_bit
            at += step
            index += 1
        return
    shift = 32 - first_bit - span
    mask = (1 << span) - 1
    while index < stop:
        value = (raw[at] << 24 | raw[at + 1] << 16 | raw[at + 2] << 8 | raw[at + 3]) >> shift & mask
        if stride == 2:  # close up every other bit
            value &= 0x1555555
            value = (value | value >> 1) & 0x1333333
            value = (value | value >> 2) & 0x10F0F0F
            value = (value | value >> 4) & 0x1F00FF
            value = (value | value >> 8) & 0x1FFF
        out[index] = value ^ sign_bit
        at += step
        index += 1


@micropython.viper
def decimate(samples: object, series: object, taps_buffer: object, job_buffer: object):  # type: ignore[no-untyped-def]
    """The first sample, the filter's outputs with both ends held, and the last sample."""
    x = ptr32(samples)
    out = ptr32(series)
    taps = ptr32(taps_buffer)
    job = ptr32(job_buffer)
    reach = job[_REACH]
    margin = reach << 1
    end = margin + job[FRAMES]
    first = x[margin]
    last = x[end - 1]
    at = 0
    while at < margin:
        x[at] = first
        x[end + at] = last
        at += 1
    # The output is a bit wider than the input, as the filter overshoots.
    lift = 1 << (job[_BITS] - 1)
    count = job[COUNT] - 1
    out[0] = first + lift
    out[count] = last + lift
    centre = job[CENTRE]
    index = 1
    while index < count:
        # Only the low 32 bits of the sum matter, so the taps' sign needs no extending.
        total = taps[0] * x[centre] + (lift << _TAP_BITS) + (1 << (_TAP_BITS - 1))
        at = reach
        while at:
            total += taps[at] * (x[centre - at] + x[centre + at])
            at -= 1
        out[index] = total >> _TAP_BITS & (lift << 2) - 1
        centre += job[_DECIMATION]
        index += 1


@micropython.viper
def choose(series: object, job_buffer: object) -> int:
    """The mode: the order that predicts best and its Rice parameter, unless that saves nothing."""
    x = ptr32(series)
    job = ptr32(job_buffer)
    zero = 1 << (job[_WIDTH] - 1)
    count = job[COUNT]
    last = x[0] - zero
    slope = 0
    bend = 0
    sum0 = 0
    sum1 = 0
    sum2 = 0
    sum3 = 0
    index = 1
    while index < count:
        value = x[index] - zero
        sum0 += value << 1 ^ value >> 31
        error = value - last
        last = value
        sum1 += error << 1 ^ error >> 31
        value = error - slope
        slope = error
        sum2 += value << 1 ^ value >> 31
        error = value - bend
        bend = value
        sum3 += error << 1 ^ error >> 31
        index += 1
    order = 0
    if sum1 < sum0:
        order = 1
        sum0 = sum1
    if sum2 < sum0:
        order = 2
        sum0 = sum2
    if sum3 < sum0:
        order = 3
        sum0 = sum3
    # This leaves at most three unary bits a sample.
    count -= 1
    rice = 0
    while sum0 >> rice > count << 1:
        rice += 1
    if count * (rice + 1) + (sum0 >> rice) >= count * job[_WIDTH]:
        return _VERBATIM
    return order << 5 | rice


@micropython.viper
def write(series: object, mode: int, packet: object, job_buffer: object):  # type: ignore[no-untyped-def]
    """Add the series to the packet's fixed part and to its unary part, which starts as zeros."""
    x = ptr32(series)
    out = ptr8(packet)
    job = ptr32(job_buffer)
    width = job[_WIDTH]
    zero = 1 << (width - 1)
    order = mode >> 5
    rice = width if mode == _VERBATIM else mode & 31
    unary_at = job[UNARY_AT]
    at = job[FIXED_AT] >> 3
    held_bits = job[FIXED_AT] & 7
    held = out[at] >> (8 - held_bits)
    last = 0
    slope = 0
    bend = 0
    count = job[COUNT]
    index = 0
    while index < count:
        error = x[index] - zero
        if order:
            error -= last
            last += error
            if order > 1 and index:
                error -= slope
                slope += error
                if order > 2:
                    error -= bend
                    bend += error
        error = error << 1 ^ error >> 31
        if index and mode != _VERBATIM:
            unary_at += error >> rice
            out[unary_at >> 3] |= 0x80 >> (unary_at & 7)
            unary_at += 1
            width = rice
        held = (held & 0x7F) << width | error & (1 << width) - 1
        held_bits += width
        while held_bits > 7:
            held_bits -= 8
            out[at] = held >> held_bits & 0xFF
            at += 1
        index += 1
    out[at] = held << (8 - held_bits) & 0xFF
    job[FIXED_AT] = at << 3 | held_bits
    job[UNARY_AT] = unary_at


@micropython.viper
def clear(packet: object, start: int, stop: int):  # type: ignore[no-untyped-def]
    data = ptr8(packet)
    while start < stop:
        data[start] = 0
        start += 1
