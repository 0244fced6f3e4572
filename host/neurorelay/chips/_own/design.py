"""All that a plain chip's file says, checked as a whole."""

import re
from collections.abc import Mapping
from typing import Any

from neurorelay_protocol.messages import LineCode
from neurorelay_protocol.packets import MAX_PAYLOAD_BYTES

from ..base import Capture, Layout
from ..settings import suggest
from ..specification import FIGURE_NAMES, Limit
from .register_map import RegisterMap
from .samples import backwards
from .schema import Bounds, PlainFile, fault
from .spi import Port

_FRAME_RATES_HZ = (1, 62_500)  # the firmware takes frames of 16 µs to 1 s
_LEAST_BODY_BITS = 8
_MOST_FRAME_BITS = 0xFFFF


class PlainDesign:
    def __init__(self, file: PlainFile) -> None:
        self.file = file
        self.port = Port(file.spi)
        self.map = RegisterMap(file, self.port)
        self._preamble = self._checked_preamble()
        frame = file.frame
        self._slot_bits = frame.bits_before_sample + frame.sample_bits + frame.bits_after_sample
        self._body_bits = frame.header_bits + frame.channels * self._slot_bits + frame.trailer_bits
        self._check_frame()
        self._fixed = {
            "stream.rate_hz": file.stream.rate_hz,
            "front_end.highpass_hz": file.front_end.highpass_hz,
            "front_end.lowpass_hz": file.front_end.lowpass_hz,
            "front_end.uv_per_count": file.front_end.uv_per_count,
        }
        self._check_quantities()
        self.limits = {name: _limit(name, bounds) for name, bounds in file.specification.items()}

    def quantity(self, name: str, settings: Mapping[str, Any]) -> float | None:
        """A setting where the chip has a choice, and else the file's one value."""
        fixed = (value for key, value in self._fixed.items() if key.endswith(f".{name}"))
        return settings.get(name, next(fixed, None))

    def uv_per_count(self, settings: Mapping[str, Any]) -> float:
        return float((self.quantity("uv_per_count", settings) or 0) / settings.get("gain", 1))

    def capture(self, settings: Mapping[str, Any]) -> Capture:
        stream, size = self.file.stream, len(self._preamble)
        line_code, frame_bits = LineCode[stream.line_code.upper()], size + self._body_bits
        bit_rate_hz = round((self.quantity("rate_hz", settings) or 0) * frame_bits)
        clock_hz = bit_rate_hz // (2 if line_code == LineCode.DDR else 1)
        preamble, clock_out_hz = int(self._preamble or "0", 2), clock_hz * (stream.clock == "board")
        return Capture(line_code, bit_rate_hz, frame_bits, preamble, size, clock_out_hz)

    def layout(self, channels: list[int]) -> Layout:
        frame, lanes = self.file.frame, self.file.frame.interleave
        slots = {each: slot for slot, each in enumerate(frame.channel_order or ())}
        first_bits = tuple(
            frame.header_bits + lanes * (group * self._slot_bits + frame.bits_before_sample) + lane
            for group, lane in (divmod(slots.get(each, each), lanes) for each in channels)
        )
        layout = Layout(first_bits, lanes, frame.sample_bits, frame.coding == "twos-complement")
        return backwards(layout) if frame.bit_order == "lsb-first" else layout

    def _checked_preamble(self) -> str:
        stream = self.file.stream
        if stream.line_code != "pwm":
            if stream.preamble is not None:
                raise fault(
                    "stream.preamble",
                    f"is for pwm, and {stream.line_code} frames are marked by the sync wire; "
                    "count those bits in frame.header_bits instead",
                )
            return ""
        if stream.clock == "board":
            raise fault("stream.clock", "is of a wire that pwm does not have; leave it out")
        bits = "".join((stream.preamble or "").replace("_", " ").split())
        if not re.fullmatch("[01]{8,32}", bits) or len(set(bits)) < 2:
            raise fault(
                "stream.preamble",
                'must be the 8 to 32 bits, of both kinds, that open a frame; write it like "1110 '
                '1011 1001 0000"',
            )
        return bits

    def _check_frame(self) -> None:
        frame, bits = self.file.frame, self._body_bits
        order = frame.channel_order
        if order is not None and sorted(order) != list(range(frame.channels)):
            raise fault("frame.channel_order", f"must list each of 0 to {frame.channels - 1} once")
        if frame.channels % frame.interleave:
            raise fault("frame.interleave", f"must divide the {frame.channels} channels")
        most = min(8 * MAX_PAYLOAD_BYTES, _MOST_FRAME_BITS - len(self._preamble))
        if not _LEAST_BODY_BITS <= bits <= most:
            raise fault("frame", f"has {bits} bits; a board takes {_LEAST_BODY_BITS} to {most}")
        if self.file.stream.line_code == "ddr" and bits % 2:
            raise fault("frame", f"has {bits} bits, and ddr sends two a cycle; check trailer_bits")

    def _check_quantities(self) -> None:
        listed: dict[str, tuple[str, list[float]]] = {}
        for key, value in self._fixed.items():
            name = key.partition(".")[2]
            if setting := self.map.settings.get(name):
                if value is not None:
                    raise fault(key, f"is also given by settings.{name}; keep one of them")
                listed[name] = f"settings.{name}.values", list(setting.values.values())
            elif value is not None:
                listed[name] = key, [value]
            elif name in ("rate_hz", "uv_per_count"):
                raise fault(key, f"is missing; add it, or a table [settings.{name}]")
        key, rates_hz = listed["rate_hz"]
        for rate_hz in rates_hz:
            self._check_rate(key, rate_hz)
        if "highpass_hz" in listed and "lowpass_hz" in listed:
            (key, highpass_hz), (_, lowpass_hz) = listed["highpass_hz"], listed["lowpass_hz"]
            if min(highpass_hz) >= max(lowpass_hz):
                raise fault(key, "is not below lowpass_hz; give the band's lower corner")

    def _check_rate(self, key: str, rate_hz: float) -> None:
        low, high = _FRAME_RATES_HZ
        if not low <= rate_hz <= high:
            raise fault(key, f"has {rate_hz:g}; a board takes {low} to {high} frames a second")
        capture = self.capture({"rate_hz": rate_hz})
        if capture.clock_out_hz and capture.bit_rate_hz % capture.clock_out_hz:
            raise fault(key, f"has {rate_hz:g}; the board's clock must be a whole number of hertz")
        # A rate such as 1 MHz / 144 has no last digit, but one that is merely near would drift.
        if abs(capture.frame_rate_hz - rate_hz) > 1e-6 * rate_hz:
            raise fault(
                key,
                f"has {rate_hz:.10g}, at which frames of {capture.frame_bits} bits make no whole "
                f"number of bits a second; check the frame, or write {capture.frame_rate_hz:.10g}",
            )


def _limit(name: str, bounds: Bounds) -> Limit:
    key, low, high = f"specification.{name}", bounds.min, bounds.max
    if name not in FIGURE_NAMES:
        raise fault(key, f"is not measured by characterize; {suggest(name, FIGURE_NAMES)}")
    if low is not None and high is not None:
        if low > high:
            raise fault(key, "has its min above its max; swap them")
        return Limit(f"{low:g} to {high:g}", low, high)
    if low is not None:
        return Limit(f"> {low:g}", low=low)
    if high is not None:
        return Limit(f"< {high:g}", high=high)
    raise fault(key, "is empty; give min, max or both")
