"""From a piece of a recording to rows.

Windows lie on a grid from sample 0, and each is analysed alone. So the tables are the same however
the recording is cut into pieces, and memory goes with a window's length.
"""

import math
import os

import numpy as np
from numpy.typing import NDArray

from .._detectors.afterwards import pieces as walsh_sums
from .._detectors.model import seizure_detector
from ..analysis import band_power, detect_spikes
from ..analysis._bands import amplitude_kernel, complex_signal, phase_kernel, stretches
from ..analysis._coupling import locking, mean_vector_length, modulation_index
from ..analysis.walsh import WINDOW_SAMPLES
from ..recording import Recording
from .plan import (
    COUPLING,
    SEIZURES,
    SPIKES,
    Options,
    Piece,
    Plan,
    least_coupling_samples,
    make_plan,
)
from .rows import Findings, Row, moments, number, source, span

_MARGIN_S = 0.02  # for the spike filter to settle
_SPIKE_REACH_S = 0.003
_COUPLING_RATE_HZ = 1000  # faster recordings are first brought down to about this


def analyze_piece(
    recording: Recording | str | os.PathLike[str], piece: Piece, options: Options
) -> Findings:
    """It reads the recording and the model's file, and changes nothing."""
    recording = recording if isinstance(recording, Recording) else Recording(recording)
    plan = make_plan(recording, options)
    step = plan.window_samples
    first, last = (min(-(-edge // step) * step, recording.samples) for edge in piece)
    found = Findings(piece, {table: [] for table in plan.tables})
    for start in range(first, last, step):
        stop = min(start + step, last)
        if recording.has_spikes and SPIKES in plan.tables:
            _add_chips_spikes(recording, start, stop, found)
        if plan.spike_columns or plan.coupling_columns:
            _add_window(recording, plan, start, stop, found)
    if plan.detecting and first < last:
        found.rows[SEIZURES] = _seizures(recording, plan, first, last)
    return found


def _add_window(recording: Recording, plan: Plan, start: int, stop: int, found: Findings) -> None:
    # A short last window takes its noise level from a whole window's length.
    margin = round(_MARGIN_S * recording.rate_hz)
    first = max(0, stop - plan.window_samples - margin)
    uv = recording.read(first, stop + margin)
    if plan.spike_columns:
        found.rows[SPIKES] += _spikes(recording, plan, uv, first, range(start, stop))
    if plan.amplitude_band:
        uv = uv[start - first : stop - first, plan.coupling_columns]
        least = least_coupling_samples(
            recording.rate_hz, plan.options.phase_band, plan.amplitude_band
        )
        for part in stretches(np.isfinite(uv.sum(axis=1))):
            if part.stop - part.start >= least:
                when = span(recording, start + part.start, start + part.stop)
                _add_coupling(recording, plan, uv[part], when, found)
            else:
                phrase = "samples, in stretches too short for these bands"
                found.left_out[f"{COUPLING}: {phrase}"] += part.stop - part.start


def _spikes(recording: Recording, plan: Plan, uv: NDArray, first: int, own: range) -> list[Row]:
    """`uv` begins at sample `first`. A spike that a gap or an end cuts into is left out."""
    reach = round(_SPIKE_REACH_S * recording.rate_hz)
    spikes = []
    for column in plan.spike_columns:
        trace = uv[:, column]
        if not np.fmax.reduce(trace) > np.fmin.reduce(trace):
            continue
        peaks = detect_spikes(trace, recording.rate_hz, threshold=plan.options.spike_threshold)
        peaks = peaks[(peaks >= own.start - first) & (peaks < own.stop - first)]
        around = np.pad(trace, reach, constant_values=np.nan)[
            peaks[:, None] + np.arange(2 * reach + 1)
        ]
        heights_uv = trace[peaks] - np.median(around, axis=1)
        channel, kind = recording.channel_ids[column], source(recording, column)
        spikes += [
            (first + peak, channel, number(height_uv), kind)
            for peak, height_uv in zip(peaks.tolist(), heights_uv.tolist(), strict=True)
            if not math.isnan(height_uv)
        ]
    spikes.sort()
    times = moments(recording, [spike[0] for spike in spikes])
    return [when + spike[1:] for when, spike in zip(times, spikes, strict=True)]


def _add_chips_spikes(recording: Recording, start: int, stop: int, found: Findings) -> None:
    spikes = recording.spikes(start, stop)
    samples = np.clip(spikes.samples, start, stop - 1)
    times = moments(recording, samples, spikes.times_s - samples / recording.rate_hz)
    for when, channel, uv in zip(
        times, spikes.channel_ids.tolist(), spikes.corners_uv, strict=True
    ):
        found.rows[SPIKES].append((*when, channel, number(max(uv, key=abs)), "chip"))
    if spikes.overflowed:
        found.left_out[f"{SPIKES}: that the chip had no room to send"] += spikes.overflowed


def _add_coupling(
    recording: Recording, plan: Plan, uv: NDArray, when: Row, found: Findings
) -> None:
    """`uv` has no gap. This is `pac`, `plv` and `band_power`, with each band filtered once."""
    from scipy import signal

    assert plan.amplitude_band
    bands = slow_band, fast_band = plan.options.phase_band, plan.amplitude_band
    factor = max(1, int(recording.rate_hz / max(_COUPLING_RATE_HZ, 5 * fast_band[1])))
    rate_hz, channels = recording.rate_hz / factor, recording.channel_ids
    kernels = phase_kernel(rate_hz, slow_band), amplitude_kernel(rate_hz, fast_band, slow_band)
    before = None
    for column, samples in zip(plan.coupling_columns, uv.T, strict=True):
        trace = samples.astype(np.float64) - samples[0]  # so that a flat channel stays flat
        trace = signal.resample_poly(trace, 1, factor, padtype="edge")
        slow, fast = (complex_signal(trace, kernel) for kernel in kernels)
        known = np.isfinite(slow + fast)
        phase, amplitude = np.angle(slow[known]), np.abs(fast[known])
        values = [math.nan] * 2
        if len(phase) >= rate_hz / slow_band[0]:
            values = [modulation_index(phase, amplitude), mean_vector_length(phase, amplitude)]
        values += [band_power(trace, rate_hz, band) for band in bands]
        cells = channels[column], *map(number, values), source(recording, column)
        found.rows[COUPLING].append(when + cells)
        if before:
            other, value = before[0], number(locking(before[1], slow, rate_hz / slow_band[0]))
            cells = channels[other], channels[column], value, source(recording, other, column)
            found.rows["plv"].append(when + cells)
        before = column, slow


def _seizures(recording: Recording, plan: Plan, start: int, stop: int) -> list[Row]:
    """The detector starts as far back as it remembers.

    What it finds while it warms up is part of a seizure that a whole run finds too, and one that
    goes on into this piece overlaps its beginning in the piece before. The merge joins them.
    """
    assert plan.detecting
    detector = seizure_detector(plan.detecting)
    first = max(0, start // WINDOW_SAMPLES - detector.lookback_windows)
    sums = walsh_sums(recording, first, stop // WINDOW_SAMPLES)
    news = [each for part in sums for each in detector.feed(*part)] + detector.finish()
    return [
        span(recording, (first + each.start) * WINDOW_SAMPLES, (first + each.stop) * WINDOW_SAMPLES)
        for each in news
        if each.stop
    ]
