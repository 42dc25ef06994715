"""Functions as plain arrays on points and cells, for files and pictures."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.mesh.cells import corner_count
from fracopt.mesh.construction import create_mapping_element
from fracopt.mesh.nodes import Function
from fracopt.mesh.polynomials import HIGHEST_DEGREE, find_inverted, lagrange, without_noise


class FlatMesh:
    """Its points are the geometry's nodes for degree 1, and else the nodes of that degree.

    Both sides of a seam have their own, and if it is `discontinuous` so has every cell. Building it
    is collective.

    Attributes:
        points: Those of this rank, of which the first `count` are its own.
        cells: The points of each own cell.
        sub_cells: The corners, among a cell's points, of the straight cells that show it.
    """

    def __init__(self, mesh: Mesh, degree: int = 1, discontinuous: bool = False) -> None:
        self.mesh, self.degree, self.cell_type = mesh, degree, mesh.topology.cell_name()
        self._numbering, self._all_cells = mesh.geometry.index_map(), mesh.geometry.dofmaps[0]
        self.points: Floats = mesh.geometry.x
        self._reference = create_mapping_element(mesh).points
        self.sub_cells: Indices = np.arange(corner_count(self.cell_type))[None]
        if degree > 1 or discontinuous:
            space = dolfinx.fem.functionspace(mesh, ("DG" if discontinuous else "Lagrange", degree))
            self._numbering, self._all_cells = space.dofmap.index_map, space.dofmap.list
            self.points, element = (
                space.tabulate_dof_coordinates(),
                lagrange(self.cell_type, degree),
            )
            self._reference, self.sub_cells = element.points, element.sub_cells
        self.count: int = self._numbering.size_local
        self.cells: Indices = self._all_cells[
            : mesh.topology.index_map(mesh.topology.dim).size_local
        ]

    @classmethod
    def for_all(cls, functions: Iterable[Function], discontinuous: bool = False) -> FlatMesh:
        """Return the one that holds continuous Lagrange functions whole."""
        spaces = [function.function_space for function in functions]
        return cls(spaces[0].mesh, max(map(lagrange_degree, spaces)) or 1, discontinuous)

    def global_cells(self) -> Indices:
        numbers = np.arange(len(self.points), dtype=np.int32)
        return self._numbering.local_to_global(numbers).take(self.cells)

    def values(self, function: Function) -> tuple[str, Floats]:
        """Return "Cell" with the values on the own cells, or "Node" with those at all points."""
        if function.ufl_shape:
            raise InputError("Only a scalar Function can be saved as a state.")
        space, dofs = function.function_space, function.function_space.dofmap.list
        if dofs.shape[1] == 1:
            return "Cell", function.x.array[dofs[: len(self.cells), 0]]
        function.x.scatter_forward()
        table = without_noise(space.element.basix_element.tabulate(0, self._reference)[0, :, :, 0])
        values, at_dofs = np.zeros(len(self.points)), function.x.array.take(dofs)
        is_nodal = np.array_equal(table, np.eye(len(table)))
        values.put(self._all_cells, at_dofs if is_nodal else at_dofs @ table.T)
        return "Node", values

    def evaluate_on_cells(self, function: Function) -> Floats:
        """Return a row for each own cell, with the values at the nodes of the `degree`."""
        space, nodes = function.function_space, lagrange(self.cell_type, self.degree).points
        table = without_noise(space.element.basix_element.tabulate(0, nodes)[0, :, :, 0])
        return function.x.array[space.dofmap.list[: len(self.cells)]] @ table.T

    @cached_property
    def inverted_cells(self) -> Mask:
        """Flags the own cells of negative orientation. Those of a manifold have no orientation."""
        geometry = self.mesh.geometry
        if geometry.dim > self.mesh.topology.dim:
            return np.zeros(len(self.cells), bool)
        return find_inverted(self.cell_type, geometry.x, geometry.dofmaps[0][: len(self.cells)])


def is_discontinuous(function: Function) -> bool:
    """Whether it is a discontinuous scalar polynomial, other than a constant on each cell."""
    element = function.ufl_element()
    return element.discontinuous and element.dim > 1 and not function.ufl_shape


def lagrange_degree(space: Any) -> int:
    """Return the degree of a scalar, continuous Lagrange space, or 0 for any other."""
    element = space.ufl_element()
    is_lagrange = element.family_name == "P" and not element.discontinuous
    is_usable = is_lagrange and not element.reference_value_shape
    return element.degree if is_usable and element.degree <= HIGHEST_DEGREE else 0


def own_points(mesh: Mesh) -> Floats:
    return mesh.geometry.x[: mesh.geometry.index_map().size_local]


def own_cells(mesh: Mesh) -> Indices:
    """Return the global numbers of each own cell's geometry nodes."""
    return FlatMesh(mesh).global_cells()
