"""One folder a chip. Nothing outside that folder names it."""

import importlib
import pkgutil

from .._errors import SettingError
from .base import Chip
from .settings import suggest


def chip_names() -> list[str]:
    folders = (module.name for module in pkgutil.iter_modules(__path__) if module.ispkg)
    return sorted(name for name in folders if not name.startswith("_"))  # what a family shares


def chip_type(name: str) -> type[Chip]:
    if name.lower() not in chip_names():
        raise SettingError(f"there is no chip '{name}'; {suggest(name, chip_names())}")
    found: type[Chip] = importlib.import_module(f"{__name__}.{name.lower()}").CHIP
    return found
