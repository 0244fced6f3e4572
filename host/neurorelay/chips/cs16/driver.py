"""cs16's settings, and how they become register values, a capture and a way of recovery."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from ..._errors import SettingError
from ...analysis.sensing import expecting_offset, learn_matrix
from ..base import Capture, CheckedFrames, Chip, Layout, SpiStep
from ..settings import Channels, Choice, Setting, Whole
from ..specification import Limit, Specification, corner_limits, noise_limit
from ..trained import WAVEFORM, Trained
from . import decoder, link, training
from . import registers as reg
from .recovery import (
    SPARSITIES,
    Linear,
    Sparse,
    default_autocovariance,
    default_dictionary,
    default_matrix,
)

if TYPE_CHECKING:
    from ..model import ChipModel, Conditions

_FREE_OF_THE_MODEL = ("channels", "gain")  # both recoveries scale with their input
_HIGHEST_LOWPASS = 0.4  # of the rate


class Cs16(Chip):
    name = "cs16"
    identity = reg.IDENTITY
    registers = reg.REGISTERS
    counter_bits = link.COUNTER_BITS
    drops_bad_frames = True
    setting_table: ClassVar[dict[str, Setting]] = {
        "channels": Channels(reg.CHANNELS),
        "rate_hz": Choice(reg.RATES_HZ, 20_000),
        "ratio": Choice(reg.RATIOS, 8),
        "matrix": Choice(("simple", "high-resolution"), "high-resolution"),
        "entries": Choice(("loaded", "generated"), "loaded"),
        "seed": Whole(0, 0xFFFF_FFFF, 1),
        "recovery": Choice(("linear", "omp"), "linear"),
        "gain": Choice(reg.GAINS, 1),
        "highpass_hz": Choice(reg.HIGHPASS_HZ, 0.5),
        "lowpass_hz": Choice(reg.LOWPASS_HZ, 7000),
    }

    def __init__(
        self, settings: Mapping[str, object] | None = None, trained: Trained | None = None
    ) -> None:
        super().__init__(settings, trained)
        self._given = dict(settings or {})
        chosen = {*self._given, *([*trained.settings, *trained.defaults] if trained else ())}
        self.settings |= {key: value for key, value in self._implied().items() if key not in chosen}
        self._check_filters()
        high_resolution = self.settings["matrix"] == "high-resolution"
        self._format = link.Format(len(self.channels), self.settings["ratio"], high_resolution)
        self._levels = reg.EIGHTHS if high_resolution else 1
        self._compresses = self.settings["ratio"] > 1
        self._sample_divider = reg.CARRIER_HZ // self.settings["rate_hz"]
        self._link_divider = self._format.link_divider(self._sample_divider) or self._refuse_link()
        self._arrays = self._checked_arrays()

    def changed(self, settings: Mapping[str, object]) -> Self:
        """What was never chosen follows the change."""
        return type(self)(self._given | dict(settings), self.trained)

    @property
    def capture(self) -> Capture:
        capture = self._format.capture(self._sample_divider, self._link_divider)
        assert capture
        return capture

    @property
    def samples_per_frame(self) -> int:
        return self._format.window

    @property
    def uv_per_count(self) -> list[float]:
        return [reg.UV_PER_COUNT / self.settings["gain"]] * len(self.channels)

    @property
    def filtering(self) -> str:
        return "AC coupled, {highpass_hz:g} Hz to {lowpass_hz:g} Hz".format(**self.settings)

    @cached_property
    def matrix(self) -> NDArray[np.int8]:
        """(16, window) integers, eighths in high resolution: measurements = matrix @ counts."""
        window = self._format.window
        if self.settings["entries"] == "generated":
            return reg.generated_matrix(self.settings["seed"], window, self._format.high_resolution)
        if "matrix" in self._arrays:
            return self._arrays["matrix"].astype(np.int8)
        return default_matrix(self.settings, window, self._levels)

    @property
    def specification(self) -> Specification:
        """Table I. Most of it is what one chip measured, so the margins are chosen."""
        band_hz = self.settings["highpass_hz"], self.settings["lowpass_hz"]
        limits = corner_limits(*band_hz) | {
            "noise_uv_rms": noise_limit("2.85, amplifier alone", 2.85, self.uv_per_count[0]),
            "thd_db": Limit("-63 at 1 mV", high=-60),
            "cmrr_db": Limit("> 80", low=80),
            "psrr_db": Limit("> 67", low=67),
            "dnl_lsb": Limit("0.92", high=1.2 * 0.92),
            # The amplifier's noise and distortion cannot be taken out of these two.
            "enob_bits": Limit("9.1, converter alone"),
            "inl_lsb": Limit("0.85, converter alone"),
        }
        return Specification(limits, band_hz)

    def raw_settings(self, bandwidth_hz: float) -> list[dict[str, object]]:
        rate_hz, lowpass_hz = self.settings["rate_hz"], self.settings["lowpass_hz"]
        if narrower := [hz for hz in reg.LOWPASS_HZ if bandwidth_hz <= hz < lowpass_hz]:
            lowpass_hz = min(narrower)
            rate_hz = min(hz for hz in reg.RATES_HZ if lowpass_hz <= _HIGHEST_LOWPASS * hz)
        channels, divider = self.channels, reg.CARRIER_HZ // rate_hz
        most = max(
            count
            for count in range(1, len(channels) + 1)
            if replace(self._format, channels=count, ratio=1).link_divider(divider)
        )
        shared = {"ratio": 1, "rate_hz": rate_hz, "lowpass_hz": lowpass_hz}
        return [
            shared | {"channels": channels[n : n + most]} for n in range(0, len(channels), most)
        ]

    def register_values(self) -> dict[str, int]:
        settings = self.settings
        return {
            "enable": sum(1 << channel for channel in self.channels),
            "front_end": reg.GAINS.index(settings["gain"]) << reg.GAIN_SHIFT
            | reg.HIGHPASS_HZ.index(settings["highpass_hz"]) << reg.HIGHPASS_SHIFT
            | reg.LOWPASS_HZ.index(settings["lowpass_hz"]) << reg.LOWPASS_SHIFT,
            "sample_divider": self._sample_divider,
            "link_divider": self._link_divider,
            "seed": settings["seed"],
            "control": reg.RUN
            | reg.HIGH_RESOLUTION * self._format.high_resolution
            | reg.LOADED * (settings["entries"] == "loaded")
            | reg.RATIOS.index(settings["ratio"]) << reg.RATIO_SHIFT,
        }

    def table_steps(self) -> list[SpiStep]:
        if not self._compresses or self.settings["entries"] == "generated":
            return []
        words = reg.matrix_words(self.matrix)
        return [
            SpiStep("matrix_address", 0),
            *(SpiStep("matrix_data", word) for word in words),
            SpiStep("matrix_check", reg.matrix_check(words), read=True),
        ]

    def settings_from(self, register: str, value: int) -> dict[str, object]:
        if register == "enable":
            return {"channels": reg.enabled({register: value})}
        if register == "front_end":
            return dict(reg.front_end_settings(value))
        if register == "sample_divider":
            return {"rate_hz": reg.CARRIER_HZ / value if value else 0}
        if register == "seed":
            return {"seed": value}
        if register == "control":
            return {
                "ratio": reg.ratio_of(value),
                "matrix": "high-resolution" if value & reg.HIGH_RESOLUTION else "simple",
                "entries": "loaded" if value & reg.LOADED else "generated",
            }
        if register == "link_divider" and value != self._link_divider:
            raise SettingError(
                "link_divider follows rate_hz, ratio and channels; set those instead"
            )
        if register == "matrix_data":
            raise SettingError("recovery must know the matrix; load one with a model instead")
        return {}

    def check_frames(self, frames: NDArray[np.uint8]) -> CheckedFrames:
        return decoder.check(frames, self._format)

    def _words(self) -> list[Layout]:
        form = self._format
        first_bits = range(0, 8 * form.data_bytes, form.value_bits)
        return [
            Layout(tuple(link.COUNTER_BITS + at for at in first_bits), 1, form.value_bits, True)
        ]

    def decode(self, frames: NDArray[np.uint8]) -> NDArray[np.int16]:
        shape = len(frames) * self._format.window, self._format.channels
        if self._compresses:
            return np.zeros(shape, np.int16)
        samples = decoder.values(frames, self._format).transpose(0, 2, 1)
        return samples.astype(np.int16, order="C").reshape(shape)

    def measurements(self, frames: NDArray[np.uint8]) -> NDArray[np.int32]:
        if not self._compresses:
            return super().measurements(frames)
        return decoder.values(frames, self._format)

    @property
    def recovered(self) -> list[bool]:
        return [self._compresses] * len(self.channels)

    @property
    def recovery(self) -> str:
        if not self._compresses:
            return ""
        origin = "learned" if self._arrays else "default"
        if self.settings["recovery"] == "omp":
            return f"orthogonal matching pursuit in a {origin} dictionary"
        return f"linear estimate from three windows and a {origin} spectrum"

    @property
    def context_frames(self) -> int:
        return int(self._compresses and self.settings["recovery"] == "linear")

    def recover_uv(
        self, frames: NDArray[np.uint8], present: NDArray[np.bool_], out: NDArray[np.float32]
    ) -> None:
        counts = self._recover(self.measurements(frames), present)
        np.multiply(counts.reshape(len(counts), -1).T, self.uv_per_count[0], out=out)

    def train(
        self, stretches: Sequence[NDArray[np.int16]], sources: Sequence[int | None]
    ) -> Trained:
        if not self._compresses:
            raise SettingError("ratio=1 sends samples as they are; train for ratio 2, 4, 8 or 16")
        window, matrix = self._format.window, self.matrix
        playing = {ch: s for ch, s in zip(self.channels, sources, strict=True) if s is not None}
        autocovariances = training.autocovariances(stretches, playing, window)
        arrays: dict[str, NDArray] = {}
        if self.settings["entries"] == "loaded":
            shared = autocovariances.mean(axis=0)
            matrix = arrays["matrix"] = learn_matrix(shared, reg.MEASUREMENTS, window, self._levels)
        if self.settings["recovery"] == "omp":
            arrays |= training.dictionary(stretches, sorted(set(playing.values())), matrix)
        else:
            arrays["autocovariances"] = np.array([expecting_offset(a) for a in autocovariances])
        fixed = {key: v for key, v in self.settings.items() if key not in _FREE_OF_THE_MODEL}
        return Trained(self.name, WAVEFORM, fixed, arrays)

    @classmethod
    def emulator(cls, conditions: "Conditions") -> "ChipModel":
        from .emulator import Cs16Model

        return Cs16Model(conditions)

    @cached_property
    def _recover(self) -> Linear | Sparse:
        arrays, window = self._arrays, self._format.window
        if self.settings["recovery"] == "omp":
            if arrays:
                return Sparse(self.matrix, arrays["dictionary"], int(arrays["sparsity"][0]))
            return Sparse(self.matrix, *default_dictionary(self.settings, window))
        if arrays:
            return Linear(self.matrix, arrays["autocovariances"][self.channels])
        assumed = default_autocovariance(self.settings, window)
        return Linear(self.matrix, np.tile(assumed, (len(self.channels), 1)))

    def _checked_arrays(self) -> dict[str, NDArray]:
        model, window = self.waveform_model, self._format.window
        if not model:
            return {}
        wanted: dict[str, tuple[tuple[int | None, ...], tuple[int, int] | None]] = {}
        if self.settings["entries"] == "loaded":
            wanted["matrix"] = (reg.MEASUREMENTS, window), (-self._levels, self._levels)
        if self.settings["recovery"] == "omp":
            wanted["dictionary"] = (None, window), None
            wanted["sparsity"] = (1,), (SPARSITIES[0], SPARSITIES[-1])
        else:
            wanted["autocovariances"] = (reg.CHANNELS, 3 * window), None
        return {name: model.array(name, *form) for name, form in wanted.items()}

    def _implied(self) -> dict[str, object]:
        """The defaults that follow other settings."""
        implied: dict[str, object] = {"lowpass_hz": self._highest_lowpass_hz()}
        if self.settings["recovery"] == "omp":  # the paper's Bernoulli matrix
            implied |= {"matrix": "simple", "entries": "generated"}
        return implied

    def _highest_lowpass_hz(self) -> int:
        return max(hz for hz in reg.LOWPASS_HZ if hz <= _HIGHEST_LOWPASS * self.settings["rate_hz"])

    def _check_filters(self) -> None:
        highpass_hz, lowpass_hz = self.settings["highpass_hz"], self.settings["lowpass_hz"]
        if lowpass_hz > (highest_hz := self._highest_lowpass_hz()):
            raise SettingError(
                f"{self.name} cannot take lowpass_hz={lowpass_hz} at rate_hz="
                f"{self.settings['rate_hz']}, where it would alias; use {highest_hz} or less"
            )
        if highpass_hz >= lowpass_hz:
            raise SettingError(
                f"{self.name} cannot take highpass_hz={highpass_hz} with lowpass_hz={lowpass_hz}, "
                "which leaves no band; lower the first or raise the second"
            )

    def _refuse_link(self) -> int:
        form, rate_hz = self._format, self.settings["rate_hz"]

        def fits(rate_hz: int = rate_hz, **changes: int) -> bool:
            other = replace(form, **changes)  # type: ignore[arg-type]
            return other.link_divider(reg.CARRIER_HZ // rate_hz) is not None

        most = max(count for count in range(1, form.channels) if fits(channels=count))
        ratio = min(ratio for ratio in reg.RATIOS if fits(ratio=ratio))
        raise SettingError(
            f"{self.name} needs {form.least_bits * rate_hz / form.window / 1000:,.0f} kb/s for "
            f"{form.channels} channels at ratio={form.ratio} and rate_hz={rate_hz}, and its link "
            f"carries {link.TOP_BIT_RATE_HZ / 1000:g}; use at most {most} channels, like "
            f"channels=0-{most - 1}, or ratio={ratio}, or rate_hz={max(filter(fits, reg.RATES_HZ))}"
        )
