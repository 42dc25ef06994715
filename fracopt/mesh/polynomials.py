"""Lagrange elements. A polynomial on a cell is held as its values at an element's nodes."""

from functools import cache, cached_property
from itertools import permutations, product
from typing import Any

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask

# Of the state, and of fields that are read or carried to other meshes.
HIGHEST_DEGREE = 5
# The corners of the simplices that other cells split into.
SIMPLICES = {
    "quadrilateral": [[0, 1, 3], [0, 3, 2]],
    "hexahedron": [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b],
}


class Lagrange:
    """DOLFINx's default element of a degree, whose nodes are spaced as Gauss-Lobatto points.

    Attributes:
        points: Its nodes in the reference cell. The corners come first.
        facets: The nodes on each facet.
    """

    def __init__(self, cell_type: str, degree: int) -> None:
        self.cell_type, self.degree = cell_type, degree
        self._basix = _created(cell_type, degree, basix.LagrangeVariant.gll_warped)
        self.points: Floats = without_noise(self._basix.points)
        self.size, self._dimension = self.points.shape
        self.facets: Indices = np.array(self._basix.entity_closure_dofs[self._dimension - 1])

    def basis(self, reference: Floats) -> Floats:
        """Return (points, nodes)."""
        return without_noise(self._basix.tabulate(0, reference)[0, :, :, 0])

    def gradients(self, reference: Floats) -> Floats:
        """Return the reference derivatives, as (dimension, points, nodes)."""
        return self._basix.tabulate(1, reference)[1:, :, :, 0]

    def interpolated(self, values: Floats) -> Floats:
        """Return the values at its nodes, given a row for each cell at those of any degree."""
        if values.shape[1] == self.size:
            return values
        return values @ lagrange_with(self.cell_type, values.shape[1]).basis(self.points).T

    @cached_property
    def on_pieces(self) -> Mask:
        """Which nodes lie on each of a cell's corners, edges and faces. Its facets come last."""
        closures = [each for kind in self._basix.entity_closure_dofs[:-1] for each in kind]
        return np.array([np.isin(range(self.size), each) for each in closures])

    @cached_property
    def sub_cells(self) -> Indices:
        """The nodes at the corners of the cells of its own type that lie between its nodes.

        All are positively oriented.
        """
        degree, axes = self.degree, np.eye(self._dimension, dtype=int)
        even = _created(self.cell_type, degree, basix.LagrangeVariant.equispaced)
        lattice = np.rint(even.points * degree).astype(int)
        if self.cell_type in SIMPLICES:
            patterns = [np.array([*product((0, 1), repeat=self._dimension)])[:, ::-1]]
        else:
            # In these coordinates the cell is a union of the simplices of Kuhn's triangulation.
            lattice = np.cumsum(lattice[:, ::-1], axis=1)
            patterns = [np.cumsum([0 * axes[0], *steps], axis=0) for steps in permutations(axes)]
        node_at = {tuple(place): node for node, place in enumerate(lattice)}
        cells = (
            [node_at.get(tuple(x)) for x in low + each] for low in lattice for each in patterns
        )
        sub_cells = np.array([corners for corners in cells if None not in corners])
        return reflect_cells(
            self.cell_type, sub_cells, find_inverted(self.cell_type, self.points, sub_cells)
        )

    @cached_property
    def sub_simplices(self) -> Indices:
        split = SIMPLICES.get(self.cell_type, [range(self._dimension + 1)])
        return self.sub_cells[:, split].reshape(-1, self._dimension + 1)


lagrange = cache(Lagrange)


def lagrange_with(cell_type: str, nodes: int) -> Lagrange:
    return next(each for d in range(1, 11) if (each := lagrange(cell_type, d)).size == nodes)


@cache
def equispaced_element(cell_type: str, nodes: int) -> Any:
    """Return the complete element of so many nodes as mesh files space them, or None."""
    variant = basix.LagrangeVariant.equispaced
    elements = (_created(cell_type, degree, variant) for degree in range(1, HIGHEST_DEGREE + 1))
    return next((each for each in elements if each.dim == nodes), None)


def find_inverted(cell_type: str, points: Floats, cells: Indices) -> Mask:
    """Flag the cells whose Jacobian is negative, in the first coordinates of the `points`."""
    corners = basix.geometry(basix.CellType[cell_type])
    first, *others = cells.T[np.flatnonzero(corners.sum(axis=1) <= 1)]
    axes = points.T[: len(others)].copy()
    edges = [axes.take(corner, axis=1) - axes.take(first, axis=1) for corner in others]
    match edges:
        case [a, b, c]:
            return (np.cross(a, b, axis=0) * c).sum(axis=0) < 0
        case [a, b]:
            return a[0] * b[1] < a[1] * b[0]
    return edges[0][0] < 0


def reflect_cells[T: np.ndarray](cell_type: str, table: T, flags: Mask) -> T:
    """Reverse the orientation of the flagged rows, which hold an entry for each node of a cell."""
    if not flags.any():
        return table
    points = lagrange_with(cell_type, table.shape[1]).points
    images = 1 - points if cell_type == "interval" else points[:, [1, 0, 2][: points.shape[1]]]
    reflected = table.copy()
    reflected[flags] = table[flags][:, np.abs(images[:, None] - points).sum(axis=2).argmin(axis=1)]
    return reflected


def without_noise(table: Floats) -> Floats:
    """Make values such as 0, ½ and 1 exact: sqrt(x) must not meet x = −1e-17 at a vertex."""
    exact = np.round(table * 8) / 8
    return np.where(np.abs(table - exact) < 1e-14, exact, table)


def _created(cell_type: str, degree: int, variant: Any) -> Any:
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree, variant)
