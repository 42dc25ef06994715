"""The internal form of a `Domain`: a distributed mesh with its geometry, nodes and groups."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, reduce
from typing import Any

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.parallel import Comm, anywhere
from fracopt.mesh.cells import Cells
from fracopt.mesh.groups.members import ADDED, MeshGroups, unpack
from fracopt.mesh.nodes import Nodes
from fracopt.mesh.periodic.joining import Seam, joined_nodes


class GroupedMesh:
    """The cells, nodes and groups of a mesh, at the coordinates that it had when this was made.

    Attributes:
        cargo: Polynomials on each own cell, at the nodes of any degree. Refinement keeps them.
        onto_boundary: Moves points, in rows, onto the true boundary, if that is not the mesh's.
        located: The cells of the latest sensors and probes, so that each takes one search.
        crs: The projected system of its coordinates, such as "EPSG:32632", if that is known.
        seams: The pairs of periodic walls.
    """

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        self.mesh, self.cells = mesh, Cells(mesh, degree)
        self.comm: Comm = mesh.comm
        self.groups = MeshGroups()
        self.cargo: dict[str, Floats] = {}
        self.onto_boundary: Callable[[Floats], Floats] | None = None
        self.located: dict[bytes, Any] = {}
        self.crs: str | None = None
        self.seams: tuple[Seam, ...] = ()

    @cached_property
    def nodes(self) -> Nodes:
        """Those of the state."""
        return self.vertices if self.cells.degree == 1 else self.joined(Nodes(self.cells))

    @cached_property
    def vertices(self) -> Nodes:
        """The nodes of degree 1."""
        return self.joined(Nodes(self.cells if self.cells.degree == 1 else self.cells.of_degree(1)))

    def joined(self, plain: Nodes) -> Nodes:
        """Return the nodes with those on the two sides of a seam as one."""
        seams = [(seam, [*map(self._side, seam.groups)]) for seam in self.seams]
        return joined_nodes(plain, seams) if seams else plain

    @property
    def boundary(self) -> Mask:
        """The `exterior` without the seams."""
        sides = (self._side(number) for seam in self.seams for number in seam.groups)
        return reduce(lambda rest, side: rest & ~side, sides, self.exterior)

    def _side(self, number: int) -> Mask:
        return unpack(self.groups.facets.members[number], len(self.cells.facets))

    @cached_property
    def exterior(self) -> Mask:
        """Whether each facet of each own cell is on the boundary."""
        # Counted here, since DOLFINx takes a vertex between two ranks for the end of an interval.
        dimension = self.cells.dimension - 1
        return self.counts(dimension, self.entities(dimension)) == 1

    def boundary_vertices(self) -> tuple[Floats, Floats]:
        """For each facet on the boundary, return the vertices of its cell, and its own."""
        cell, facet = np.nonzero(self.exterior)
        corners = self.cells.points(cell, self.cells.corners)
        return corners, corners[:, np.arange(len(cell))[:, None], self.cells.facets[facet]]

    def counts(self, dimension: int, entities: Indices) -> Indices:
        """Return how often the ranks have listed each own cell, or each of its entities."""
        of_cells = self.entities(dimension)
        counts = dolfinx.la.vector(self.mesh.topology.index_map(dimension), dtype=np.float32)
        np.add.at(counts.array, entities.ravel(), np.float32(1))
        counts.scatter_reverse(dolfinx.la.InsertMode.add)
        counts.scatter_forward()
        return counts.array[of_cells]

    def up_to_date(self) -> GroupedMesh:
        """Return one that sees the mesh's present coordinates, which users often rescale."""
        if not anywhere(self.comm, self.cells.has_moved()):
            return self
        moved = self.sibling(self.mesh)
        moved.groups = self.groups
        return moved.in_space(self.nodes.space) if "nodes" in vars(self) else moved

    def sibling(self, mesh: Mesh) -> GroupedMesh:
        """Return another mesh of this region, with this degree and these seams. It needs groups."""
        other = GroupedMesh(mesh, self.cells.degree)
        other.crs, other.seams = self.crs, self.seams
        return other

    def of_degree(self, degree: int) -> GroupedMesh:
        if degree == self.cells.degree:
            return self
        twin = copy(self)
        twin.cells = self.cells.of_degree(degree)
        vars(twin).pop("nodes", None)
        return twin

    def in_space(self, space: dolfinx.fem.FunctionSpace) -> GroupedMesh:
        """Return the mesh with the nodes of a Lagrange space on it, which has its seams."""
        twin = copy(self.of_degree(space.ufl_element().degree))
        twin.nodes = Nodes(twin.cells, space)
        return twin

    def borrowed(self) -> GroupedMesh:
        """Return the same mesh, with lists of groups and cargo that may be added to."""
        twin = copy(self)
        twin.groups, twin.cargo = self.groups.mapped(lambda members: members), dict(self.cargo)
        return twin

    def without_additions(self) -> GroupedMesh:
        twin = self.borrowed()
        twin.cargo = {}
        sides = {number for seam in self.seams for number in seam.groups}
        for groups in vars(twin.groups).values():
            groups.members = {n: m for n, m in groups.members.items() if n > ADDED or n in sides}
        return twin

    def entities(self, dimension: int) -> Indices:
        """Return the local numbers of each own cell's entities of a dimension."""
        topology, owned = self.mesh.topology, self.cells.owned
        if dimension == topology.dim:
            return owned[:, None]
        topology.create_entities(dimension)
        topology.create_connectivity(topology.dim, dimension)
        entities = topology.connectivity(topology.dim, dimension).array
        return entities.reshape(-1, len(basix.topology(self.cells.type)[dimension]))[: len(owned)]
