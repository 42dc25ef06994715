"""Ridges, where a wall bends or ends: vertices in 2D, and edges in 3D."""

import numpy as np

from fracopt.base.arrays import Mask
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.polynomials import lagrange
from fracopt.mesh.refinement.grading import DISTANCE, walls_of
from fracopt.mesh.refinement.midpoints import Midpoints

# Half the squared sine of the least turn between two facets that counts, which is 10°.
_TURN = 0.015


def at_ridges(domain: GroupedMesh) -> Mask:
    """Return whether each own simplex touches one."""
    if domain.cells.dimension == 1 or DISTANCE not in domain.cargo:
        return np.zeros(len(domain.cells.owned), bool)
    midpoints, walls = Midpoints(domain), walls_of(domain)
    has_ended = midpoints.on(walls) & midpoints.on(domain.boundary & ~walls)
    return (has_ended | _bends(domain, midpoints, walls))[midpoints.of_cells].any(axis=1)


def _bends(domain: GroupedMesh, midpoints: Midpoints, walls: Mask) -> Mask:
    """Return the nodes at which the tangents of the walls' facets differ."""
    cells, nodes, projections = domain.cells, [], []
    on_facets = lagrange(cells.name, 2).facets
    for is_wall, corners, own in zip(walls.T, cells.corners[cells.facets], on_facets, strict=True):
        chosen, places = cells.owned[is_wall], midpoints.reference[own]
        tangents = np.tensordot(corners[1:] - corners[0], cells.tangents(chosen, places), 1)
        frames = np.linalg.qr(tangents.transpose(2, 3, 1, 0))[0]
        shape = len(chosen), len(own), 3, 3
        projections.append(np.broadcast_to(frames @ frames.swapaxes(2, 3), shape).reshape(-1, 9))
        nodes.append(midpoints.of_cells[chosen][:, own].ravel())
    every = np.concatenate(nodes)
    squares = sum(midpoints.mean_at(every, entry) ** 2 for entry in np.vstack(projections).T)
    return midpoints.on(walls) & (cells.dimension - 1 - squares > _TURN)
