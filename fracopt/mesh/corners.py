"""Finds re-entrant corners, at which solutions are singular."""

from itertools import combinations

import basix
import numpy as np

from fracopt.base.parallel import anywhere
from fracopt.mesh.grouped import GroupedMesh

# In radians. Curved cells meet at nearly straight angles, and so weak a singularity does not show.
_ANGLE_TOLERANCE = 0.02


def has_reentrant_corner(domain: GroupedMesh) -> bool:
    """Whether the angles at a vertex in 2D, or at an edge in 3D, exceed π on the boundary.

    Within a surface the limit is 2π. Collective.
    """
    if domain.cells.dimension == 1:
        return False
    nodes = domain.of_degree(2).nodes
    cells, angle_sums = nodes.cells, np.zeros(nodes.count)
    facets = zip(cells.element.facets, basix.cell.facet_outward_normals(cells.type), strict=True)
    for (first_nodes, first_normal), (second_nodes, second_normal) in combinations(facets, 2):
        if shared_nodes := {*first_nodes} & {*second_nodes}:
            node = max(shared_nodes)  # in 3D, the midpoint of the shared edge
            tangents = cells.tangents(cells.owned, cells.element.points[[node]])[..., 0]
            normals = (
                np.linalg.pinv(tangents.transpose(2, 0, 1)) @ np.c_[first_normal, second_normal]
            )
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            angles = np.arccos(np.clip(-normals.prod(axis=2).sum(axis=1), -1, 1))
            angle_sums += nodes.sum_at(nodes.of_cells[:, node], angles)
    is_on_boundary = nodes.sum_at(nodes.of_facets(domain.boundary)) > 0
    limits = np.where(is_on_boundary, np.pi, 2 * np.pi)
    return anywhere(domain.comm, angle_sums > limits + _ANGLE_TOLERANCE)
