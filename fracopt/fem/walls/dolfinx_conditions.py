"""Converts DOLFINx's DirichletBC to the facets and nodes that it fixes, and their values."""

from typing import Any

import dolfinx
import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere
from fracopt.mesh.cells import Cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.regions import Part
from fracopt.mesh.nodes import Function
from fracopt.mesh.polynomials import without_noise


def is_dolfinx_condition(given: Any) -> bool:
    return isinstance(given, dolfinx.fem.DirichletBC)


def holds_a_function(given: Any) -> bool:
    """Whether it is such a condition, and takes its values from a Function, not a Constant."""
    return is_dolfinx_condition(given) and hasattr(given.g, "function_space")


def values_of(condition: Any) -> Floats:
    """Return its value at each of its space's local degrees of freedom, and NaN at the others."""
    index_map = condition.function_space.dofmap.index_map
    values = np.full(index_map.size_local + index_map.num_ghosts, np.nan)
    condition.set(values)
    return values


def nodes_and_values(domain: GroupedMesh, condition: Any, name: str) -> tuple[Part, Function]:
    space, nodes = condition.function_space, domain.nodes
    layout, corners = space.dofmap.dof_layout, range(len(domain.cells.corners))
    at_corners = [layout.entity_dofs(0, corner) for corner in corners]
    scalar = space.dofmap.index_map_bs == 1 and not space.component()
    if not scalar or any(len(dofs) != 1 for dofs in at_corners):
        raise InputError(
            f"{name} must be a condition on a scalar Lagrange space, not on a subspace."
        )
    is_foreign = space.mesh.geometry.x.ctypes.data != domain.mesh.geometry.x.ctypes.data
    if anywhere(domain.comm, is_foreign and len(domain.cells.owned)):
        raise InputError(f"{name} belongs to another mesh.")
    given = values_of(condition)[space.dofmap.map()[domain.cells.owned]]
    cells, known = domain.cells, ~np.isnan(given[:, np.ravel(at_corners)])
    vertices = domain.vertices
    fixed = vertices.on_cells(vertices.sum_at(vertices.of_cells[known])) > 0
    if not anywhere(domain.comm, fixed):
        raise InputError(f"{name} fixes no node.")
    facets = fixed[:, cells.facets].all(axis=2) & domain.boundary
    values = _at_nodes(cells, space.element.basix_element, given)
    # Where its own space has no node between two fixed ones, only a wall is known to be fixed.
    known, (cell, facet) = ~np.isnan(values), np.nonzero(facets)
    if given.shape[1] == len(corners):
        on_walls = np.zeros_like(known)
        on_walls[cell[:, None], cells.element.facets[facet]] = True
        known[:, len(corners) :] &= on_walls[:, len(corners) :]
    is_held = nodes.on_cells(nodes.sum_at(nodes.of_cells[known])) > 0
    facets &= is_held[:, cells.element.facets].all(axis=2)
    values = nodes.mean_at(nodes.of_cells[known], values[known])
    return Part(facets, is_held), nodes.function(values, name)


def _at_nodes(cells: Cells, element: Any, given: Floats) -> Floats:
    """Interpolate each cell's values in an element. What needs an unknown one is NaN."""
    table = without_noise(element.tabulate(0, cells.element.points)[0, :, :, 0]).T
    return np.where(np.isnan(given) @ (table != 0), np.nan, np.nan_to_num(given) @ table)
