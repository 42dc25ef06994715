"""Judges pieces by what a formula's tree says of them."""

from functools import partial

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.fem.quadrature.features import STEEP, Boxes, Features, Level
from fracopt.fem.quadrature.pieces import Pieces, bends, edges, inward, probes
from fracopt.fem.quadrature.rays import Surface
from fracopt.fem.quadrature.subdivision import Verdict

# A level may jump on a piece's facet, so it is looked at from this far inside.
_INSET = 1e-6
# These are a level's bend over its range on a piece. Rays need less than the first. Below the
# second, by dimension, what bulges through an edge is about a millionth of a disk or a ball.
_MOST_BEND = 0.08
_NEGLIGIBLE_BEND = {1: 1e-3, 2: 2e-3, 3: 1.5e-2}
# A level departs from its interpolant by at most this many times what the probes show.
_SAFETY = 4
# Pieces in which curved surfaces meet get down to this share of their cell.
_SHARE_AT_CORNERS = {1: 1e-3, 2: 1e-7, 3: 1e-3}


class FormulaInspector:
    """Planes are cut along, curved surfaces are left to rays, and the rest is divided."""

    def __init__(self, features: Features, s: float, t: float) -> None:
        self._features, self._s, self._t = features, s, t

    def __call__(self, pieces: Pieces, inherited: Floats) -> Verdict:
        count, dimension = len(pieces), pieces.dimension
        x = pieces.points(probes(dimension))
        margin = 0 if pieces.charts.cells.affine else 2 * bends(x, dimension).max(axis=2)
        boxes = Boxes(x.min(axis=2) - margin, x.max(axis=2) + margin, self._s, self._t)
        marks = self._features.on(boxes).marks
        steep = marks.pop(STEEP, False) | np.zeros(count, bool)
        verdict = Verdict(steep, np.zeros((count, dimension + 1), bool))
        if marks:
            blur, crossings = _blur(pieces, x), np.zeros(count, int)
            x = pieces.points(inward(probes(dimension), _INSET))
            for number in sorted(marks):
                near = np.flatnonzero(marks[number])
                level = self._features.levels[number]
                crossings[self._judge(level, near, x[:, near], blur[near], verdict)] += 1
            verdict.divide |= (crossings > 1) & (pieces.shares > _SHARE_AT_CORNERS[dimension])
        return verdict

    def _judge(
        self, level: Level, near: Indices, x: Floats, blur: Floats, verdict: Verdict
    ) -> Indices:
        """Add what a level asks of the pieces `near` it. Return those that it crosses, curved."""
        count, size = verdict.sides.shape
        values = level.formula(x, self._s, self._t)
        defined = np.isfinite(values).all(axis=1)
        verdict.divide[near[~defined & np.isfinite(values).any(axis=1)]] = True
        near, values, blur = near[defined], values[defined], blur[defined]
        low, high = values.min(axis=1), values.max(axis=1)
        heights = np.round((low + high) / 2) * level.stairs
        values, spread = values - heights[:, None], high - low
        corners = inward(values[:, :size], -_INSET / (1 - _INSET))
        corners[np.abs(corners) <= (blur * spread)[:, None]] = 0
        by_probe = bends(values, size - 1)
        bend = by_probe.max(axis=1)
        crossed = (corners.min(axis=1) < 0) & (corners.max(axis=1) > 0)
        flat = bend <= blur * spread
        if (flat & crossed).any():
            verdict.planes.append(plane := np.zeros((count, size)))
            plane[near[flat & crossed]] = corners[flat & crossed]

        close = ~flat & (crossed | (np.abs(corners).min(axis=1) < _SAFETY * bend))
        unclear = (bend > _MOST_BEND * spread) | _grazes(corners, by_probe[:, :-1])
        verdict.divide[near[close & unclear & (bend > _NEGLIGIBLE_BEND[size - 1] * spread)]] = True
        if close.any():
            everywhere = np.full(count, np.nan)
            everywhere[near[close]] = heights[close]
            verdict.surfaces.append(Surface(partial(self._values, level), everywhere))
        crossed &= ~flat
        first = crossed & ~verdict.sides[near].any(axis=1)
        verdict.sides[near[first]] = corners[first] > 0
        return near[crossed]

    def _values(self, level: Level, cells: Indices, x: Floats) -> Floats:
        return level.formula(x, self._s, self._t)


def _blur(pieces: Pieces, x: Floats) -> Floats:
    """Return the share of a piece's thickness that is lost in the rounding of coordinates."""
    volumes = pieces.shares * pieces.charts.volumes[pieces.rows]
    thickness = volumes / np.ptp(x, axis=2).max(axis=0) ** (pieces.dimension - 1)
    rounding = 8 * np.finfo(float).eps * np.abs(x[:, :, 0]).max(axis=0)
    return 1e-12 + rounding / np.maximum(thickness, 1e3 * rounding + np.finfo(float).tiny)


def _grazes(corners: Floats, by_edge: Floats) -> Mask:
    """Whether the level may turn back along an edge, close to its zero."""
    first, second = (corners[:, end] for end in edges(corners.shape[1] - 1))
    close = (first * second < 0) | (np.minimum(abs(first), abs(second)) < _SAFETY * by_edge)
    return (close & (abs(first - second) < 2 * _SAFETY * by_edge)).any(axis=1)
