"""Judges cells and pieces by samples, which is all that a callable offers."""

from functools import cache

import basix
import numpy as np

from fracopt.base.arrays import Floats
from fracopt.fem.quadrature.pieces import Pieces, bends, inward, probes
from fracopt.fem.quadrature.rays import Surface
from fracopt.fem.quadrature.subdivision import Values, Verdict

_INSET = 1e-7
# Roughness counts from this share of the data's largest value.
NOTICEABLE = 0.01


def null_rules(cell_type: basix.CellType, points: Floats) -> Floats:
    """Return orthonormal columns that give 0 on polynomials of as high a degree as they can."""
    return _null_rules(cell_type, points.tobytes(), points.shape)


@cache
def _null_rules(cell_type: basix.CellType, data: bytes, shape: tuple[int, ...]) -> Floats:
    points = np.frombuffer(data).reshape(shape)
    for degree in (3, 2, 1):
        table = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell_type, degree, points)
        if len(table) < len(points):
            break
    return np.linalg.svd(table)[2][len(table) :].T


class SampleInspector:
    """Rough pieces are divided, and in the end rays find the jump in them by bisection.

    Args:
        values: The data.
        scale: The largest value that it is known to have.
        largest_share: Larger pieces are divided whatever they show.
    """

    def __init__(self, values: Values, scale: float, largest_share: float) -> None:
        self._values, self._scale, self._largest_share = values, scale, largest_share

    def __call__(self, pieces: Pieces, inherited: Floats) -> Verdict:
        x = pieces.points(inward(probes(pieces.dimension), _INSET))
        values = self._values(np.repeat(pieces.cells, x.shape[2]), x.reshape(3, -1))
        values = values.reshape(x.shape[1:])
        # What was known may be only the foot of a peak.
        scales = np.full(len(pieces.charts.chosen), self._scale)
        np.maximum.at(scales, pieces.rows, np.abs(values).max(axis=1))
        rough = bends(values, pieces.dimension).max(axis=1) > NOTICEABLE * scales[pieces.rows]
        # An edge may pass between the probes of a piece beside a rough one.
        divide = rough | (inherited > 0) | (pieces.shares > self._largest_share)
        inherited[:] = rough
        corners = values[:, : pieces.dimension + 1]
        heights = np.where(rough, (corners.min(axis=1) + corners.max(axis=1)) / 2, np.nan)
        sides = corners > heights[:, None]
        return Verdict(divide, sides, [Surface(self._values, heights, continuous=False)])
