"""One folder a chip. Nothing outside that folder names it.

Private: see docs/api.md.
"""

import importlib
import os
import pkgutil
from functools import cache

from .._errors import SettingError
from .base import Chip
from .settings import suggest


def chip_names() -> list[str]:
    """The built-in ones."""
    folders = (module.name for module in pkgutil.iter_modules(__path__) if module.ispkg)
    return sorted(name for name in folders if not name.startswith("_"))  # what a family shares


def all_chip_names() -> list[str]:
    """With those that plugins offer, none of which is loaded for this."""
    from ._own.plugins import offers

    return sorted({*chip_names(), *offers()})


def is_chip_file(chip: object) -> bool:
    return isinstance(chip, os.PathLike) or str(chip).lower().endswith(".toml")


def chip_type(chip: str | os.PathLike[str]) -> type[Chip]:
    """By its name, the path of its file, or `Chip._reference`."""
    if not isinstance(chip, str | os.PathLike):
        raise SettingError(f"{chip!r} is no chip; give a name, or the path of a TOML file")
    if not is_chip_file(chip) and not str(chip).startswith("{"):
        return named_chip(str(chip))
    from ._own import files

    return files.load(chip) if is_chip_file(chip) else files.described(str(chip))


@cache
def named_chip(name: str) -> type[Chip]:
    """A built-in chip or a plugin's. A name from a recording comes here, and so opens no file."""
    if name.lower() not in chip_names():
        from ._own import plugins

        if offered := plugins.offers().get(name.lower()):
            return plugins.load(name.lower(), offered)
        remedy = suggest(name, all_chip_names())
        raise SettingError(f"there is no chip '{name}'; {remedy}, or give a FILE.toml")
    found: type[Chip] = importlib.import_module(f"{__name__}.{name.lower()}").CHIP
    return found
