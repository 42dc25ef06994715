"""Simplices within the reference cells, which can be bisected and cut."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.fem.cutcells import split_at_zeros
from fracopt.mesh.cells import Cells, measure
from fracopt.mesh.construction import create_mapping_element
from fracopt.mesh.polynomials import SIMPLICES

# Facets are few, so they can afford a rule that integrates a peak to about 1e-9.
_EXTRA_FACET_DEGREES = 8


class Charts:
    """The maps of some cells, at points that differ from cell to cell.

    `rows` count these cells. Reference points have the shape (rows, points, dimension).
    """

    def __init__(self, cells: Cells, chosen: Indices) -> None:
        self.cells, self.chosen = cells, chosen
        # What the basis has on a simplex, beyond that of degree 1.
        self.further_degrees = (cells.degree - 1) * (1 if cells.simplices else cells.dimension)
        self._mapping = create_mapping_element(cells.mesh)
        nodes = cells.mesh.geometry.x[cells.mesh.geometry.dofmaps[0][chosen]]
        # Relative to a corner, so that a coordinate that is constant stays so.
        self._origins, self._nodes = nodes[:, :1], nodes - nodes[:, :1]

    @property
    def simplices(self) -> Floats:
        """The reference corners of equal simplices that cover the region of integration."""
        cells = self.cells
        return cells.corners[np.array(SIMPLICES.get(cells.name, [range(len(cells.corners))]))]

    @property
    def volumes(self) -> Floats:
        """That region's, for each row."""
        return self.cells.volumes[self.chosen]

    def points(self, rows: Indices, reference: Floats) -> Floats:
        """Return (3, rows, points)."""
        if self.cells.affine:
            offsets = reference @ self._nodes[rows, 1:]
        else:
            offsets = self._table(0, reference)[0] @ self._nodes[rows]
        return np.moveaxis(self._origins[rows] + offsets, 2, 0)

    def densities(self, rows: Indices, reference: Floats) -> Floats:
        """Return the volume that a piece with the share 1 would have, at each point."""
        if self.cells.affine:
            return self.volumes[rows, None]
        return basix.cell.volume(self.cells.type) * measure(self._get_tangents(rows, reference))

    def _get_tangents(self, rows: Indices, reference: Floats) -> Floats:
        """Return (dimension, 3, rows, points)."""
        return np.moveaxis(self._table(1, reference)[1:] @ self._nodes[rows], 3, 1)

    def _table(self, order: int, reference: Floats) -> Floats:
        table = self._mapping.tabulate(order, reference.reshape(-1, reference.shape[2]))[..., 0]
        return table.reshape(len(table), *reference.shape[:2], table.shape[2])


class FacetCharts(Charts):
    """Restricts the integration to the facet with these reference `corners`."""

    def __init__(self, cells: Cells, chosen: Indices, corners: Floats) -> None:
        super().__init__(cells, chosen)
        self._corners = corners
        self.further_degrees += _EXTRA_FACET_DEGREES

    @property
    def simplices(self) -> Floats:
        corners = self._corners
        return corners[SIMPLICES["quadrilateral"]] if len(corners) == 4 else corners[None]

    @property
    def volumes(self) -> Floats:
        """By the midpoint rule."""
        rows = np.arange(len(self.chosen))
        midpoints = np.tile(self._corners.mean(axis=0), (len(rows), 1, 1))
        return self.densities(rows, midpoints)[:, 0]

    def densities(self, rows: Indices, reference: Floats) -> Floats:
        axes = self._corners[1 : self.cells.dimension] - self._corners[0]
        tangents = self._get_tangents(rows, reference[:, :1] if self.cells.affine else reference)
        return measure(np.tensordot(axes, tangents, 1)) / (2 if len(self._corners) == 3 else 1)


@dataclass(frozen=True)
class Pieces:
    """Each has a row in `charts`, reference corners, and a share of the reference cell."""

    charts: Charts
    rows: Indices
    corners: Floats
    shares: Floats

    @classmethod
    def whole(cls, charts: Charts) -> Pieces:
        simplices, count = charts.simplices, len(charts.chosen)
        rows = np.repeat(np.arange(count), len(simplices))
        shares = np.full(len(rows), 1 / len(simplices))
        return cls(charts, rows, np.tile(simplices, (count, 1, 1)), shares)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Mask | Indices) -> Pieces:
        return Pieces(self.charts, self.rows[which], self.corners[which], self.shares[which])

    def __add__(self, other: Pieces) -> Pieces:
        pairs = (self.rows, other.rows), (self.corners, other.corners), (self.shares, other.shares)
        return Pieces(self.charts, *(np.concatenate(pair) for pair in pairs))

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def cells(self) -> Indices:
        return self.charts.chosen[self.rows]

    def points(self, barycentric: Floats) -> Floats:
        """Return (3, pieces, points), for points that are common to the pieces or their own."""
        return self.charts.points(self.rows, barycentric @ self.corners)

    def squared_edges(self) -> Floats:
        x, (first, second) = self.points(np.eye(self.dimension + 1)), edges(self.dimension)
        return ((x[:, :, first] - x[:, :, second]) ** 2).sum(axis=0)

    def bisected(self) -> Pieces:
        """Halve the longest edges. The halves of piece i are i and i + len(self)."""
        squares, each = self.squared_edges(), np.arange(len(self))
        # Rounding must not choose among equal edges.
        longest = (squares >= 0.999 * squares.max(axis=1, keepdims=True)).argmax(axis=1)
        first, second = (end[longest] for end in edges(self.dimension))
        middles = (self.corners[each, first] + self.corners[each, second]) / 2
        halves = self + self
        halves.corners[each, first] = halves.corners[each + len(self), second] = middles
        return replace(halves, shares=halves.shares / 2)

    def cut(self, levels: list[Floats]) -> Pieces:
        """Split along the zero sets of linear functions, given at the corners."""
        parents, corners, shares = split_at_zeros(len(self), self.dimension + 1, levels)
        old = self[parents]
        return replace(old, corners=corners @ old.corners, shares=shares * old.shares)


@cache
def edges(dimension: int) -> tuple[Indices, Indices]:
    first, second = np.array(list(combinations(range(dimension + 1), 2))).T
    return first, second


@cache
def probes(dimension: int) -> Floats:
    """Return the barycentric corners, the middles of the edges, and a point of no symmetry."""
    corners, (first, second) = np.eye(dimension + 1), edges(dimension)
    inner = np.sqrt(np.arange(2.0, 2 * dimension + 3, 2))
    return np.vstack([corners, (corners[first] + corners[second]) / 2, inner / inner.sum()])


def bends(values: Floats, dimension: int) -> Floats:
    """Return how far values at the probes beyond the corners are from the linear interpolant."""
    size = dimension + 1
    return np.abs(values[..., size:] - values[..., :size] @ probes(dimension)[size:].T)


def inward(barycentric: Floats, share: float) -> Floats:
    """Move points towards the centre, or away from it, so that a jump on a facet is not seen."""
    return barycentric + share * (barycentric.mean(axis=-1, keepdims=True) - barycentric)
