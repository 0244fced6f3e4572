"""A known chip whose silicon has other register addresses, or another bit order.

Its own driver and emulator do the work, behind a translation of the register port and the frames.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..._errors import SettingError
from ..base import Capture, Chip, Layout, Register
from ..model import ChipModel, Conditions
from ..settings import suggest
from .samples import backwards, places
from .schema import OverrideFile, fault
from .spi import Port, PortedChip, PortedModel

_STIMULATION = range(0x40, 0x80)  # which the firmware guards, whatever a host says
_REGISTER_BITS = 32
_PORT_METHODS = ("spi_transfers", "spi_read", "spi_write", "spi_answer", "spi_value")
_FRAME_METHODS = (
    "decode", "decode_uv", "measurements", "recover_uv", "spikes", "spike_counts", "pulse_flags",
    "check_frames",
)  # fmt: skip


def overridden_chip(file: OverrideFile, base: type[Chip]) -> type[Chip]:
    if any(getattr(base, name) is not getattr(Chip, name) for name in _PORT_METHODS):
        raise fault("base", f"names {base.name}, whose SPI words are its own; use it as it is")
    if base.pulse_count_bits:  # it has stimulators
        _spare_stimulators(file, base)
    own = {"mode": base.spi_mode, "clock_hz": base.spi_clock_hz}
    own = {key: value for key, value in own.items() if key not in file.spi.model_fields_set}
    port = Port(file.spi.model_copy(update=own))
    if port.data_bits != _REGISTER_BITS:
        raise fault("spi.write", f"must have {base.name}'s {_REGISTER_BITS} data bits")
    members: dict[str, Any] = {"registers": _moved(file, base, port), "_base": base, "_port": port}
    members |= {"spi_mode": port.mode, "spi_clock_hz": port.clock_hz}
    if file.frame.bit_order == "lsb-first":
        if not base()._words():
            raise fault("frame.bit_order", f"needs a layout, which {base.name} lacks; remove it")
        members |= {name: _on_own_order(name) for name in _FRAME_METHODS} | {"_reverses": True}
    return type(base.__name__, (_Overridden, base), members)


def _spare_stimulators(file: OverrideFile, base: type[Chip]) -> None:
    """Another word, mode or bit order would let some other address reach them."""
    for key in sorted(file.spi.model_fields_set):
        raise fault(
            f"spi.{key}",
            f"cannot be changed, since {base.name}'s stimulation registers share the port; "
            "remove [spi]",
        )
    for name, moved in file.registers.items():
        if name in base.registers and base.registers[name].address in _STIMULATION:
            raise fault(f"registers.{name}", "is a stimulation register and is fixed; remove it")
        if moved.address >= _STIMULATION.start:
            raise fault(
                f"registers.{name}.address",
                f"is 0x{moved.address:02X}, which could reach the stimulation registers at 0x40 "
                "to 0x7F; give one below 0x40",
            )


def _moved(file: OverrideFile, base: type[Chip], port: Port) -> dict[str, Register]:
    registers = dict(base.registers)
    for name, moved in file.registers.items():
        if name not in registers:
            raise fault(f"registers.{name}", f"is not {base.name}'s; {suggest(name, registers)}")
        registers[name] = replace(registers[name], address=moved.address)
    port.check_addresses(registers, file.registers)
    return registers


def _reversal(chip: Chip) -> NDArray[np.intp]:
    """For each bit of a frame, the one that takes its place. Done twice, it changes nothing."""
    order = np.arange(8 * chip.capture.frame_bytes)
    for words in map(places, chip._words()):
        order[words] = words[:, ::-1]
    return order


def _on_own_order(method: str) -> Callable[..., Any]:
    def translated(self: _Overridden, frames: NDArray[np.uint8], *more: Any, **named: Any) -> Any:
        frames = np.packbits(np.unpackbits(frames, axis=1).take(self._order, axis=1), axis=1)
        # Not `super`: one of these methods may call another, which would reverse them again.
        return getattr(self._original, method)(frames, *more, **named)

    return translated


class _Overridden(PortedChip):
    _base: ClassVar[type[Chip]]
    _reverses: ClassVar[bool] = False

    def __init__(self, settings: Mapping[str, object] | None = None, trained: Any = None) -> None:
        self._original = self._base(settings, trained)
        super().__init__(settings, trained)

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return _reversal(self._original)

    @property
    def layout(self) -> Layout | None:
        layout = self._original.layout
        return backwards(layout) if layout and self._reverses else layout

    @classmethod
    def emulator(cls, conditions: Conditions) -> ChipModel:
        return _OverriddenModel(cls, cls._base.emulator(conditions))


class _OverriddenModel(PortedModel):
    def __init__(self, kind: type[_Overridden], original: ChipModel) -> None:
        super().__init__({}, kind._port)
        self._kind, self._original, self.values = kind, original, original.values
        self.has_front_end, self.stimulators = original.has_front_end, original.stimulators
        self._own = {address: address for address in _STIMULATION if original.stimulators}
        for name, register in kind.registers.items():
            self._own[register.address] = kind._base.registers[name].address
        self._order: NDArray[np.intp] | None = None

    def _read(self, address: int) -> int:
        if address not in self._own:
            return 0
        return int.from_bytes(self._original.transfer(bytes([self._own[address], 0, 0, 0, 0]))[1:])

    def _write(self, address: int, value: int) -> None:
        if address in self._own:
            self._original.transfer(bytes([0x80 | self._own[address]]) + value.to_bytes(4))
            self._order = None

    def set_power(self, on: bool) -> None:
        self._original.set_power(on)

    @property
    def output(self) -> Capture | None:
        return self._original.output

    def frames(self, first: int, count: int) -> NDArray[np.uint8]:
        bits, output = self._original.frames(first, count), self.output
        if not (self._kind._reverses and output):
            return bits
        if self._order is None:
            size = output.preamble_bits
            body = _reversal(self._driver(output))[: output.frame_bits - size]
            self._order = np.concatenate([np.arange(size), size + body])
        return bits.take(self._order, axis=1)

    def _driver(self, output: Capture) -> Chip:
        """As the registers have set it, which tells where the samples lie."""
        base = self._kind._base
        chip = base(base()._settings_shown(self.values))
        if chip.capture != output:
            raise SettingError(
                f"{base.name}'s registers hold none of its settings, so its bit order cannot be "
                "emulated; set it with `configure`"
            )
        return chip
