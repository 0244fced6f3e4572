"""Chips that other packages offer through an entry point. Only one that is asked for is loaded."""

import contextlib
import inspect
import os
import re
import warnings
from importlib.metadata import EntryPoint, distributions

from ..._errors import NeurorelayWarning, SettingError
from ..base import Chip

GROUP = "neurorelay.chips"
NAME = r"[a-z][a-z0-9_-]{0,31}"
SAMPLE_BITS = 16
_HALF_RANGE = 1 << SAMPLE_BITS - 1
_MEMBERS = ("name", "setting_table", "registers")


def offers() -> dict[str, dict[str, EntryPoint]]:
    """By the chip's name, and then the package's."""
    found: dict[str, dict[str, EntryPoint]] = {}
    for package in distributions():
        with contextlib.suppress(Exception):  # one package's bad metadata must hide no other's
            for point in package.entry_points.select(group=GROUP):
                package_name = re.sub(r"[-_.]+", "-", package.name).lower()
                found.setdefault(point.name.lower(), {}).setdefault(package_name, point)
    return found


def warn_of_clash(name: str) -> None:
    """For a built-in chip, which always keeps its name."""
    for package in offers().get(name, ()):
        warnings.warn(
            f"the package {package} offers a chip '{name}', but the built-in one is used; give "
            "the plugin's chip another name",
            NeurorelayWarning,
            stacklevel=3,
        )


def load(name: str, points: dict[str, EntryPoint]) -> type[Chip]:
    if len(points) > 1:
        raise SettingError(
            f"the packages {' and '.join(sorted(points))} each offer a chip '{name}'; uninstall "
            "all but one"
        )
    [(package, point)] = points.items()
    try:
        kind = _checked(name, point.load())
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, SettingError) else repr(error)
        raise SettingError(
            f"the chip '{name}' of the package {package} ({point.value}) cannot be used: "
            f"{' '.join(cause.split())}; mend or uninstall that package"
        ) from error
    if not kind._file_json:
        kind._package = package
    return kind


def _checked(name: str, offered: object) -> type[Chip]:
    if isinstance(offered, os.PathLike):
        from .files import load as load_file

        offered = load_file(offered)
    if not (isinstance(offered, type) and issubclass(offered, Chip)):
        raise SettingError("it is neither a subclass of neurorelay.plugin.Chip nor a file's Path")
    members = [*_MEMBERS, *["identity"] * ("id" in getattr(offered, "registers", ()))]
    lacking = [each for each in members if not hasattr(offered, each)]
    if lacking or inspect.isabstract(offered):
        raise SettingError(f"it lacks {', '.join(lacking + sorted(offered.__abstractmethods__))}")
    if offered.name != name or not re.fullmatch(NAME, name):
        raise SettingError(
            f"it is called {offered.name!r}, and needs its entry point's name, in up to 32 small "
            "letters, digits, - and _"
        )
    if "channels" not in offered.setting_table:
        raise SettingError("its setting_table lacks channels")
    offered.setting_table["channels"].parse("all")
    chip = offered()
    if not chip.register_values() or len(chip.uv_per_count) != len(chip.channels):
        raise SettingError("it needs a register to start it, and a uv_per_count for each channel")
    _, layout, (low, high) = chip.capture.frame_bytes, chip.layout, chip.count_range
    if not -_HALF_RANGE <= low < high < _HALF_RANGE or (layout and layout.bits > SAMPLE_BITS):
        raise SettingError(f"its samples must fit {SAMPLE_BITS} signed bits, so drop their lowest")
    return offered
