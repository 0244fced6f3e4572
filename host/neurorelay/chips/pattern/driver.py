"""The pattern chip's settings, their register values, and the check of its frames."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from ..._errors import SettingError
from ..base import Capture, CheckedFrames, Chip, Layout
from ..settings import Channels, Choice, Positive, Setting, Whole, resolve
from ..trained import Trained
from . import registers as reg
from .frames import bodies, counters_of

if TYPE_CHECKING:
    from ..model import ChipModel, Conditions

_BIT_RATES_HZ = {"ddr": 1_000_000, "clocked": 4_000_000, "pwm": 847_500}
_WORD_BITS = 16
_REGISTER_MAX = 0xFFFF_FFFF


class Pattern(Chip):
    name = "pattern"
    identity = reg.IDENTITY
    registers = reg.REGISTERS
    counter_bits = reg.COUNTER_BITS
    count_range = (-0x8000, 0x7FFF)
    setting_table: ClassVar[dict[str, Setting]] = {
        "channels": Channels(reg.MAX_BODY_BITS // _WORD_BITS),
        "line_code": Choice(reg.LINE_CODES, "ddr"),
        "bit_rate_hz": Whole(1, _REGISTER_MAX),
        "rate_hz": Positive(),
        "frame_bits": Whole(reg.COUNTER_BITS, reg.MAX_BODY_BITS, 640),
        "pattern": Choice(("counter", "random"), "counter"),
        "clock": Choice(("chip", "board"), "chip"),
        "preamble_bits": Choice(tuple(reg.PREAMBLES), 32),
        "_counter_start": Whole(0, _REGISTER_MAX),
    }

    def __init__(
        self, settings: Mapping[str, object] | None = None, trained: Trained | None = None
    ) -> None:
        self._given = dict(settings or {})
        # Which channels there are depends on the frame's length.
        super().__init__(self._given | {"channels": "all"}, trained)
        words = Channels(-(-self.settings["frame_bits"] // _WORD_BITS))
        self.settings = resolve(self.name, self.setting_table | {"channels": words}, self._given)
        self.settings["bit_rate_hz"] = self._bit_rate_hz(self.settings.pop("rate_hz"))
        if self.settings["_counter_start"] is None:
            del self.settings["_counter_start"]
        self._check_line_code()
        capture = reg.capture(self.register_values())
        assert capture
        self._capture = capture

    def changed(self, settings: Mapping[str, object]) -> Self:
        """What was never chosen follows the change, and either rate replaces the other."""
        rates = {"rate_hz", "bit_rate_hz"}
        replaced = rates if rates & settings.keys() else set()
        kept = {key: value for key, value in self._given.items() if key not in replaced}
        return type(self)(kept | dict(settings))

    @property
    def capture(self) -> Capture:
        return self._capture

    @property
    def uv_per_count(self) -> list[float]:
        return [1.0] * len(self.channels)

    @property
    def filtering(self) -> str:
        return "none: a digital test signal"

    @property
    def specification(self) -> None:
        return None

    def register_values(self) -> dict[str, int]:
        settings = self.settings
        control = (
            reg.RUN
            | reg.RANDOM * (settings["pattern"] == "random")
            | reg.BOARD_CLOCK * (settings["clock"] == "board")
            | reg.LONG_PREAMBLE
            * (settings["line_code"] == "pwm" and settings["preamble_bits"] == 32)
            | reg.LINE_CODES.index(settings["line_code"]) << reg.LINE_CODE_SHIFT
        )
        return {
            "bit_rate": settings["bit_rate_hz"],
            "frame_bits": settings["frame_bits"],
            "counter_start": settings.get("_counter_start", 0),
            "control": control,
        }

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        if register != "control":
            key = {"bit_rate": "bit_rate_hz", "counter_start": "_counter_start"}
            return {key.get(register, register): value}
        code = value >> reg.LINE_CODE_SHIFT & 3
        short_preamble = code == reg.LINE_CODES.index("pwm") and not value & reg.LONG_PREAMBLE
        return {
            "line_code": dict(enumerate(reg.LINE_CODES)).get(code, code),
            "bit_rate_hz": self.settings["bit_rate_hz"],  # its own register has not changed
            "pattern": "random" if value & reg.RANDOM else "counter",
            "clock": "board" if value & reg.BOARD_CLOCK else "chip",
            "preamble_bits": 16 if short_preamble else 32,
        }

    @property
    def layout(self) -> Layout:
        first_bits = tuple(_WORD_BITS * channel for channel in self.channels)
        return Layout(first_bits, stride=1, bits=_WORD_BITS, signed=True)

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        words = np.ascontiguousarray(frames).view(">i2")
        return words.take(self.channels, axis=1).astype(np.int16)

    def check_frames(self, frames: NDArray[np.uint8]) -> CheckedFrames:
        counters, settings = counters_of(frames), self.settings
        expected = bodies(counters, settings["frame_bits"], settings["pattern"] == "random")
        return CheckedFrames(intact=np.all(frames == expected, axis=1), counters=counters)

    @classmethod
    def emulator(cls, conditions: "Conditions") -> "ChipModel":
        from .emulator import PatternModel

        return PatternModel()

    def _bit_rate_hz(self, rate_hz: float | None) -> int:
        settings = self.settings
        given: int | None = settings["bit_rate_hz"]
        if rate_hz is None:
            return given or _BIT_RATES_HZ[settings["line_code"]]
        bits = settings["frame_bits"] + settings["preamble_bits"] * (settings["line_code"] == "pwm")
        exact_hz = rate_hz * bits
        if not 1 <= exact_hz <= _REGISTER_MAX or abs(exact_hz - round(exact_hz)) > 1e-6:
            raise SettingError(
                f"{self.name} cannot take rate_hz={rate_hz:.12g}: frames of {bits} bits would need "
                f"{exact_hz:.12g} bits a second; give a whole bit_rate_hz instead"
            )
        if given not in (None, round(exact_hz)):
            raise SettingError(
                f"{self.name} cannot take both rate_hz={rate_hz:.12g} and bit_rate_hz={given}, "
                "which disagree; give one of them"
            )
        return round(exact_hz)

    def _check_line_code(self) -> None:
        settings = self.settings
        code, board_clock = settings["line_code"], settings["clock"] == "board"
        if code == "ddr" and settings["frame_bits"] % 2:
            key, remedy = "frame_bits", "a clock cycle carries two bits, so use an even number"
        elif code == "ddr" and board_clock and settings["bit_rate_hz"] % 2:
            key, remedy = "bit_rate_hz", "the board's clock is half of it, so use an even number"
        elif code == "pwm" and board_clock:
            key, remedy = "clock", "it has no clock wire, so use clock=chip"
        elif code != "pwm" and settings["preamble_bits"] != 32:
            key, remedy = "preamble_bits", "only pwm has a preamble, so leave it out"
        else:
            return
        raise SettingError(
            f"{self.name} cannot take {key}={settings[key]} with line_code={code}; {remedy}"
        )
