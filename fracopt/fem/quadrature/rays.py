"""Quadrature on a simplex that a curved surface cuts.

The simplex is swept by the rays from the face of its corners on one side to the face of the
others. Each ray is split where it meets the surface, and the parts get Gauss points. The rule has
high order, and moves smoothly with the surface.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import comb

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.fem.quadrature.pieces import Pieces
from fracopt.mesh.cells import simplex_rule

# The ends of a ray's part may lie on a jump, so they are looked at from this far inside.
_INSET = 1e-9
_CLOSE = 1e-10
_MOST_STEPS = 36


@dataclass(frozen=True)
class Surface:
    """Where `function(cells, x)` equals a height, which is NaN for the pieces that it misses."""

    function: Callable[[Indices, Floats], Floats]
    heights: Floats
    continuous: bool = True


def swept(
    pieces: Pieces, chosen: Mask, sides: Mask, surfaces: list[Surface]
) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield the rows, reference points and shares of rules for the chosen pieces.

    `sides` tells the corners of each piece apart, and has both values in each.
    """
    dimension, more = pieces.dimension, pieces.charts.further_degrees
    nodes, weights = simplex_rule(1, 7 + more)
    for count in range(1, dimension + 1):
        if not len(group := np.flatnonzero(chosen & (sides.sum(axis=1) == count))):
            continue
        order = np.argsort(~sides[group], axis=1, kind="stable")
        corners = np.take_along_axis(pieces.corners[group], order[:, :, None], axis=1)
        faces = count - 1, dimension - count
        near, far = (simplex_rule(each, 9 - dimension + more) for each in faces)
        starts = np.repeat(near[0] @ corners[:, :count], len(far[1]), axis=1)
        ends = np.tile(far[0] @ corners[:, count:], (1, len(near[1]), 1))
        rays = _Rays(pieces, np.repeat(group, starts.shape[1]), starts, ends)
        for surface in surfaces:
            rays.split(surface)
        which, low, high = rays.parts
        t = low[:, None] + (high - low)[:, None] * nodes[:, 1]
        sweep = (1 - t) ** (count - 1) * t ** (dimension - count)
        sweep *= dimension * comb(dimension - 1, count - 1)
        shares = np.outer(pieces.shares[group], np.outer(near[1], far[1])).ravel()[which]
        shares = np.outer(shares * (high - low), weights) * sweep
        yield pieces.rows[rays.owners[which]], rays.reference(which, t), shares


class _Rays:
    """`parts` holds each part's ray, and its range within 0 to 1."""

    def __init__(self, pieces: Pieces, owners: Indices, starts: Floats, ends: Floats) -> None:
        self._charts, self._rows, self.owners = pieces.charts, pieces.rows[owners], owners
        self._starts = starts.reshape(len(owners), 1, -1)
        self._steps = ends.reshape(self._starts.shape) - self._starts
        self.parts = np.arange(len(owners)), np.zeros(len(owners)), np.ones(len(owners))

    def reference(self, which: Indices, t: Floats) -> Floats:
        return self._starts[which] + t[:, :, None] * self._steps[which]

    def split(self, surface: Surface) -> None:
        def gap(rays: Indices, t: Floats) -> Floats:
            rows = self._rows[rays]
            x = self._charts.points(rows, self.reference(rays, t[:, None]))[:, :, 0]
            values = surface.function(self._charts.chosen[rows], x)
            return values - surface.heights[self.owners[rays]]

        which, low, high = self.parts
        near = np.flatnonzero(~np.isnan(surface.heights[self.owners[which]]))
        if not len(near):
            return
        inset = _INSET * (high - low)[near]
        t = np.array([low[near] + inset, high[near] - inset])
        values = np.array([gap(which[near], end) for end in t])
        crossed = np.sign(values[0]) * np.sign(values[1]) < 0
        near = near[crossed]
        roots = _roots(gap, which[near], t[:, crossed], values[:, crossed], surface.continuous)
        which, low, high = np.r_[which, which[near]], np.r_[low, roots], np.r_[high, high[near]]
        high[near] = roots
        self.parts = which, low, high


def _roots(
    gap: Callable[[Indices, Floats], Floats],
    rays: Indices,
    brackets: Floats,
    values: Floats,
    continuous: bool,
) -> Floats:
    """By the Illinois method, or by bisection. SciPy's takes far longer on short arrays."""
    roots, left = np.empty(len(rays)), np.arange(len(rays))
    (a, b), (at_a, at_b) = brackets, values
    for _ in range(_MOST_STEPS):
        if not len(left):
            break
        with np.errstate(all="ignore"):
            share = at_b / (at_b - at_a) if continuous else np.full(len(left), 0.5)
        roots[left] = c = b + np.where((share >= 0) & (share <= 1), share, 0.5) * (a - b)
        at_c = gap(rays[left], c)
        passed = np.sign(at_c) != np.sign(at_b)
        a, at_a, going = (
            np.where(passed, b, a),
            np.where(passed, at_b, at_a / 2),
            abs(c - b) > _CLOSE,
        )
        left, a, at_a, b, at_b = (each[going] for each in (left, a, at_a, c, at_c))
    return roots
