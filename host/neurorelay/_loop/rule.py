"""A closed loop's rule, as the user gives it. What depends on the chip is checked later."""

import dataclasses
import importlib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from neurorelay_protocol.messages import MAX_TRIGGER_US

from .._errors import SettingError
from .._limits import Train
from .._live import Chunk
from .._units import Duration, seconds
from ..chips.settings import Channels, suggest

SEIZURE = "seizure"
_CALLBACK = "callback"
# For each feature, the keys that it needs and those that it may have.
_KEYS = {
    "band_power": (("channels", "band", "window", "threshold"), ()),
    "plv": (("channels", "band", "window", "threshold"), ()),
    "pac": (("channels", "phase_band", "amplitude_band", "window", "threshold"), ("method",)),
    SEIZURE: ((), ()),
    _CALLBACK: (("window",), ("channels", "threshold")),
}
_OF_FEATURES = dict.fromkeys(key for keys in _KEYS.values() for key in (*keys[0], *keys[1]))
_DURATIONS = ("window", "step", "trigger", "refractory", "settle", "max_age")
_BANDS = ("band", "phase_band", "amplitude_band")
_MAX_WINDOW_S = 60
_MAX_CHANNELS = 4096


@dataclass(frozen=True)
class Rule:
    """Gives a `trigger` pulse or a `train` when a feature passes a threshold."""

    feature: str | Callable[[Chunk], float | bool]
    """band_power, plv, pac or seizure; or a function of the window, called on its own thread."""
    _: KW_ONLY
    name: str | None = None
    """In the log. The feature's or function's, unless given."""
    channels: int | str | Sequence[int] | None = None
    """The chip's numbers for them: two for plv; band_power and pac take the mean of several."""
    band: Sequence[float] | None = None
    phase_band: Sequence[float] | None = None
    amplitude_band: Sequence[float] | None = None
    method: str | None = None
    window: Duration | None = None
    step: Duration | None = None
    """The least time between two decisions. A twentieth of the window, unless given."""
    threshold: float | None = None
    """Without one, a function returns True or False."""
    below: bool = False
    """Whether to fire below the threshold, and not above it."""
    trigger: Duration | None = None
    """The width of the pulse on the trigger output."""
    train: Train | None = None
    refractory: Duration = "1s"
    """The least time from one stimulus's start to the next."""
    settle: Duration = "20ms"
    """How long a stimulus's artifact outlasts it. No window that holds any of that fires."""
    max_age: Duration | None = None
    """Of the window's last sample, as the board is told to fire. 50 ms over the chip's delay."""
    sham: bool = False
    """Decide and log as usual, and give nothing."""

    def __post_init__(self) -> None:
        self._check_feature()
        if self.name is None:
            name = getattr(self.feature, "__name__", self._kind)
            object.__setattr__(self, "name", name if _is_name(name) else self._kind)
        if not _is_name(self.name):
            raise SettingError(f"{self.name!r} is no name; use 1 to 40 letters, digits, - or _")
        self._check_values()
        self._check_stimulus()
        if self._kind in ("plv", "pac"):  # once the board is armed, that pause could disarm it
            importlib.import_module("scipy.signal")

    @property
    def _kind(self) -> str:
        return _CALLBACK if callable(self.feature) else self.feature

    @property
    def _channel_ids(self) -> list[int] | None:
        if self.channels is None:
            return None
        try:
            ids = Channels(_MAX_CHANNELS).parse(self.channels)
        except ValueError:
            raise SettingError(f"{self.channels!r} are no channels; write 3, or [0, 5]") from None
        return None if len(ids) == _MAX_CHANNELS else ids

    def _check_feature(self) -> None:
        known = [name for name in _KEYS if name != _CALLBACK]
        if not callable(self.feature) and self.feature not in known:
            remedy = suggest(str(self.feature), known)
            raise SettingError(f"there is no feature {self.feature!r}; {remedy}")
        needed, optional = _KEYS[self._kind]
        for key in _OF_FEATURES:
            if getattr(self, key) is None and key in needed:
                raise SettingError(f"a {self._kind} rule needs `{key}`; add it")
            if getattr(self, key) is not None and key not in needed + optional:
                raise SettingError(f"a {self._kind} rule takes no `{key}`; remove it")
        if len(self._channel_ids or ()) != 2 and self._kind == "plv":
            raise SettingError("plv compares two channels; give them like [0, 5]")

    def _check_values(self) -> None:
        for key in ("below", "sham"):
            if not isinstance(value := getattr(self, key), bool):
                raise SettingError(f"`{key}` cannot be {value!r}; give true or false")
        for key in _DURATIONS:
            if getattr(self, key) is not None or key in ("refractory", "settle"):
                seconds(getattr(self, key), f"duration for `{key}`")
        for key in _BANDS:
            if (band := getattr(self, key)) is not None:
                edges = tuple(band) if isinstance(band, Iterable) else ()
                if len(edges) != 2 or not all(map(_is_number, edges)):
                    raise SettingError(f"`{key}` cannot be {band!r}; give [low, high] in hertz")
                object.__setattr__(self, key, tuple(map(float, edges)))
        if self.method is not None and not isinstance(self.method, str):
            raise SettingError(f"`method` cannot be {self.method!r}; give tort or mvl")
        if seconds(self.window or 0) > _MAX_WINDOW_S:
            raise SettingError(f"a window of {self.window} is too long; give 60s at most")
        if self.threshold is not None and not _is_number(self.threshold):
            raise SettingError(f"`threshold` cannot be {self.threshold!r}; give a finite number")
        if self.below and self.threshold is None:
            raise SettingError("`below` needs a threshold to be below; remove it")

    def _check_stimulus(self) -> None:
        if (self.trigger is None) == (self.train is None):
            raise SettingError('a rule gives one stimulus; add either trigger = "1ms" or a train')
        if self.train is not None and not isinstance(self.train, Train):
            raise SettingError(f"{self.train!r} is no train; give a neurorelay.Train")
        if self.trigger is not None and not 0 < self._width_us <= MAX_TRIGGER_US:
            raise SettingError(f"a pulse cannot last {self.trigger}; give from 1us to 1s")

    @property
    def _width_us(self) -> int:
        return round(seconds(self.trigger or 0) * 1e6)

    def _settings(self) -> dict[str, Any]:
        """Plain JSON values, with durations in seconds."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        given |= {key: seconds(given[key]) for key in _DURATIONS if given[key] is not None}
        given |= {"feature": self._kind, "channels": self._channel_ids}
        given["train"] = self.train and dataclasses.asdict(self.train)
        return {key: value for key, value in given.items() if value is not None}


def rules_from(tables: Iterable[Mapping[str, Any]], source: str) -> list[Rule]:
    """From a configuration file's `[[rules]]`."""
    rules = []
    for number, table in enumerate(tables, 1):
        try:
            fields = _checked_keys(Rule, table)
            for key in _DURATIONS:
                if not isinstance(fields.get(key, ""), str):
                    raise SettingError(f'`{key}` must be text with a unit, such as "10ms"')
            if "train" in fields:
                fields["train"] = Train(**_checked_keys(Train, fields["train"]))
            rules.append(Rule(**fields))
        except SettingError as error:
            raise SettingError(f"{source}, rule {number}: {error}") from None
    return rules


def _checked_keys(kind: type, table: object) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise SettingError("`train` must be a table; write { current_ua = 50, phase_us = 100 }")
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for key in table:
        if key not in fields:
            raise SettingError(f"unknown key {key!r}; {suggest(key, fields)}")
    for key, field in fields.items():
        if field.default is dataclasses.MISSING and key not in table:
            raise SettingError(f"`{key}` is missing; add it")
    return dict(table)


def _is_name(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"\w[\w-]{0,39}", name))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
