"""Each board's share of an experiment, checked before anything is connected or created."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import SettingError
from .._limits import Limits, TriggerLimits
from .._loop.outputs import outputs_of
from .._loop.rule import rules_from
from .._preview import choose
from ..chips import chip_type
from ..chips.base import Chip
from ..chips.trained import Trained
from ..emulator.options import emulated_board
from ..recording.config import Config

# A board may move to another port, and an electrode may die, with the experiment still the same.
_CHANGEABLE = {
    "board", "boards", "battery", "low_battery_volts", "rearm", "unwatched_channels", "version",
}  # fmt: skip


@dataclass(frozen=True)
class Plan:
    name: str
    """Empty for a lone board."""
    config: Config
    chip: Chip
    limits: dict[str, Limits | TriggerLimits]
    """By output, of those that its rules need armed."""

    def fixed(self) -> dict[str, Any]:
        """What a recorder that goes on must have been given too."""
        kept = {key: v for key, v in self.config.stored().items() if key not in _CHANGEABLE}
        chip = self.chip
        kept |= {"own_chip": own} if (own := chip._kept()) else {}
        return kept | {"chip": chip.name, "settings": chip.settings, "model": chip.model_digest}


def plans_of(config: Config, path: Path, given: dict[str, Any]) -> list[Plan]:
    """`given` has what options override, by the file's keys."""
    configs = {name: config.of_board(name) for name in config.boards} or {"": config}
    plans = []
    for name, own in configs.items():
        changes = given | {"settings": own.settings | given.get("settings", {})}
        try:
            plans.append(_plan(name, own.model_copy(update=changes), path))
        except SettingError as error:
            raise SettingError(f"{name and f'the board {name}: '}{error}") from None
    addresses = [plan.config.board for plan in plans if not emulated_board(plan.config.board)]
    if len(plans) > 1 and (None in addresses or len(set(addresses)) < len(addresses)):
        raise SettingError(
            f'each board in {path} needs an address of its own; add one like board = "usb:SERIAL"'
        )
    return plans


def _plan(name: str, config: Config, path: Path) -> Plan:
    trained = Trained.load(path.parent / config.model) if config.model else None
    chip_name = config.chip or (trained and trained.chip)
    if not chip_name:
        raise SettingError(f'no chip is named; add chip = "NAME" to {path}')
    chip = chip_type(chip_name)(config.settings, trained)
    choose(chip, config.preview or None, None, config.card)
    rules = rules_from(config.rules, str(path))
    if rules and config.preview:
        raise SettingError("rules need the whole stream, not a preview; record over USB")
    limits = {}
    for output in outputs_of(rules):
        if not (table := getattr(config, output)):
            raise SettingError(f"a rule needs the {output}; put its limits under [{output}]")
        limits[output] = table.limits()
    # The recordings keep the model itself, and have no use for this computer's folders.
    named = {"model": Path(config.model).name} if config.model else {}
    return Plan(name, config.model_copy(update=named), chip, limits)
