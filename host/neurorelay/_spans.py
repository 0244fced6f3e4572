"""A set of whole numbers, held as disjoint ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator


class Spans:
    def __init__(self) -> None:
        self._edges: list[int] = []  # start, stop, start, stop…

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def add(self, start: int, stop: int) -> None:
        self._set(start, stop, inside=True)

    def remove(self, start: int, stop: int) -> int:
        """Returns how many of them it had."""
        had = sum(b - a for a, b in self.within(start, stop))
        self._set(start, stop, inside=False)
        return had

    def within(self, start: int, stop: int) -> list[tuple[int, int]]:
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, stop)
        edges = [start] * (low % 2) + self._edges[low:high] + [stop] * (high % 2)
        return list(zip(edges[::2], edges[1::2], strict=True)) if start < stop else []

    def _set(self, start: int, stop: int, inside: bool) -> None:
        if start < stop:
            low, high = bisect_left(self._edges, start), bisect_right(self._edges, stop)
            self._edges[low:high] = [start] * (low % 2 != inside) + [stop] * (high % 2 != inside)
