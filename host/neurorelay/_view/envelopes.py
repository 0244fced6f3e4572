"""Makes the envelope of any span in the time allowed, and a better one if asked again."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator

import numpy as np
from numpy.typing import NDArray

from .messages import Envelope, Values
from .pyramid import PAGE, STEPS, Pyramid, extremes
from .source import Source

_BLOCK_BINS = 512
_LEAST_BLOCK = 4096
_PROBES = 64
_PROBE_SAMPLES = 512
_KEPT_BYTES = 64 << 20

Patience = Callable[[], bool]
"""Whether there is time for another read."""


def power_of_two(at_most: float) -> int:
    return 1 << max(0, int(at_most).bit_length() - 1)


def spread(count: int) -> list[int]:
    """The numbers below `count`, in an order whose every beginning covers them evenly."""
    return sorted(range(count), key=lambda n: f"{n:032b}"[::-1])


def nearest(known: NDArray[np.int64], wanted: NDArray[np.int64]) -> NDArray[np.intp]:
    """For each of `wanted`, the place of the nearest in `known`, which rises."""
    return np.searchsorted((known[1:] + known[:-1]) / 2, wanted)


class Recent:
    """The arrays that were used last."""

    def __init__(self) -> None:
        self._arrays: OrderedDict[Hashable, Values] = OrderedDict()
        self._bytes = 0

    def get(self, key: Hashable) -> Values | None:
        if key in self._arrays:
            self._arrays.move_to_end(key)
        return self._arrays.get(key)

    def put(self, key: Hashable, array: Values) -> Values:
        self._arrays[key] = array
        self._bytes += _cost(array)
        while self._bytes > _KEPT_BYTES and len(self._arrays) > 1:
            self._bytes -= _cost(self._arrays.popitem(last=False)[1])
        return array


def _cost(array: Values) -> int:
    return array.nbytes + 400  # its key and its place


class Envelopes:
    def __init__(self, source: Source) -> None:
        self.pyramid = Pyramid(source)
        self._source = source
        self._recent = Recent()

    def of(self, start: int, stop: int, step: int, patience: Patience) -> Envelope:
        """Bins lie on a fixed grid, so that a picture does not shimmer as it scrolls."""
        start, stop = (
            max(0, start) // step * step,
            min(-(-stop // step) * step, self._source.samples),
        )
        if start >= stop:
            nothing = np.empty((0, self._source.channels), np.float32)
            return Envelope(stop, stop, step, nothing, nothing, np.empty(0, np.bool_))
        fill = self._from_samples if step < STEPS[0] else self._from_pyramid
        rows, exact = fill(start, stop, step, patience)
        if not exact.all():
            self._guess(start, stop, step, rows, exact, patience)
        return Envelope(start, stop, step, rows[:, 0], rows[:, 1], exact)

    def _from_samples(
        self, start: int, stop: int, step: int, patience: Patience
    ) -> tuple[Values, NDArray[np.bool_]]:
        size = min(max(step * _BLOCK_BINS, _LEAST_BLOCK), PAGE)
        edges = np.arange(start // size * size, stop + size, size)
        count, origin = size // step, int(edges[0])
        rows = np.full(((len(edges) - 1) * count, 2, self._source.channels), np.nan, np.float32)
        exact = np.zeros(len(rows), np.bool_)
        for n, key in enumerate(self._source.keys(edges).tolist()):
            first = origin + n * size
            block = self._recent.get((first, step, key))
            if block is None and patience():
                uv = self._source.read(first, first + size)
                block = self._recent.put((first, step, key), extremes(uv, uv, step))
            if block is not None:
                rows[n * count : n * count + len(block)] = block
                exact[n * count : (n + 1) * count] = True
        inside = slice((start - origin) // step, -((origin - stop) // step))
        return rows[inside], exact[inside]

    def _from_pyramid(
        self, start: int, stop: int, step: int, patience: Patience
    ) -> tuple[Values, NDArray[np.bool_]]:
        first, last = start // PAGE, -(-stop // PAGE)
        missing = first + np.flatnonzero(~self.pyramid.ready[first:last])
        if len(missing) > _PROBES // 4:
            for _ in self._probes(start, stop, patience):  # a sketch of all, before a part is true
                pass
        for page in missing.tolist():
            if not patience():
                break
            self.pyramid.make(page)
        lacking = np.append(0, np.cumsum(~self.pyramid.ready))
        starts = np.arange(start, stop, step)
        stops = np.minimum(starts + step, stop)
        exact = lacking[starts // PAGE] == lacking[-(-stops // PAGE)]
        return self.pyramid.read(start, stop, step), exact

    def _guess(
        self,
        start: int,
        stop: int,
        step: int,
        rows: Values,
        exact: NDArray[np.bool_],
        patience: Patience,
    ) -> None:
        if probes := dict(self._probes(start, stop, patience)):
            places, bins = sorted(probes), np.flatnonzero(~exact)
            values = np.array([probes[place] for place in places])
            guess = values[nearest(np.array(places), start + bins * step)]
            rows[bins, 0] = np.fmin(rows[bins, 0], guess[:, 0])
            rows[bins, 1] = np.fmax(rows[bins, 1], guess[:, 1])

    def _probes(self, start: int, stop: int, patience: Patience) -> Iterator[tuple[int, Values]]:
        """The extremes of a few samples here and there. Any wide span gets at least one."""
        stride = max(power_of_two((stop - start) / _PROBES), _LEAST_BLOCK)
        places = range(-(-start // stride) * stride, stop, stride)
        for n in spread(len(places)):
            probe = self._recent.get(places[n])
            if probe is None and (not n or patience()):
                uv = self._source.read(places[n], places[n] + _PROBE_SAMPLES)
                probe = self._recent.put(places[n], extremes(uv, uv, _PROBE_SAMPLES)[0])
            if probe is not None and not np.isnan(probe).all():
                yield places[n], probe
