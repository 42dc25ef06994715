"""The mean of a vector-valued function over a step, by Simpson's rule on adaptive pieces."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.equations.transient.grid import last_moment

_MOST_CUTS = 100


@dataclass(order=True)
class _Piece:
    """`priority` is minus its error, so that a heap gives the worst."""

    priority: float
    begin: float
    end: float
    size: float
    values: tuple[Floats, Floats, Floats] = field(compare=False)


class StepMean:
    """A smooth function takes two evaluations a step. Pieces end at its `landmarks`."""

    def __init__(
        self,
        function: Callable[[float], Floats],
        norm: Callable[[Floats], float],
        landmarks: Floats,
    ) -> None:
        self._function, self._norm, self._landmarks = function, norm, landmarks
        self._latest: tuple[float, Floats] = np.nan, np.zeros(0)

    def __call__(self, begin: float, end: float, accuracy: float) -> tuple[Floats, Floats]:
        """Return the mean, and the value just before the end."""
        pieces = [self._between(*ends) for ends in pairwise(self._edges(begin, end))]
        last = pieces[-1].values[2]
        error, size = -sum(p.priority for p in pieces), sum(p.size for p in pieces)
        heapq.heapify(pieces)
        for _ in range(_MOST_CUTS + 20 * (len(pieces) - 1)):
            if error <= accuracy * size:
                break
            worst = heapq.heappop(pieces)
            times = worst.begin, (worst.begin + worst.end) / 2, worst.end
            for ends, values in zip(pairwise(times), pairwise(worst.values), strict=True):
                heapq.heappush(pieces, self._piece(*ends, *values))
            error, size = -sum(p.priority for p in pieces), sum(p.size for p in pieces)
        integral: Any = sum((p.end - p.begin) * simpson(*p.values) for p in pieces)
        return integral / (end - begin), last

    def _edges(self, begin: float, end: float) -> list[float]:
        first, last = np.searchsorted(
            self._landmarks, [first_moment(begin, end), last_moment(begin, end)]
        )
        inner = self._landmarks[first:last]
        # Two formulas may find one event, a rounding error apart.
        return [begin, *inner[np.diff(inner, prepend=begin) > 64 * np.spacing(inner)], end]

    def _between(self, begin: float, end: float) -> _Piece:
        """The function is continuous where no landmark is near, so the last value serves again."""
        near = np.searchsorted(self._landmarks, begin + 1e-6 * (end - begin) * np.array([-1, 1]))
        is_shared = self._latest[0] == begin and near[0] == near[1]
        first = self._latest[1] if is_shared else self._function(first_moment(begin, end))
        self._latest = end, self._function(last_moment(begin, end))
        return self._piece(begin, end, first, self._latest[1])

    def _piece(self, begin: float, end: float, first: Floats, last: Floats) -> _Piece:
        """The square of the relative second difference stands for the fourth."""
        values = first, self._function((begin + end) / 2), last
        size, bend = (
            self._norm(simpson(*map(np.abs, values))),
            self._norm(first + last - 2 * values[1]),
        )
        error = bend * (bend / size) / 10 if size else 0.0
        return _Piece(-error * (end - begin), begin, end, size * (end - begin), values)


def first_moment(begin: float, end: float) -> float:
    """Never t = 0 itself, where a source may be infinite and yet have an integral."""
    return begin + max(1e-14 * (end - begin), 16 * np.spacing(begin))


def simpson(first: Floats, middle: Floats, last: Floats) -> Floats:
    return (first + 4 * middle + last) / 6
