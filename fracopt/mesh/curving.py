"""Bends straight cells. The curved mesh shares their topology, and so their numbers."""

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from fracopt.base.arrays import Floats
from fracopt.base.parallel import largest
from fracopt.mesh.construction import create_mesh_from_space
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.polynomials import Lagrange, lagrange, lagrange_with

# A built-in shape's curved boundary is met to this share of its size, by the least degree that can.
_GAP = 1e-10
_DEGREES = (2, 4, 6, 8)


def curved_mesh(straight: Mesh, x: Floats) -> Mesh:
    """`x` has the nodes of some degree, as (cells, nodes, 3). There must be no ghost cells."""
    degree = lagrange_with(straight.topology.cell_name(), x.shape[1]).degree
    space = dolfinx.fem.functionspace(straight, ("Lagrange", degree))
    points = dolfinx.la.vector(space.dofmap.index_map, 3)
    points.array.reshape(-1, 3)[space.dofmap.list] = x
    points.scatter_forward()
    return create_mesh_from_space(space, points.array.reshape(-1, 3)[:, : straight.geometry.dim])


def bent(domain: GroupedMesh, x: Floats) -> GroupedMesh:
    curved = domain.sibling(curved_mesh(domain.mesh, x))
    curved.groups = domain.groups
    return curved


def bent_onto_boundary(domain: GroupedMesh) -> GroupedMesh:
    """Make triangles follow the true boundary, if that is known.

    Refinement keeps their shape, so they follow it more closely than any solution will need.
    """
    cells, onto = domain.cells, domain.onto_boundary
    if onto is None:
        return domain
    cell, facet = np.nonzero(domain.exterior)
    ends = cells.corners[cells.facets]
    between = 0.61 * ends[:, 0] + 0.39 * ends[:, 1]
    for degree in _DEGREES:
        x = _blended(domain, element := lagrange(cells.name, degree))
        samples = np.einsum("fi,fix->fx", element.basis(between)[facet], x[cell])
        if largest(cells.comm, np.abs(onto(samples) - samples)) <= _GAP * cells.extent:
            break
    return bent(domain, x)


def _blended(domain: GroupedMesh, element: Lagrange) -> Floats:
    """Szabó and Babuška's blending spreads an edge's bulge smoothly, which keeps the order."""
    assert domain.onto_boundary is not None
    cells, shares = domain.cells, domain.cells.linear.basis(element.points).T
    x = cells.points(cells.owned, element.points).transpose(1, 2, 0)
    for is_outer, (first, second) in zip(domain.exterior.T, cells.facets, strict=True):
        along, bubble = (1 + shares[second] - shares[first]) / 2, shares[first] * shares[second]
        weights = np.divide(bubble, along * (1 - along), 0 * bubble, where=bubble > 0)
        start, end = x[is_outer, first, None], x[is_outer, second, None]
        chord = start + along[:, None] * (end - start)
        arc = domain.onto_boundary(chord.reshape(-1, 3)).reshape(chord.shape)
        x[is_outer] += weights[:, None] * (arc - chord)
    return x
