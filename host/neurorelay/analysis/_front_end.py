"""A front end's figures from its samples, which are (samples, channels) throughout.

None needs the stimulus to be in step with the capture, as it is not on a real bench.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Values = NDArray[np.float64]

HARMONICS = 6
"""The highest that THD counts."""
_CLOCK_ERROR = 0.02  # between the generator and the chip
_RESOLVED_SIGMAS = 4.5
_RESOLVED_HARMONICS = 30.0  # chi-squared with 10 degrees of freedom exceeds it once in 1,000
_LEAST_LOSS = 0.03  # of 1/gain² - 1, from which a corner below the lowest tone is extrapolated
_TINY = 1e-12


class Estimate(NamedTuple):
    """A value a channel, NaN where there is none."""

    values: Values
    bounds: NDArray[np.int8]
    """1 where the truth is only known to lie above the value, -1 below, and otherwise 0."""

    @classmethod
    def of(cls, values: ArrayLike, bounds: ArrayLike = 0) -> "Estimate":
        values = np.array(values, np.float64)
        return cls(values, np.broadcast_to(bounds, values.shape).astype(np.int8))


class Tone(NamedTuple):
    frequency_hz: float
    """By the chip's clock."""
    peak: Values
    harmonic_power: Values
    """The sum of the harmonics' squared peaks."""
    rest_rms: Values
    """Of everything but the tone and a slow drift."""
    error: Values
    """The standard error of a peak."""

    def resolved_peak(self) -> Estimate:
        floor = _RESOLVED_SIGMAS * self.error
        return Estimate.of(np.maximum(self.peak, floor), -1 * (self.peak < floor))

    def thd_db(self) -> Estimate:
        """Less what the noise adds to the harmonics."""
        floor = _RESOLVED_HARMONICS * self.error**2
        hidden = self.harmonic_power < floor
        power = np.where(hidden, floor, self.harmonic_power - 2 * (HARMONICS - 1) * self.error**2)
        return Estimate.of(decibels(np.sqrt(power), self.peak), -1 * hidden)

    def sndr_db(self) -> Values:
        return decibels(self.peak / np.sqrt(2), self.rest_rms)


def decibels(amplitude: ArrayLike, reference: ArrayLike) -> Values:
    return np.asarray(20 * np.log10(np.maximum(amplitude, _TINY) / np.maximum(reference, _TINY)))


def fit_tone(x: NDArray, rate_hz: float, frequency_hz: float, harmonics: bool = False) -> Tone:
    """A least-squares sine, at the frequency found near that one. It needs two cycles or more."""
    x = x - x.mean(axis=0, dtype=np.float64)
    count, highest = len(x), HARMONICS if harmonics else 1
    cycles = _refined_cycles(x, frequency_hz * count / rate_hz)
    basis = _basis(count, cycles, highest)
    weights = np.linalg.solve(basis.T @ basis, basis.T @ x)
    powers = weights[:highest] ** 2 + weights[highest : 2 * highest] ** 2
    noise = x - basis @ weights
    # Noise is not white, so what counts is its density around the tone and the harmonics.
    first, stop = max(1, int(cycles / 2)), int((highest + 0.5) * cycles) + 32
    nearby = np.abs(np.fft.rfft(noise, axis=0)[first:stop]) ** 2
    harmonic_power = powers[1:].sum(axis=0)
    rest_rms = np.sqrt(noise.var(axis=0) + harmonic_power / 2)
    error = np.sqrt(2 * nearby.mean(axis=0)) / count
    return Tone(cycles * rate_hz / count, np.sqrt(powers[0]), harmonic_power, rest_rms, error)


def _basis(count: int, cycles: float, highest: int) -> Values:
    """Cosines, sines, and a parabola for the drift."""
    time = np.arange(count)[:, None] / count - 0.5
    angles = 2 * np.pi * cycles * time * np.arange(1, highest + 1)
    return np.hstack([np.cos(angles), np.sin(angles), np.ones_like(time), time, time**2])


def _refined_cycles(x: Values, cycles: float) -> float:
    """From the channel in which the tone is strongest, if it stands out in any."""
    count = len(x)
    if cycles < 16:
        return cycles
    first, stop = int(cycles * (1 - _CLOCK_ERROR)), int(cycles * (1 + _CLOCK_ERROR)) + 2
    strongest = x[:, np.abs(np.fft.rfft(x, axis=0)[first:stop]).max(axis=0).argmax()]
    fine = np.abs(np.fft.rfft(strongest, 8 * count))
    near = fine[8 * first : 8 * stop]
    if near.max() <= 8 * np.median(fine[4 * first : 16 * stop]):
        return cycles
    found = first + int(near.argmax()) / 8
    for _ in range(3):  # Gauss-Newton, as in the four-parameter fit of IEEE 1241
        basis = _basis(count, found, 1)
        cosine, sine = np.linalg.lstsq(basis, strongest)[0][:2]
        slope = 2 * np.pi * basis[:, 3] * (sine * basis[:, 0] - cosine * basis[:, 1])
        found += np.linalg.lstsq(np.column_stack([basis, slope]), strongest)[0][-1]
    return float(found) if first - 1 < found < stop else cycles


def noise_spectrum(x: NDArray, rate_hz: float) -> tuple[Values, Values]:
    """Frequencies, up to 10 a decade, and the amplitude density at each, a root hertz."""
    window = np.hanning(len(x))[:, None]
    power = np.abs(np.fft.rfft((x - x.mean(axis=0)) * window, axis=0)[2:-1]) ** 2
    hz, density = (
        np.fft.rfftfreq(len(x), 1 / rate_hz)[2:-1],
        2 * power / rate_hz / (window**2).sum(),
    )
    starts = np.unique(np.floor(10 * np.log10(hz)), return_index=True)[1]
    sizes = np.diff(starts, append=len(hz))
    density = np.add.reduceat(density, starts) / sizes[:, None]
    return np.add.reduceat(hz, starts) / sizes, np.sqrt(density.astype(np.float64))


def band_response(hz: ArrayLike, highpass_hz: ArrayLike, lowpass_hz: ArrayLike) -> NDArray:
    """Of a first-order high-pass and a second-order Butterworth low-pass; complex."""
    s = 1j * np.asarray(hz)
    return np.asarray(
        s / (s + highpass_hz) / (1 + np.sqrt(2) * s / lowpass_hz + (s / lowpass_hz) ** 2)
    )


def corners(hz: Values, gains: Values) -> tuple[Values, Estimate, Estimate]:
    """Mid-band gain and both -3 dB points, from (frequencies, channels) gains at rising `hz`."""
    found = np.array([_corners(hz, np.maximum(column, _TINY)) for column in gains.T]).T
    return found[0], Estimate.of(found[1], found[2]), Estimate.of(found[3], found[4])


def _corners(hz: Values, gains: Values) -> tuple[float, ...]:
    top, highpass_hz, lowpass_hz = int(gains.argmax()), 0.0, np.inf
    for turn in range(12):  # where the band is narrow, each corner pulls the top down
        shape = abs(band_response(hz, highpass_hz, lowpass_hz))
        flat = shape > 0.995 * shape.max() if turn else [top]  # the top alone is high by its noise
        middle = float(np.median(gains[flat] / shape[flat]))
        rising = gains / middle / abs(band_response(hz, 0, lowpass_hz))
        falling = gains / middle / abs(band_response(hz, highpass_hz, np.inf))
        low, low_bound = _crossing(hz[top::-1], rising[top::-1])
        if low_bound < 0:
            loss = rising[0] ** -2 - 1
            low, low_bound = hz[0] * np.sqrt(max(loss, _LEAST_LOSS)), -int(loss < _LEAST_LOSS)
        high, high_bound = _crossing(hz[top:], falling[top:], beyond=1)
        highpass_hz, lowpass_hz = 0.0 if low_bound else low, np.inf if high_bound else high
    return middle, low, low_bound, high, high_bound


def _crossing(hz: Values, gains: Values, beyond: int = -1) -> tuple[float, int]:
    """Where the gain first falls by 3 dB; else the last frequency, as a bound."""
    # For a Butterworth filter of any order, this is a straight line in log frequency.
    loss = np.log(np.maximum(gains**-2.0 - 1, 1e-4))
    after = int(np.argmax(loss >= 0))
    if not after:
        return (hz[-1], beyond) if loss[0] < 0 else (hz[0], 0)
    pair = slice(after - 1, after + 1)
    return float(np.exp(np.interp(0, loss[pair], np.log(hz[pair])))), 0


def linear_range(peaks: Values, thd_db: list[Estimate], limit_db: float = -40.0) -> Estimate:
    """The peak at which THD reaches the limit, from its estimate at each of the rising `peaks`."""
    levels_db = np.array([each.values for each in thd_db])
    over = (levels_db > limit_db) & (np.array([each.bounds for each in thd_db]) == 0)
    found = Estimate.of(np.full(over.shape[1], peaks[-1]), 1)
    for channel in np.flatnonzero(over.any(axis=0)):
        after = int(over[:, channel].argmax())
        pair = slice(max(0, after - 1), after + 1)
        ends_db = np.maximum.accumulate(levels_db[pair, channel])
        found.values[channel] = np.exp(np.interp(limit_db, ends_db, np.log(peaks[pair])))
        found.bounds[channel] = 0 if after else -1
    return found


def code_errors(
    codes: NDArray[np.integer], count: int, cycles_a_sample: float
) -> tuple[Values, Values, float]:
    """INL and DNL in LSB, (codes, channels), by the histogram of a sine that clips at both ends.

    The codes run from 0 to `count` - 1, and a channel that misses an end is NaN. INL is from the
    best straight line. Also gives the standard error of one code's DNL, at worst.
    """
    whole = round(int(len(codes) * cycles_a_sample) / cycles_a_sample)
    hits = np.array([np.bincount(column, minlength=count) for column in codes[:whole].T]).T
    edges = -np.cos(np.pi * hits.cumsum(axis=0)[:-1] / hits.sum(axis=0))
    steps = np.arange(count - 1)
    lsb, origin = np.polyfit(steps, edges, 1)
    lsb = np.where((hits[0] > 0) & (hits[-1] > 0) & (lsb > _TINY), lsb, np.nan)
    inl = (edges - origin) / lsb - steps[:, None]
    return inl, np.diff(inl, axis=0), float(np.sqrt(np.pi * count / 2 / whole))


def input_impedance(direct: Tone, series: list[tuple[float, Tone]]) -> Estimate:
    """Its magnitude, from one sine given directly and through each of two resistors.

    Through R the sine shrinks by |1 + RY|, and (|1 + RY|² - 1) / R = 2 Re Y + R |Y|². So two
    resistors give |Y| with no phase, whether the input is a resistor or a capacitor.
    """
    lines, errors = [], []
    for ohm, tone in series:
        peak = np.maximum(tone.peak, _TINY)
        loss = (direct.peak / peak) ** 2
        lines.append((loss - 1) / ohm)
        relative = np.hypot(tone.error / peak, direct.error / np.maximum(direct.peak, _TINY))
        errors.append(2 * loss * relative / ohm)
    span_ohm = series[1][0] - series[0][0]
    squared, floor = (lines[1] - lines[0]) / span_ohm, 3 * np.hypot(*errors) / span_ohm
    ohms = np.maximum(np.maximum(squared, floor), _TINY**3) ** -0.5
    lost = series[1][1].resolved_peak().bounds < 0  # so far below the resistor that nothing is left
    most_ohm = series[1][0] * series[1][1].resolved_peak().values / np.maximum(direct.peak, _TINY)
    return Estimate.of(np.where(lost, most_ohm, ohms), np.where(lost, -1, squared < floor))


def recovery(x: NDArray, period: int, width: int, band: float) -> tuple[Estimate, Values]:
    """Samples from the end of a positive pulse until the output stays within `band` of its rest.

    `x` holds over two periods. Noise widens the band to 6 sigma. Also gives one period of each
    channel, from the pulse's start and less its rest.
    """
    found = Estimate.of(np.full(x.shape[1], np.nan))
    traces = np.full((period, x.shape[1]), np.nan)
    watched = int(0.8 * period)
    for channel, column in enumerate(x.T.astype(np.float64)):
        steps = column[2 : period + 2] - column[:period]
        start = int(steps.argmax()) + 1
        if steps.max() < 4 * band:
            if column.min() > 4 * band:  # it never leaves the rail
                found.values[channel], found.bounds[channel] = watched - width, 1
            continue
        rest = column[start + watched : start + int(0.95 * period)]
        trace = traces[:, channel] = column[start : start + period] - np.median(rest)
        time = np.arange(len(rest))
        sigma = np.std(rest - np.polyval(np.polyfit(time, rest, 1), time))
        outside = np.flatnonzero(np.abs(trace[: int(0.95 * period)]) > max(band, 6 * sigma))
        end = int(outside[-1]) + 1 if len(outside) else 0
        if end > 0.9 * watched or abs(np.median(rest)) > 25 * band:
            end, found.bounds[channel] = int(0.9 * watched), 1
        found.values[channel] = max(0, end - width)
    return found, traces


def playback_fidelity(x: NDArray, expected: Values) -> tuple[Values, Values]:
    """SNR in dB of one pass of a looped signal, and the pass turned to line up with `expected`.

    `expected` has a column a channel too. Delay, gain and offset are fitted, and nothing else.
    """
    count = len(x)
    got, wanted = (np.fft.rfft(each - each.mean(axis=0), axis=0) for each in (x, expected))
    lags = np.fft.irfft(got * wanted.conj(), count, axis=0).argmax(axis=0)
    turn = 2j * np.pi * np.fft.rfftfreq(count)[:, None]
    got = got * np.exp(turn * lags)
    for _ in range(4):  # the fraction of a sample, by Gauss-Newton
        slope, energy = turn * got, np.maximum((np.abs(turn * wanted) ** 2).sum(axis=0), _TINY)
        gain = _inner(got, wanted) / np.maximum(_inner(wanted, wanted), _TINY)
        step = _inner(slope, wanted) / energy / np.maximum(gain, _TINY)
        got = got * np.exp(turn * np.clip(step, -0.5, 0.5))
    fitted = wanted * _inner(got, wanted) / np.maximum(_inner(wanted, wanted), _TINY)
    snr_db = decibels(*(np.sqrt(_inner(each, each)) for each in (fitted, got - fitted)))
    return snr_db, np.fft.irfft(got, count, axis=0)


def _inner(a: NDArray, b: NDArray) -> Values:
    return np.asarray((a * b.conj()).real.sum(axis=0))
