"""Builds a refined mesh on its parent cells' ranks, and transfers groups and fields to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.mesh.cells import chunks
from fracopt.mesh.construction import create_mesh
from fracopt.mesh.curving import curved_mesh
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.members import Groups, MeshGroups, pack, pieces
from fracopt.mesh.polynomials import lagrange, lagrange_with

# Of the tables that are held at a time.
_ENTRIES = 2**18


@dataclass
class Children:
    """A rank's new cells.

    Attributes:
        nodes: Their corners' global numbers.
        own_points: The coordinates of this rank's share of those numbers.
        parents: The own cell that each lies in.
        patterns: Which of `bases` each has.
        bases: The parent's linear basis at a child's corners.
    """

    nodes: Indices
    own_points: Floats
    parents: Indices
    patterns: Indices
    bases: Floats


class Descent:
    """The refined domain `fine`, with the coarse one's degree, groups, cargo and curved shape."""

    def __init__(self, coarse: GroupedMesh, children: Children) -> None:
        self._cells = cells = coarse.cells
        points = children.own_points[:, : cells.mesh.geometry.dim]
        mesh = create_mesh(cells.comm, cells.name, children.nodes, points, False)
        first = cells.comm.exscan(len(children.nodes)) or 0
        self._order = mesh.topology.original_cell_index - first
        self._parents = children.parents[self._order]
        self._patterns = children.patterns[self._order]
        self._bases = children.bases
        if cells.curved:
            nodes = lagrange(cells.name, cells.mesh.geometry.cmaps[0].degree).points
            x = cells.points(cells.owned, nodes).transpose(1, 2, 0)
            mesh = curved_mesh(mesh, self.transfer(x - x[:, :1]) + x[self._parents, :1])
        self.fine = coarse.sibling(mesh)

        groups, corners = coarse.groups, pieces(cells.name)
        self.fine.groups = MeshGroups(
            groups.cells.mapped(lambda members: members[self._parents]),
            groups.facets.mapped(self._carrier(corners[-len(cells.facets) :], groups.facets)),
            groups.points.mapped(self._carrier(corners, groups.points)),
        )
        self.fine.cargo = {name: self.transfer(values) for name, values in coarse.cargo.items()}

    def transfer(self, values: Floats) -> Floats:
        """Carry a polynomial on each cell, given at the nodes of any degree, to the fine cells."""
        width, fine = values.shape[1], values[self._parents]
        if width == 1:
            return fine
        fine = fine.astype(float, copy=False)
        for chunk, tables in self._tables(width):
            fine[chunk] = np.einsum("cij,cj...->ci...", tables, fine[chunk])
        return fine

    def fitted(self, values: Floats) -> Floats:
        """The way back: return the polynomials that are nearest in L² on each coarse cell."""
        volumes, width = self.fine.cells.volumes, values.shape[1]
        shares = volumes / self.sums_by_parent(volumes)[self._parents]
        coarse = np.zeros((len(self._cells.owned), width))
        parts = shares[:, None] * values
        if width > 1:
            points, weights = self._cells.rule
            basis = lagrange_with(self._cells.name, width).basis(points)
            mass = basis.T * weights @ basis
            for chunk, tables in self._tables(width):
                parts[chunk] = np.einsum("ci,cij->cj", parts[chunk] @ mass, tables) @ np.linalg.inv(
                    mass
                )
        np.add.at(coarse, self._parents, parts)
        return coarse

    def _tables(self, width: int) -> Iterator[tuple[Indices, Floats]]:
        """Yield fine cells that are not their parents, with the parents' basis at their nodes."""
        cells, element = self._cells, lagrange_with(self._cells.name, width)
        is_whole = (self._bases == np.eye(len(cells.corners))).all(axis=(1, 2))
        changed = np.flatnonzero(~is_whole[self._patterns])
        for chunk in filter(len, chunks(changed, _ENTRIES // width**2 + 1)):
            patterns, rows = np.unique(self._patterns[chunk], return_inverse=True)
            tables = self._bases[patterns]
            if element.degree > 1:
                points = cells.linear.basis(element.points) @ tables @ cells.corners
                tables = element.basis(np.concatenate(points)).reshape(-1, width, width)
            yield chunk, tables[rows]

    def at_coarse_corners(self, corner_values: Floats) -> Floats:
        pattern, corner, vertex = np.nonzero(self._bases == 1)
        vertices = np.full(self._bases.shape[:2], -1)
        vertices[pattern, corner] = vertex
        cell, corner = np.nonzero(vertices[self._patterns] >= 0)
        coarse = np.empty((len(self._cells.owned), corner_values.shape[1]))
        vertex = vertices[self._patterns[cell], corner]
        coarse[self._parents[cell], vertex] = corner_values[cell, corner]
        return coarse

    def sums_by_parent(self, values: Floats) -> Floats:
        return np.bincount(self._parents, values, len(self._cells.owned))

    def _carrier(self, corners: Mask, groups: Groups) -> Callable[[Indices], Indices]:
        """Return what carries bits for entities that have these corners."""
        bases = self._bases if groups.members else self._bases[:0]
        # A child's corner is off a parent's entity if another basis function is not 0 there.
        off = (bases != 0) @ ~corners.T
        lies_on = ~(corners @ off)
        parents_of = pack(lies_on.reshape(-1, len(corners))).reshape(-1, len(corners))
        return lambda members: pack(parents_of[self._patterns] & members[self._parents, None] != 0)
