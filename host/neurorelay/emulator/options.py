"""What the user can ask of the emulator, checked before anything starts."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .._errors import SettingError
from ..chips import chip_type
from .faults import parse_fault


@dataclass(frozen=True)
class Options:
    chip: str
    signal: str | None = None
    signal_rate_hz: float | None = None
    signal_scale_uv: float | None = None
    ideal: bool = False
    speed: str = "1"
    faults: tuple[str, ...] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        chip_type(self.chip)
        _ = self.speed_factor
        for spec in self.faults:
            parse_fault(spec)
        if self.seed < 0:
            raise SettingError(f"the seed cannot be {self.seed}; use 0 or more")
        if self.signal is None and (self.signal_rate_hz, self.signal_scale_uv) != (None, None):
            raise SettingError(
                "--signal-rate and --signal-scale describe a file; add --signal FILE"
            )

    @property
    def speed_factor(self) -> float:
        """Emulated seconds a real second; infinite for `max`."""
        named = {"max": math.inf, "realtime": 1.0, "real": 1.0}
        text = self.speed.strip().lower()
        try:
            factor = named.get(text) or float(text.removesuffix("x"))
        except ValueError:
            factor = math.nan
        if not factor > 0:
            raise SettingError(f"'{self.speed}' is no speed; use max, or a factor such as 1 or 5")
        return factor

    def summary(self) -> dict[str, Any]:
        """What a recording keeps of how it was made. A file's name tells enough of its path."""
        summary = asdict(self) | {"signal": Path(self.signal).name if self.signal else "synthetic"}
        return summary | {"faults": list(self.faults)}
