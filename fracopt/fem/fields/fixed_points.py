"""Evaluates a formula in time again and again, at points that never move."""

from collections.abc import Callable
from contextlib import suppress

from fracopt.base.arrays import Floats, Indices
from fracopt.base.formula import Formula
from fracopt.mesh.cells import Cells

# The numbers that may be kept, for each quadrature point of the mesh.
_NUMBERS_A_POINT = 5


class FixedPoints:
    """Keeps the values of the formula's branches without t, once points have come up twice."""

    def __init__(self, formula: Formula, cells: Cells, s: float) -> None:
        self._formula, self._cells, self._s = formula, cells, s
        self._room = _NUMBERS_A_POINT * len(cells.owned) * len(cells.rule[0])
        self._seen: set[int] = set()
        self._kept: dict[tuple[bytes, bytes], Callable[[float], Floats]] = {}

    def values(self, cells: Indices, reference: Floats, t: float) -> Floats | None:
        """Return them as (cells, points), or None if nothing is kept for these."""
        key = cells.tobytes(), reference.tobytes()
        if key not in self._kept and self._room > 0 and len(cells):
            if hash(key) in self._seen:
                self._keep(key, self._cells.points(cells, reference).reshape(3, -1))
            self._seen.add(hash(key))
        at = self._kept.get(key)
        return None if at is None else at(t).reshape(len(cells), len(reference))

    def _keep(self, key: tuple[bytes, bytes], x: Floats) -> None:
        room, self._room = self._room, 0
        with suppress(RecursionError):  # a long sum is a deep tree
            at, numbers = self._formula.at_fixed_points(x, self._s)
            if numbers <= room:
                self._kept[key], self._room = at, room - numbers
