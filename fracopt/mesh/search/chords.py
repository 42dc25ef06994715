"""Estimates the gap between a mesh's flat facets and the curved boundary or surface they follow."""

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.nodes import Nodes

# Half the squared sine of the turn between two facets. From 50° on it is a corner, and no curve.
_CORNER = 0.3


def chord_heights(domain: GroupedMesh) -> Floats:
    """Return, for each own cell, about three times the height of the arcs over its flat pieces."""
    cells, nodes = domain.cells, domain.vertices
    bends = np.zeros(nodes.count)
    if cells.dimension > 1:
        x = domain.boundary_vertices()[1]
        bends = _bends(nodes, nodes.of_facets(domain.exterior), x, cells.dimension - 1)
    if cells.mesh.geometry.dim > cells.dimension:
        x = cells.points(cells.owned, cells.corners)
        bends = np.maximum(bends, _bends(nodes, nodes.of_cells, x, cells.dimension))
    return 0.5 * cells.diameters * np.sqrt(nodes.on_cells(bends).max(axis=1, initial=0))


def _bends(nodes: Nodes, corners: Indices, x: Floats, dimension: int) -> Floats:
    """Return how much the pieces around each node are tilted against their mean."""
    edges = (x[:, :, 1 : dimension + 1] - x[:, :, :1]).transpose(1, 0, 2)
    frames = np.linalg.qr(edges)[0] if len(edges) else edges
    tilts = np.full(corners.shape, float(dimension))
    for entry in (frames @ frames.swapaxes(1, 2)).reshape(len(frames), 9).T[:, :, None]:
        tilts -= entry * nodes.with_ghosts(nodes.mean_at(corners, entry))[corners]
    is_corner = nodes.sum_at(corners, tilts > _CORNER) > 0
    return np.where(is_corner, 0, nodes.mean_at(corners, np.where(tilts > 1e-14, tilts, 0)))
