"""Uniform refinement in which children stay on their parent's rank.

DOLFINx's split of a right triangle depends on rounding. This one gives the same nested meshes on
any number of ranks.
"""

from itertools import combinations

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.cells import Cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.descent import Children, Descent
from fracopt.mesh.refinement.midpoints import Midpoints

# A tetrahedron's inner octahedron splits along one of these: the midpoints of opposite edges.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])


class Refinement(Descent):
    """With `follow_boundary`, new nodes go onto a built-in shape's curved boundary."""

    def __init__(self, coarse: GroupedMesh, follow_boundary: bool = False) -> None:
        cells, midpoints = coarse.cells, Midpoints(coarse)
        patterns, chosen = _child_patterns(cells), _choose_children(cells)
        distances = np.linalg.norm(patterns[:, :, None] - midpoints.reference, axis=-1)
        local = midpoints.of_cells[cells.owned[:, None, None], distances.argmin(axis=-1)[chosen]]
        points = midpoints.points()
        if follow_boundary:
            midpoints.follow_boundary(points)
        nodes = midpoints.numbers[local].reshape(-1, len(cells.corners))
        parents = np.repeat(cells.owned, chosen.shape[1])
        bases = np.array([cells.linear.basis(corners) for corners in patterns])
        children = Children(nodes, points[: midpoints.count], parents, chosen.ravel(), bases)
        super().__init__(coarse, children)
        self.fine.onto_boundary = coarse.onto_boundary if follow_boundary else None


def _child_patterns(cells: Cells) -> Floats:
    """Return the reference coordinates of the corners of every possible child."""
    corners = cells.corners
    patterns = [(corners + corner) / 2 for corner in corners]

    def midpoints(*edges: tuple[int, int]) -> Floats:
        return corners[np.array(edges)].mean(axis=1)

    if cells.name == "triangle":
        patterns.append(midpoints(*combinations(range(3), 2)))
    if cells.name == "tetrahedron":
        for a, b, c, d in _DIAGONALS:
            ring = [(a, c), (a, d), (b, d), (b, c)]
            patterns += [midpoints((a, b), (c, d), ring[i - 1], ring[i]) for i in range(4)]
    return np.array(patterns)


def _choose_children(cells: Cells) -> Indices:
    children = np.tile(np.arange(2**cells.dimension), (len(cells.owned), 1))
    if cells.name == "tetrahedron":
        # The shortest diagonal keeps the cells' shapes from degenerating. A tie goes to the one
        # nearest (1, 1, 1), which turns DOLFINx's cube into its cube of twice the resolution.
        diagonals = cells.points(cells.owned, cells.corners)[:, :, _DIAGONALS] @ [1, 1, -1, -1]
        lengths = (diagonals**2).sum(axis=0) - 1e-6 * diagonals.sum(axis=0) ** 2
        shortest = lengths <= lengths.min(axis=1, keepdims=True) * (1 + 1e-9)
        children[:, 4:] += 4 * shortest.argmax(axis=1)[:, None]
    return children
