"""Each measurement: what it applies, and the figures and curves that come of it."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...analysis import _front_end as analysis
from ...analysis._front_end import Estimate, Tone, Values, decibels
from ...signals import Signal, playback, synthetic
from ..sources import Stimulus, StimulusError
from ._bench import Bench

_LEVELS = (0.5, 0.7, 0.89, 0.97, 1.04, 1.15)  # of full scale
_AROUND_LOWPASS = (0.35, 0.5, 0.7, 0.85, 1.0, 1.08, 1.22)
_MEDIUM_BAND_HZ = 1500.0
_HISTOGRAM_SAMPLES = 60_000
_MOST_CODES = 1024
_DNL_SIGMAS = 5.5  # of the largest among some ten thousand codes
_COMMON_UV, _RIPPLE_UV = 50e3, 25e3
_SERIES_OHM = 10e6
_RECOVERED = 0.02  # of full scale, and so 1% of the range
_SYNTHETIC_S, _LONGEST_PLAYBACK_S = 1.0, 10.0


class Measurer:
    """The methods named in `MEASUREMENTS` fill the three tables. Each may raise StimulusError."""

    def __init__(self, bench: Bench, signal: Signal | None) -> None:
        self._bench, self._signal = bench, signal
        self.figures: dict[str, Estimate] = {}
        self.conditions: dict[str, str] = {}
        self.curves: dict[str, NDArray] = {}
        self._sine = Stimulus("sine", bench.tone_uv, bench.tone_hz)
        self._tone: Tone | None = None
        self._band_hz = np.tile([[bench.highpass_hz], [bench.lowpass_hz]], len(bench.channels))

    def gain(self) -> None:
        bench = self._bench
        tone = self._tone = bench.tone(
            self._sine, max(8192, int(bench.rate_hz / 2)), harmonics=True
        )
        droop = abs(analysis.band_response(bench.tone_hz, bench.highpass_hz, bench.lowpass_hz))
        self._keep("gain", Estimate.of(tone.peak / bench.tone_uv / droop), _sine_text(self._sine))
        text = f"{_sine_text(self._sine)}, harmonics 2 to {analysis.HARMONICS}"
        self._keep("thd_db", tone.thd_db(), text)

    def corners(self) -> None:
        bench, tones_hz = self._bench, self._sweep_hz()
        peak_uv, peaks_uv = bench.tone_uv / 2, []
        for hz in tones_hz:
            sine = Stimulus("sine", peak_uv, hz)
            peaks_uv.append(bench.tone(sine, 1024, self._bandwidth_for(hz)).peak)
        gains = np.array(peaks_uv) / peak_uv
        middle, highpass, lowpass = analysis.corners(tones_hz, gains)
        text = f"-3 dB, among {len(tones_hz)} sines of {2 * peak_uv / 1e3:.3g} mV"
        self._keep("highpass_hz", highpass, text)
        self._keep("lowpass_hz", lowpass, text)
        self._keep("gain", Estimate.of(middle), "mid-band, against the recording's scale")
        self._band_hz = np.array([highpass.values, np.where(lowpass.bounds, 1e12, lowpass.values)])
        self._band_hz[0, highpass.bounds != 0] = 1e-12
        self.curves |= {"response_hz": tones_hz, "response": gains}

    def noise(self) -> None:
        bench = self._bench
        duration_s = bench.length * max(8192 / bench.rate_hz, min(2.0, 4 / bench.highpass_hz))
        got = bench.capture(Stimulus(), duration_s)
        rms_uv = got.uv.std(axis=0, dtype=np.float64)
        hz, density = analysis.noise_spectrum(got.uv, got.rate_hz)
        gain = np.maximum(self.figures["gain"].values, 1e-9) if "gain" in self.figures else 1
        scale = "measured" if "gain" in self.figures else "nominal"
        text = f"inputs grounded for {duration_s:.2g} s, whole band, over the {scale} gain"
        self._keep("noise_uv_rms", Estimate.of(rms_uv / gain), text)
        self.curves |= {"noise_hz": hz, "noise": density / gain, "recorded_noise_uv": rms_uv}

    def range(self) -> None:
        bench = self._bench
        levels_uv = (share * bench.full_scale_uv for share in _LEVELS)
        peaks_uv = [bench.tone_uv / 2, bench.tone_uv]
        peaks_uv += [uv for uv in levels_uv if uv > 1.1 * bench.tone_uv]
        samples = max(1024, int(bench.rate_hz / 10))
        sines = (replace(self._sine, peak_uv=uv) for uv in peaks_uv)
        tones = [bench.tone(sine, samples, harmonics=True) for sine in sines]
        mv_pp, thd_db = np.array(peaks_uv) / 500, [tone.thd_db() for tone in tones]
        sndr_db, at = np.array([tone.sndr_db() for tone in tones]), f"at {bench.tone_hz:.4g} Hz"
        self._keep("linear_range_mv_pp", analysis.linear_range(mv_pp, thd_db), f"1% THD {at}")
        best_db = sndr_db.max(axis=0)
        self._keep("sndr_db", Estimate.of(best_db), f"the best of {len(tones)} amplitudes {at}")
        self._keep("enob_bits", Estimate.of((best_db - 1.76) / 6.02), "from that SNDR")
        self.curves |= {"level_mv_pp": mv_pp, "sndr_db": sndr_db}
        self.curves["thd_db"] = np.array([each.values for each in thd_db])

    def linearity(self) -> None:
        bench = self._bench
        if bench.specification.full_scale_uv:
            raise StimulusError("the amplifier clips before the converter's ends are reached")
        least, greatest = bench.chip.count_range
        if (codes := greatest - least + 1) > _MOST_CODES * bench.length:
            raise StimulusError(f"a histogram of {codes:,} codes would take too long")
        sine = replace(self._sine, peak_uv=-1.12 * least * bench.uv_per_count.max())
        duration_s = bench.length * _HISTOGRAM_SAMPLES / bench.rate_hz
        got = bench.capture(sine, duration_s, bench.settling_s(sine, bench.uv_per_count.min() / 5))
        hz = analysis.fit_tone(got.uv[:16384], got.rate_hz, sine.frequency_hz).frequency_hz
        counts = np.rint(got.uv / bench.uv_per_count.astype(np.float32)).astype(np.int32)
        codes_seen = np.clip(counts, least, greatest) - least
        inl, dnl, sigma = analysis.code_errors(codes_seen, codes, hz / got.rate_hz)
        text, worst_dnl = f"histogram of {len(counts):,} samples", np.abs(dnl).max(axis=0)
        self._keep("inl_lsb", Estimate.of(np.abs(inl).max(axis=0)), f"{text}, from the best line")
        hidden = worst_dnl < _DNL_SIGMAS * sigma
        self._keep("dnl_lsb", Estimate.of(worst_dnl, -1 * hidden), f"{text}, ±{sigma:.2f} a code")
        self.curves |= {"inl": inl, "dnl": dnl}

    def crosstalk(self) -> None:
        bench = self._bench
        hz = min(bench.tone_hz, max(_MEDIUM_BAND_HZ / 8.2, 2 * bench.highpass_hz))
        sine, band_hz = Stimulus("sine", 0.8 * bench.full_scale_uv, hz), self._bandwidth_for(hz)
        alone = [
            bench.tone(replace(sine, channels=(channel,)), 512, band_hz).resolved_peak()
            for channel in bench.channels
        ]
        together_uv = np.maximum(bench.tone(sine, 512, band_hz).peak, 1e-9)
        shares = self.curves["coupling"] = np.array([each.values for each in alone]) / together_uv
        if len(shares) == 1:
            raise StimulusError("it takes two channels")
        others, columns = shares * (1 - np.eye(len(shares))), np.arange(len(shares))
        worst = others.argmax(axis=0)
        bounds = np.array([each.bounds for each in alone])[worst, columns]
        text = f"from the worst other input, {_sine_text(sine)}"
        self._keep("crosstalk_db", Estimate.of(decibels(others[worst, columns], 1), bounds), text)

    def cmrr(self) -> None:
        self._rejection("cmrr_db", "common", _COMMON_UV)

    def psrr(self) -> None:
        self._rejection("psrr_db", "supply", _RIPPLE_UV)

    def impedance(self) -> None:
        bench = self._bench
        hz = bench.specification.impedance_at_hz or bench.tone_hz
        limit = bench.specification.limits.get("input_impedance_mohm")
        ohm = limit.low * 1e6 if limit and limit.low > 0 else _SERIES_OHM
        sine, band_hz = replace(self._sine, frequency_hz=hz), self._bandwidth_for(hz)
        series = [
            (each, bench.tone(replace(sine, series_ohm=each), 4096, band_hz))
            for each in (ohm, 3 * ohm)
        ]
        found = analysis.input_impedance(bench.tone(sine, 4096, band_hz), series)
        text = f"at {hz:.4g} Hz, through {ohm / 1e6:g} and {3 * ohm / 1e6:g} MΩ"
        self._keep("input_impedance_mohm", found._replace(values=found.values / 1e6), text)

    def recovery(self) -> None:
        bench = self._bench
        band_hz = max(_MEDIUM_BAND_HZ, 8 * bench.highpass_hz)
        rate_hz = bench.rate_for(band_hz)
        period = round(bench.length * max(1.0, 6 * bench.time_constant_s) * rate_hz)
        width = max(4, round(2e-3 * rate_hz))
        pulse = Stimulus("pulse", 4 * bench.full_scale_uv, rate_hz / period, width / rate_hz)
        got = bench.capture(pulse, (2 * period + 4) / rate_hz, bandwidth_hz=band_hz)
        band_uv = _RECOVERED * bench.full_scale_uv
        found, traces = analysis.recovery(got.uv, period, width, band_uv)
        text = (
            f"to within {band_uv:.0f} µV, after {pulse.peak_uv / 1e3:.3g} mV "
            f"for {pulse.width_s * 1e3:.2g} ms"
        )
        self._keep("recovery_ms", found._replace(values=found.values / rate_hz * 1e3), text)
        self.curves |= {"recovery_ms": np.arange(period) / rate_hz * 1e3, "recovery": traces}

    def playback(self) -> None:
        bench, loop_uv = self._bench, self._loop_uv()
        duration_s = len(loop_uv) / bench.rate_hz
        with tempfile.TemporaryDirectory(prefix="neurorelay-") as folder:
            path = Path(folder, "playback.csv")
            np.savetxt(path, loop_uv, fmt="%.3f")
            stimulus = Stimulus("file", file=str(path), file_rate_hz=bench.rate_hz, file_scale_uv=1)
            got = bench.capture(stimulus, duration_s, 4 * bench.time_constant_s)
        hz = np.fft.rfftfreq(len(loop_uv), 1 / bench.rate_hz)[:, None]
        passed = np.fft.rfft(loop_uv)[:, None] * analysis.band_response(hz, *self._band_hz)
        expected_uv = np.fft.irfft(passed, len(loop_uv), axis=0)
        snr_db, aligned_uv = analysis.playback_fidelity(got.uv, expected_uv)
        origin = "the file" if self._signal else "a synthetic signal"
        text = f"{duration_s:.3g} s of {origin}, {loop_uv.std():.0f} µV rms, within the band"
        self._keep("playback_snr_db", Estimate.of(snr_db), text)
        self.curves |= {"played": expected_uv, "playback": aligned_uv}
        self.curves["playback_s"] = np.arange(len(loop_uv)) / bench.rate_hz

    def _keep(self, figure: str, estimate: Estimate, conditions: str) -> None:
        self.figures[figure], self.conditions[figure] = estimate, conditions

    def _rejection(self, figure: str, into: Literal["common", "supply"], peak_uv: float) -> None:
        bench, sine = self._bench, replace(self._sine, peak_uv=peak_uv, into=into)
        tone = bench.tone(sine, 4096 if bench.rate_hz > 4096 else 2048)
        leak, gain = tone.resolved_peak(), self._tone.peak / bench.tone_uv if self._tone else 1
        bounds = np.where(tone.peak > 0.95 * bench.full_scale_uv, -1, -leak.bounds)
        found = Estimate.of(decibels(peak_uv * gain, leak.values), bounds)
        self._keep(figure, found, _sine_text(sine))

    def _bandwidth_for(self, hz: float) -> float:
        """One of a few, so wide that its low-pass takes nothing from this frequency."""
        bands_hz = sorted([256 * self._bench.highpass_hz, _MEDIUM_BAND_HZ, math.inf])
        return next(band_hz for band_hz in bands_hz if 8 * hz <= band_hz)

    def _sweep_hz(self) -> Values:
        bench = self._bench
        upper_hz = [share * bench.lowpass_hz for share in _AROUND_LOWPASS]
        lower_hz = [0.5 * bench.highpass_hz]
        while (following_hz := (3 if len(lower_hz) < 3 else 2.5) * lower_hz[-1]) < 0.8 * upper_hz[
            0
        ]:
            lower_hz.append(following_hz)
        tones_hz = {float(f"{hz:.3g}") for hz in lower_hz + upper_hz if hz < 0.49 * bench.rate_hz}
        return np.array(sorted(tones_hz))

    def _loop_uv(self) -> Values:
        """One channel at the chip's rate, within its band and range, whose end meets its start."""
        bench, signal = self._bench, self._signal
        if signal:
            source = playback(signal, bench.rate_hz, 1)
            duration_s = len(signal.samples_uv) / signal.rate_hz
            duration_s = min(duration_s, bench.length * _LONGEST_PLAYBACK_S)
        else:
            source, duration_s = synthetic(bench.rate_hz, 1, 0), bench.length * _SYNTHETIC_S
        uv = source.read(0, max(256, int(duration_s * bench.rate_hz)))[:, 0].astype(np.float64)
        spectrum = np.fft.rfft(uv - np.linspace(uv[0], uv[-1], len(uv)))
        hz = np.fft.rfftfreq(len(uv), 1 / bench.rate_hz)
        uv = np.fft.irfft(spectrum * ((hz > 0) & (hz < bench.lowpass_hz / 2)), len(uv))
        if uv.std() < bench.uv_per_count.min() / 10:
            raise StimulusError("the signal's first channel is flat; check --signal-scale")
        return np.asarray(uv * min(1, 0.7 * bench.full_scale_uv / np.abs(uv).max()))


def _sine_text(sine: Stimulus) -> str:
    return f"{sine.peak_uv / 500:.3g} mV at {sine.frequency_hz:.4g} Hz"


MEASUREMENTS: dict[str, Callable[[Measurer], None]] = {
    "gain": Measurer.gain,
    "corners": Measurer.corners,
    "noise": Measurer.noise,
    "range": Measurer.range,
    "linearity": Measurer.linearity,
    "crosstalk": Measurer.crosstalk,
    "cmrr": Measurer.cmrr,
    "psrr": Measurer.psrr,
    "impedance": Measurer.impedance,
    "recovery": Measurer.recovery,
    "playback": Measurer.playback,
}
"""In order: the later ones use the gain and the corners, where those were measured."""
