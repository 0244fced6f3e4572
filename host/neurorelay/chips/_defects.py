"""Defects planted in an emulated front end, written `KIND[,channel=N][,KEY=VALUE]`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import SettingError
from .base import Chip
from .settings import Channels

_MOST_CHANNELS = 4096


class _Key(NamedTuple):
    name: str
    default: float
    low: float
    high: float


KINDS: dict[str, _Key | None] = {
    "dead": None,
    "shorted": _Key("with", math.nan, 0, _MOST_CHANNELS - 1),  # left out: with the reference
    "swapped": _Key("with", math.nan, 0, _MOST_CHANNELS - 1),
    "noisy": _Key("uv", 20, 0, 1e4),
    "gain": _Key("factor", 0.5, 0, 10),
    "distortion": _Key("db", -40, -120, -20),
    "highpass": _Key("hz", 10, 0.001, 1e5),
    "lowpass": _Key("hz", 100, 1, 1e5),
    "crosstalk": _Key("db", -30, -120, -20),
    "cmrr": _Key("db", 35, 0, 160),
    "psrr": _Key("db", 35, 0, 160),
    "impedance": _Key("ohm", 5e6, 1, 1e13),
    "recovery": _Key("ms", 500, 0, 1e5),
    "dnl": _Key("lsb", 1.5, 0, 1.9),
}


@dataclass(frozen=True)
class Defect:
    kind: str
    channels: tuple[int, ...] | None
    """None for all."""
    value: float
    """Of the kind's own key; NaN where it has none."""

    @property
    def partner(self) -> int | None:
        wired = self.kind in ("shorted", "swapped") and not math.isnan(self.value)
        return int(self.value) if wired else None


def is_defect(spec: str) -> bool:
    return spec.lower().split(",")[0].partition("@")[0].strip() in KINDS


def parse_defect(spec: str) -> Defect:
    head, *pairs = (part.strip() for part in spec.lower().split(","))
    kind, timed, _ = head.partition("@")
    key = KINDS[kind := kind.strip()]
    example = f"{kind},channel=3"
    if key:
        example += f",{key.name}={4 if key.name == 'with' else key.default:g}"

    def refusal(cause: str) -> SettingError:
        return SettingError(f"the fault '{spec}' {cause}; write it like {example}")

    if timed:
        raise refusal("is there from the start, so it takes no time")
    channels, value = None, key.default if key else math.nan
    for pair in pairs:
        name, _, text = pair.partition("=")
        try:
            if name in ("channel", "channels"):
                channels = tuple(Channels(_MOST_CHANNELS).parse(text))
            elif key and name == key.name:
                value = int(text) if name == "with" else float(text)
                if not key.low <= value <= key.high:
                    raise refusal(f"needs {name} from {key.low:g} to {key.high:g}")
            else:
                raise ValueError(pair)
        except SettingError:
            raise
        except ValueError:
            raise refusal(f"cannot take '{pair}'") from None
    defect = Defect(kind, channels, value)
    paired = kind == "swapped" or defect.partner is not None
    if paired and (defect.partner is None or len({*(channels or ())} - {defect.partner}) != 1):
        raise refusal("needs two different channels")
    if paired and len(channels or ()) != 1:
        raise refusal("joins one channel with one other")
    return defect


def check_defects(faults: Iterable[str], chip: type[Chip], ideal: bool) -> None:
    """Refuse what could not be planted in this chip."""
    for defect in map(parse_defect, filter(is_defect, faults)):
        if chip().specification is None:
            raise SettingError(f"{chip.name} has no front end to be defective; use another chip")
        if ideal:
            raise SettingError("an ideal front end has no defects; leave out --ideal or the fault")
        check_channels(chip, [*(defect.channels or ()), defect.partner or 0])


def check_channels(chip: type[Chip], channels: Iterable[int]) -> None:
    setting = chip.setting_table["channels"]
    for channel in channels:
        try:
            setting.parse(channel)
        except ValueError:
            allowed = setting.allowed.split(",")[0]
            raise SettingError(f"{chip.name} has no channel {channel}; use {allowed}") from None
