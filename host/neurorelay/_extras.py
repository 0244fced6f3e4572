"""What to say where the libraries of an optional extra are missing."""

import importlib.util

from ._errors import SettingError


def how_to_install(extra: str) -> str:
    return f"in neurorelay's folder run `pip install '.[{extra}]'`"


def missing_extra(extra: str, purpose: str, needed: str) -> SettingError:
    return SettingError(f"{purpose} needs {needed}; {how_to_install(extra)}")


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Imports none of them."""
    if missing := [name for name in modules if not is_installed(name)]:
        raise missing_extra(extra, purpose, " and ".join(missing))


def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False
