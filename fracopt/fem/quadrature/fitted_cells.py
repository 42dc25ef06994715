"""Finds the cells that only touch a formula's jumps, as on a mesh that is fitted to them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.formula import Formula
from fracopt.fem.quadrature.features import STEEP, Boxes, Features
from fracopt.fem.quadrature.subdivision import Subrule
from fracopt.mesh.cells import Cells

# A corner lies on a level's zero set if it is within this fraction of the cell's size.
_ZERO_TOLERANCE = 1e-8
# The fraction of an edge over which a level's slope is taken.
_SLOPE_STEP = 1e-6


class FittedCells:
    """Classifies some `rough` cells, which have the bounding `boxes`. Not collective.

    Attributes:
        is_fitted: Whether each has a corner on a jump, and no edge that crosses one.
        cells_with_slivers: The fitted cells with a sample point on the far side of a curved jump.
    """

    def __init__(self, cells: Cells, rough: Indices, features: Features, boxes: Boxes) -> None:
        self._cells, s_and_t = cells, (boxes.s, boxes.t)
        x = cells.points(rough, np.vstack([cells.rule[0], cells.probes]))
        touches, crosses, crosses_kink, has_other_jump = np.zeros((4, len(rough)), bool)
        is_misplaced = np.zeros(x.shape[1:], bool)
        for number, mark in features.on(boxes).marks.items():
            if number == STEEP or features.levels[number].stairs:
                crosses |= mark
                continue
            level = features.levels[number].formula
            with np.errstate(invalid="ignore"):
                signs, is_crossed = _classify(
                    level, cells.points(rough[mark], cells.corners), s_and_t
                )
            is_touched = (signs == 0).any(axis=1)
            if number not in features.jumps:
                crosses_kink[mark] |= is_crossed
                continue
            touches[mark] |= is_touched
            crosses[mark] |= is_crossed
            has_other_jump[mark] |= ~is_touched
            values = level(x[:, mark], *s_and_t)
            sides = np.where(signs.any(axis=1), signs.sum(axis=1), values[:, len(cells.rule[1])])
            is_misplaced[mark] |= (values * sides[:, None] < 0) & is_touched[:, None]
        # The kink of abs(g) < width shows a strip between the corners.
        self.is_fitted = touches & ~crosses & ~(crosses_kink & has_other_jump)
        rows = np.flatnonzero(self.is_fitted & is_misplaced.any(axis=1))
        self.cells_with_slivers = rough[rows]
        anchors = x[:, rows, is_misplaced[rows].argmin(axis=1), None]
        self._x = np.where(is_misplaced[rows], anchors, x[:, rows])[..., : len(cells.rule[1])]

    def generate_subrules(self, selected: Indices) -> Iterator[Subrule]:
        """Yield the fixed rule, which reads the data of a point in a sliver outside that sliver."""
        for subrule in Subrule.from_fixed_rule(self._cells, selected, self._cells.rule):
            rows = np.searchsorted(self.cells_with_slivers, subrule.cells)
            yield replace(subrule, x=self._x[:, rows])


def _classify(level: Formula, corners: Floats, s_and_t: tuple[float, float]) -> tuple[Floats, Mask]:
    """Return the signs of `level` at the cells' corners, and whether an edge crosses its zeros."""
    distance = _ZERO_TOLERANCE * np.ptp(corners, axis=2, keepdims=True).max(axis=0)

    def compute_signs(x: Floats, distance: Floats) -> Floats:
        values = level(x, *s_and_t)
        return np.sign(values) * (np.abs(values) > compute_variation(level, x, distance, s_and_t))

    signs = compute_signs(corners, distance)
    # An edge may leave the zero set on one side, and return to the other.
    cell, first, second = np.nonzero((signs == 0)[:, :, None] & ~np.eye(signs.shape[1], dtype=bool))
    start, end = corners[:, cell, first], corners[:, cell, second]
    slopes = level(start + _SLOPE_STEP * (end - start), *s_and_t) - level(start, *s_and_t)
    middle_signs = compute_signs((start + end) / 2, distance[cell, 0])
    is_reversed = slopes * np.where(signs[cell, second], signs[cell, second], middle_signs) < 0
    crosses = (signs > 0).any(axis=1) & (signs < 0).any(axis=1)
    crosses[cell[is_reversed]] = True
    return signs, crosses


def compute_variation(
    level: Formula, x: Floats, distance: Floats | float, s_and_t: tuple[float, float]
) -> Floats:
    """Return about how much `level` changes within `distance` of the points `x`."""
    values, shifts = level(x, *s_and_t), np.eye(3).reshape(3, 3, *[1] * (x.ndim - 1))
    return np.sum([np.abs(level(x + distance * e, *s_and_t) - values) for e in shifts], axis=0)
