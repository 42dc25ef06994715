"""Quadrature that follows the zero sets of piecewise polynomials through the cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import factorial

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.cells import Cells, simplex_rule


@dataclass
class Points:
    """Quadrature points: the cell of each, the state's basis there, and its weight."""

    cells: Indices
    basis: Floats
    weights: Floats

    def interpolate(self, node_values: Floats) -> Floats:
        """Evaluate a function that is given at the nodes of every own cell."""
        own = node_values[self.cells]
        # Relative to one node, so that a constant comes out exactly.
        return own[:, 0] + np.einsum("pi,pi->p", self.basis, own - own[:, :1])

    def places(self, cells: Cells) -> Floats:
        if not cells.curved:
            return np.einsum(
                "xpi,pi->xp", cells.points(self.cells, cells.element.points), self.basis
            )
        return cells.map_at(self.cells, self.basis @ cells.element.points)[0]


def cut_quadrature(cells: Cells, chosen: Indices, levels: Sequence[Floats], degree: int) -> Points:
    """Return a rule on the chosen cells whose pieces lie on one side of each zero set.

    Between neighbouring nodes a zero set is taken to be flat. That is exact for degree 1 on
    simplices. Otherwise it misplaces a kink by the square of their distance, which changes an
    integral by the fourth power.

    Args:
        cells: The mesh's cells.
        chosen: Those to integrate over.
        levels: Functions, each by its values at the nodes of the chosen cells.
        degree: That of the rule on each piece.
    """
    cut = np.zeros(len(chosen), bool)
    for level in levels:
        cut |= (level.min(axis=1) < 0) & (level.max(axis=1) > 0)
    simplices, size = cells.element.sub_simplices, cells.dimension + 1
    between_nodes = [level[cut][:, simplices].reshape(-1, size) for level in levels]
    parents, corners, shares = split_at_zeros(cut.sum() * len(simplices), size, between_nodes)
    rows, which = np.divmod(parents, len(simplices))
    frames, (points, weights) = cells.element.points[simplices], simplex_rule(size - 1, degree)
    volumes = np.abs(np.linalg.det(frames[:, 1:] - frames[:, :1])) / factorial(size - 1)
    owners = chosen[cut][rows].repeat(len(weights))
    reference = (points @ corners @ frames[which]).reshape(-1, size - 1)
    weights = np.outer(shares * volumes[which], weights).ravel() * cells.densities(
        owners, reference
    )

    whole, rule = chosen[~cut], cells.quadrature(degree)
    return Points(
        np.concatenate([whole.repeat(len(rule[1])), owners]),
        np.concatenate([np.tile(cells.basis(rule[0]), (len(whole), 1)), cells.basis(reference)]),
        np.concatenate([cells.weights(whole, rule).ravel(), weights]),
    )


def split_at_zeros(
    count: int, size: int, levels: Sequence[Floats]
) -> tuple[Indices, Floats, Floats]:
    """Cut simplices of `size` corners along linear functions, which are given at those corners.

    Return each piece's simplex, its corners in barycentric coordinates, and its share.
    """
    rows, corners, shares = np.arange(count), np.tile(np.eye(size), (count, 1, 1)), np.ones(count)
    for level in levels:
        values = np.einsum("pij,pj->pi", corners, level[rows])
        rows, corners, shares = _split(rows, corners, shares, values)
    return rows, corners, shares


def _split(
    rows: Indices, corners: Floats, shares: Floats, values: Floats
) -> tuple[Indices, Floats, Floats]:
    """Bisect, at its zero, every edge whose ends differ in sign.

    A new corner has the value 0, so it makes no new such edge, and one pass is enough.
    """
    for i, j in combinations(range(values.shape[1]), 2):
        crossed = np.flatnonzero(np.sign(values[:, i]) * np.sign(values[:, j]) < 0)
        t = values[crossed, i] / (values[crossed, i] - values[crossed, j])
        zero = corners[crossed, i] + t[:, None] * (corners[crossed, j] - corners[crossed, i])
        added = len(rows) + np.arange(len(crossed))
        rows, corners, shares, values = (
            np.concatenate([array, array[crossed]]) for array in (rows, corners, shares, values)
        )
        for half, moved, share in ((crossed, j, t), (added, i, 1 - t)):
            corners[half, moved], values[half, moved] = zero, 0
            shares[half] *= share
    return rows, corners, shares
