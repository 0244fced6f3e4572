"""`Board.registers`."""

from collections.abc import Callable, Iterator, Mapping

from ._connection import Connection
from ._errors import SettingError
from .chips.settings import suggest


class Registers(Mapping[str, int]):
    """The chip's registers by name. Every access goes to the chip, and every write is read back."""

    def __init__(self, connection: Connection, require_idle: Callable[[], None]) -> None:
        self._connection = connection
        self._require_idle = require_idle

    def __iter__(self) -> Iterator[str]:
        return iter(self._connection.chip.registers)

    def __len__(self) -> int:
        return len(self._connection.chip.registers)

    def __getitem__(self, name: str) -> int:
        return self._connection.read_register(self._known(name))

    def __setitem__(self, name: str, value: int) -> None:
        connection = self._connection
        chip = connection.chip
        if not chip.registers[self._known(name)].writable:
            raise SettingError(f"{chip.name}'s register {name} is read-only; write another")
        if not 0 <= value <= 0xFFFF_FFFF:
            raise SettingError(f"{value} does not fit a register; give 0 to 0xFFFFFFFF")
        # The settings follow, or the samples would be read at the wrong scale.
        changed = chip.changed(chip.settings_from(name, value))
        if name in chip.register_values():
            self._require_idle()
        connection.spare_card_run()
        connection.write_registers({name: int(value)})
        connection.chip = changed
        connection.raw_registers[name] = int(value)

    def _known(self, name: str) -> str:
        chip = self._connection.chip
        if name not in chip.registers:
            raise KeyError(f"{chip.name} has no register '{name}'; {suggest(str(name), self)}")
        return name
