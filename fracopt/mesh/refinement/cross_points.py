"""Refines triangles towards vertices where regions of high diffusion touch, as on a checkerboard.

There the solution is like r^γ with γ near 0, and halving the cells gains next to nothing.
"""

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.bisection import Bisection, Edges, divisible, edge_ends
from fracopt.mesh.refinement.midpoints import Midpoints

_CONTRAST, _RATIO = 4, 0.25
_FOCUS = "focus"


def cross_points(domain: GroupedMesh, stiffness: Floats) -> Mask:
    """Return a flag for each corner of each own cell."""
    midpoints, logs = Midpoints(domain), np.log(stiffness)[:, None]
    corners, edges = np.hsplit(midpoints.of_cells, [3])
    jumps = 2 * np.abs(logs - midpoints.mean_at(edges, logs)[edges]) > np.log(_CONTRAST)
    ends = corners[:, edge_ends(domain.cells)]
    # Both of an edge's cells count it. The boundary stands for one change of material.
    changes = midpoints.sum_at(ends, jumps[..., None]) / 2 + 2 * midpoints.on(domain.boundary)
    return changes[corners] >= 4


def closing_in(domain: GroupedMesh, corners: Mask, times: int) -> list[Bisection]:
    """Cut the edges at the flagged corners, again and again, close to those."""
    first, second = edge_ends(domain.cells).T
    domain, steps = domain.borrowed(), []
    domain.cargo[_FOCUS] = corners.astype(float)
    for _ in range(times):
        nodes = domain.vertices
        blocked = nodes.on_cells(nodes.sum_at(nodes.of_cells[~divisible(domain.cells)])) > 0
        flags = (domain.cargo[_FOCUS] == 1) & ~blocked
        domain.cargo[_FOCUS] = flags.astype(float)
        cut = flags[:, first] != flags[:, second]
        x = domain.cells.points(domain.cells.owned, domain.cells.corners)
        lengths = np.linalg.norm(x[..., first] - x[..., second], axis=0)
        edges = Edges(cut * lengths, np.where(flags[:, first], _RATIO, 1 - _RATIO))
        steps.append(Bisection(domain, cut, edges))
        domain = steps[-1].fine
    del domain.cargo[_FOCUS]
    return steps
