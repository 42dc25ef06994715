"""Constructs DOLFINx meshes and spaces from arrays, where its Python layer cannot."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from fracopt.base.arrays import Floats, Indices
from fracopt.base.parallel import Comm

# The MPI tag with which an IndexMap finds its neighbours.
_NEIGHBOR_TAG = 1202


def create_mapping_element(mesh: Mesh) -> Any:
    """Return the mesh's coordinate element as a Basix element."""
    mapping, cell_type = mesh.geometry.cmaps[0], basix.CellType[mesh.topology.cell_name()]
    variant = basix.LagrangeVariant(int(mapping.variant))
    return basix.create_element(basix.ElementFamily.P, cell_type, mapping.degree, variant)


def create_mesh(
    comm: Comm,
    cell_type: str,
    cells: Indices,
    points: Floats,
    partition: bool | Indices = True,
    variant: int | None = None,
) -> Mesh:
    """Create a mesh without ghost cells.

    `partition` is true for the graph partitioner, false if each rank keeps the cells that it gave,
    or the rank of each cell.
    The cells' order follows from their nodes, whose spacing is Basix's Lagrange `variant`.
    """

    def get_destinations(*_: Any) -> Any:
        return dolfinx.graph.adjacencylist(np.asarray(partition, np.int32)[:, None])._cpp_object

    spacing = basix.LagrangeVariant.unset if variant is None else basix.LagrangeVariant(variant)
    shape = (points.shape[1],)
    candidates = (
        basix.ufl.element("Lagrange", cell_type, d, spacing, shape=shape) for d in range(1, 11)
    )
    element = next(element for element in candidates if element.dim == cells.shape[1] * shape[0])
    partitioner: Any = get_destinations if isinstance(partition, np.ndarray) else None
    if partition is True and comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, 2)
    # The Python layer cannot let cells stay where they are. And without these keywords, the binding
    # first tries to take each cell for an array of its own, which takes as long as all else.
    mesh = dolfinx.cpp.mesh.create_mesh(
        comm=comm,
        cells=np.ascontiguousarray(cells, np.int64),
        element=dolfinx.fem.coordinate_element(element.basix_element)._cpp_object,
        x=np.ascontiguousarray(points, np.float64),
        partitioner=partitioner,
        max_facet_to_cell_links=2,
    )
    return Mesh(mesh, ufl.Mesh(element))


def create_mesh_from_space(space: Any, points: Floats) -> Mesh:
    """Return a mesh on the topology of a Lagrange space, whose nodes lie at `points`."""
    mesh, index_map, scalar = space.mesh, space.dofmap.index_map, space.ufl_element()
    element = basix.ufl.blocked_element(scalar, (points.shape[1],))
    geometry = dolfinx.cpp.mesh.Geometry_float64(
        index_map,
        np.ascontiguousarray(space.dofmap.list),
        dolfinx.fem.coordinate_element(scalar.basix_element)._cpp_object,
        np.ascontiguousarray(points),
        index_map.local_to_global(np.arange(len(points), dtype=np.int32)),
    )
    curved = dolfinx.cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, geometry)
    return Mesh(curved, ufl.Mesh(element))


def create_renumbered_space(
    space: Any, cells: Indices, owned_count: int, ghosts: Indices, owners: Indices
) -> Any:
    """Return `space` with the local nodes `cells`. Those from `owned_count` on are ghosts."""
    index_map = dolfinx.common.IndexMap(
        space.mesh.comm,
        owned_count,
        ghosts.astype(np.int64),
        owners.astype(np.int32),
        _NEIGHBOR_TAG,
    )
    links = dolfinx.graph.adjacencylist(np.ascontiguousarray(cells, np.int32))._cpp_object
    dofmap = dolfinx.cpp.fem.DofMap(space.dofmap.dof_layout, index_map, 1, links, 1)
    cpp_space = dolfinx.cpp.fem.FunctionSpace_float64(
        space.mesh._cpp_object, space.element._cpp_object, dofmap
    )
    return dolfinx.fem.FunctionSpace(space.mesh, space.ufl_element(), cpp_space)
