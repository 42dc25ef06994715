"""The vertices that a refinement may create: the nodes of DOLFINx's quadratic space."""

from functools import cached_property

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.nodes import Nodes


class Midpoints:
    """Arrays are over a rank's nodes, with ghosts.

    Attributes:
        of_cells: For each own cell its corners, then its edges in Basix's order, then the rest.
        reference: Where those lie in the reference cell.
        count: How many this rank owns.
        numbers: Their global numbers.
        labels: Likewise, but the same on the two sides of a seam, as sums and means are.
    """

    def __init__(self, domain: GroupedMesh) -> None:
        self._domain, self.comm = domain, domain.comm
        self._plain = plain = Nodes(domain.cells.of_degree(2))
        self._joined = domain.joined(plain)
        self.with_ghost_cells: Indices = plain.space.dofmap.list
        self.of_cells, self.reference = plain.of_cells, plain.cells.element.points
        self.count, self.size = plain.count, plain.with_ghosts_count
        self._to_joined = np.arange(self.size, dtype=np.int32)
        self.numbers: Indices = plain.space.dofmap.index_map.local_to_global(self._to_joined)
        self._to_joined[self.with_ghost_cells] = self._joined.space.dofmap.list
        self.labels: Indices = self._joined.space.dofmap.index_map.local_to_global(self._to_joined)

    def points(self) -> Floats:
        points, every = np.empty((self.size, 3)), self.with_ghost_cells
        x = self._domain.cells.points(np.arange(len(every)), self.reference)
        points[every] = x.transpose(1, 2, 0)
        return points

    def sum_at(self, nodes: Indices, values: Floats | float = 1.0) -> Floats:
        """Add up over cells and ranks. Every rank gets the same bits."""
        sums = self._joined.sum_at(self._to_joined[nodes], values)
        return self._joined.with_ghosts(sums)[self._to_joined]

    def mean_at(self, nodes: Indices, values: Floats) -> Floats:
        return self.sum_at(nodes, values) / np.maximum(self.sum_at(nodes), 1)

    def on(self, facets: Mask) -> Mask:
        """Return which nodes lie on the flagged facets of any rank's cells."""
        return self.sum_at(self._plain.of_facets(facets)) > 0

    def follow_boundary(self, points: Floats) -> None:
        """Move the boundary's nodes onto the true boundary, if that is known."""
        if self._domain.onto_boundary is not None:
            outer = self.on(self._domain.exterior)
            outer[self.with_ghost_cells[:, : len(self._domain.cells.corners)]] = False
            points[outer] = self._domain.onto_boundary(points[outer])

    def renumbered(self, counts: Mask | Indices) -> Indices:
        """Let each node stand for so many new ones, and return the global number of its first."""
        own = counts[: self.count].astype(np.int64)
        first = (self.comm.exscan(int(own.sum())) or 0) + np.cumsum(own) - own
        return self._plain.with_ghosts(first).astype(np.int64)

    @cached_property
    def of_edge(self) -> Indices:
        """For two corners of a cell, the place of the node between them in `of_cells`."""
        cells = self._domain.cells
        first, second = np.transpose(basix.topology(cells.type)[1])
        places = np.zeros((len(cells.corners),) * 2, int)
        places[first, second] = len(places) + np.arange(len(first))
        return places + places.T
