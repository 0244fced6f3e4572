"""Finds each channel's corners and gain from the chip's own tones, a column at a time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._errors import BoardError
from .._calibration import Calibration, Goal, Measure
from ..base import Chip
from . import registers as reg
from .options import each

_KEYS = ("highpass_hz", "lowpass_hz", "gain_db", "gain_trim")
_MID_BAND_HZ = 997  # far from both corners at their widest, and no divisor of the rate
_HIGHPASS_TONES_HZ = (10, 400)
_LOWPASS_TONES_HZ = (4000, 12_000)
_TONE_CYCLES = 4
_TONE_S = 0.05
_CLOSE_CALL = 0.015  # between two steps' distances from the wanted corner, as a log of ratios
_CLOSE_CALL_TONE_S = 0.5
_TOLERANCE = 1.1
_HEADROOM = 1.25  # over the largest swing that was heard
_TRIMS = (0.5, 2.0)

Floats = NDArray[np.float64]


def calibrate(chip: Chip, measure: Measure, goal: Goal) -> Calibration:
    settings = {key: np.array(each(chip.settings[key])) for key in _KEYS}
    corners_hz = np.full((2, reg.CHANNELS), np.nan)
    reaches, clips = np.ones(reg.CHANNELS, np.bool_), np.zeros(reg.CHANNELS, np.bool_)
    settings["gain_trim"] = settings["gain_trim"].astype(np.float64)
    for number in sorted({channel % reg.COLUMNS for channel in chip.channels}):
        own = [channel for channel in chip.channels if channel % reg.COLUMNS == number]
        column = _Column(measure, own)
        searches = (
            ("highpass_hz", reg.HIGHPASS_HZ, column.highpass_hz),
            ("lowpass_hz", reg.LOWPASS_HZ, column.lowpass_hz),
        )
        for side, (key, table, find) in enumerate(searches):
            wanted_hz = goal.band_hz[side]
            steps, found_hz = _nearest_steps(partial(find, wanted_hz), table, wanted_hz, len(own))
            settings[key][own], corners_hz[side, own] = np.take(table, steps), found_hz
            reaches[own] &= column.alive & _reaches(steps, found_hz, len(table), wanted_hz)
        band = {key: settings[key][own] for key in _KEYS[:2]}
        peak_uv = goal.peak_uv or _HEADROOM * column.peak_uv(goal.listen_s, **band)
        settings["gain_db"][own], clips[own] = _greatest_gain_db(peak_uv * column.gain)
        settings["gain_trim"][own] = column.gain.round(3)
    return Calibration(
        chip=chip.name,
        band_hz=goal.band_hz,
        settings={key: values.tolist() for key, values in settings.items()},
        channel_ids=chip.channels,
        highpass_hz=corners_hz[0, chip.channels].tolist(),
        lowpass_hz=corners_hz[1, chip.channels].tolist(),
        out_of_band=np.flatnonzero(~reaches).tolist(),
        clipping=np.flatnonzero(clips).tolist(),
    )


class _Column:
    """Measures at the widest band and the greatest gain, but for what is being tried."""

    def __init__(self, measure: Measure, channels: list[int]) -> None:
        self._measure = measure
        self._channels = channels
        gain = self._response(_MID_BAND_HZ, 4 * _TONE_S)
        self.alive = (_TRIMS[0] <= gain) & (gain <= _TRIMS[1])
        self.gain = np.where(self.alive, gain, 1.0)
        """In the middle of the band, against the nominal one."""

    def highpass_hz(self, near_hz: float, nominal_hz: Floats, seconds: float) -> Floats:
        tone_hz = round(np.clip(near_hz, *_HIGHPASS_TONES_HZ))
        return tone_hz * self._loss(tone_hz, seconds, highpass_hz=nominal_hz) ** (1 / 2)

    def lowpass_hz(self, near_hz: float, nominal_hz: Floats, seconds: float) -> Floats:
        tone_hz = round(np.clip(near_hz, *_LOWPASS_TONES_HZ))
        return tone_hz / self._loss(tone_hz, seconds, lowpass_hz=nominal_hz) ** (1 / 4)

    def peak_uv(self, seconds: float, **band: Floats) -> Floats:
        uv = self._samples_uv(seconds, 0, gain_db=np.zeros(len(self._channels)), **band)
        return np.asarray(np.nanmax(np.abs(uv), axis=0) / self.gain)

    def _loss(self, tone_hz: int, seconds: float, **tried: Floats) -> Floats:
        """A filter of order n passes 1 / (1 + loss) of the power, where loss = ratio ** 2n."""
        passed = np.clip(self._response(tone_hz, seconds, **tried) / self.gain, 1e-3, 0.9999)
        return np.asarray(1 / passed**2 - 1)

    def _response(self, tone_hz: int, seconds: float, **tried: Floats) -> Floats:
        """By least squares, leaving out the first third, in which the high-pass settles."""
        uv = self._samples_uv(max(seconds, _TONE_CYCLES / tone_hz), tone_hz, **tried)
        used = np.flatnonzero(~np.isnan(uv[:, 0]))
        used = used[used >= len(uv) // 3]
        angles = 2 * np.pi * tone_hz / reg.SAMPLE_RATE_HZ * used
        basis = np.stack([np.sin(angles), np.cos(angles), np.ones_like(angles)], axis=1)
        sine, cosine, _ = np.linalg.lstsq(basis, uv[used].astype(np.float64))[0]
        return np.asarray(np.hypot(sine, cosine) / reg.TONE_UV)

    def _samples_uv(self, seconds: float, tone_hz: int, **tried: Floats) -> NDArray[np.float32]:
        widest = (reg.HIGHPASS_HZ[0], reg.LOWPASS_HZ[-1], reg.GAIN_DB[-1], 1)
        settings = {key: each(value) for key, value in zip(_KEYS, widest, strict=True)}
        for key, values in tried.items():
            for channel, value in zip(self._channels, values.tolist(), strict=True):
                settings[key][channel] = value
        column = self._channels[0] % reg.COLUMNS
        stream = {"mode": "tracking", "rate_hz": reg.SAMPLE_RATE_HZ, "channels": self._channels}
        uv = self._measure(settings | stream | {"tone_hz": tone_hz, "tone_column": column}, seconds)
        if np.isnan(uv[:, 0]).mean() > 1 / 3:
            raise BoardError(
                f"too much of column {column}'s stream was lost to calibrate it; "
                "check the clock, data and sync wires, and try again"
            )
        return uv


def _nearest_steps(
    corner_hz: Callable[[Floats, float], Floats],
    table: Sequence[int],
    wanted_hz: float,
    channels: int,
) -> tuple[NDArray[np.intp], Floats]:
    """Each channel's step with the corner nearest in ratio, and that corner.

    The last measurement foretells the steps not yet tried, until those on both sides of the
    wanted corner have been measured. That takes two or three tones, and two long ones more where
    noise could decide between them.
    """
    nominal_hz, rows = np.array(table, np.float64), np.arange(channels)
    measured_hz = np.full((channels, len(table)), np.nan)
    steps = np.full(channels, np.abs(np.log(nominal_hz / wanted_hz)).argmin())
    while np.isnan(measured_hz[rows, steps]).any():
        found_hz = corner_hz(nominal_hz[steps], _TONE_S)
        measured_hz[rows, steps] = found_hz
        foretold_hz = (found_hz / nominal_hz[steps])[:, None] * nominal_hz
        below = (np.where(np.isnan(measured_hz), foretold_hz, measured_hz) < wanted_hz).sum(axis=1)
        lower, upper = np.maximum(below - 1, 0), np.minimum(below, len(table) - 1)
        steps = np.where(np.isnan(measured_hz[rows, lower]), lower, upper)
    distances = np.abs(np.log(measured_hz / wanted_hz))
    margins = np.abs(distances[rows, lower] - distances[rows, upper])
    if (margins[lower != upper] < _CLOSE_CALL).any():
        for steps in (lower, upper):
            measured_hz[rows, steps] = corner_hz(nominal_hz[steps], _CLOSE_CALL_TONE_S)
    best = np.nanargmin(np.abs(np.log(measured_hz / wanted_hz)), axis=1)
    return best, measured_hz[rows, best]


def _reaches(
    steps: NDArray[np.intp], found_hz: Floats, count: int, wanted_hz: float
) -> NDArray[np.bool_]:
    """Not where even the last step that way falls short."""
    too_high = (steps == 0) & (found_hz > wanted_hz * _TOLERANCE)
    too_low = (steps == count - 1) & (found_hz < wanted_hz / _TOLERANCE)
    return np.asarray(~(too_high | too_low))


def _greatest_gain_db(swing_uv: Floats) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The gain for each nominal swing, and whether even the least gain clips it."""
    ranges_uv = np.array([127 * reg.uv_per_count(gain_db) for gain_db in reg.GAIN_DB])
    fitting = (swing_uv[:, None] <= ranges_uv).sum(axis=1)
    return np.take(reg.GAIN_DB, np.maximum(fitting - 1, 0)), fitting == 0
