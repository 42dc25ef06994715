"""A metric for edge lengths under which bisection gives graded, anisotropic boundary layers.

Edges are measured on the graph of ψ = reach·(distance/reach)^(1/power), with the distance from the
Dirichlet boundary (the walls). Shape-regular cells there are thin at a wall, graded like ξ^power.
If the mesh has a diffusion's metric, both the edges and ψ are measured in that.
"""

import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import anywhere, largest
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.members import ADDED, pack, unpack
from fracopt.mesh.refinement.bisection import Bisection, Edges, edge_ends
from fracopt.mesh.refinement.metric import METRIC, edge_lengths, stretch_across
from fracopt.mesh.refinement.midpoints import Midpoints

DISTANCE = "wall_distance"
_WALLS = 2 * ADDED
# The reach, over the largest distance. Anything from 1 to 2 was measured to serve alike.
_REACH = 1.5
_HALVINGS = 12


def grading_power(s: float, degree: int) -> float:
    """Like distance^(2s), a solution regains the error h² from a power above 2/(2s + ½).

    A higher degree gets its layers by slicing instead.
    """
    return max(1.0, 2.2 / (2 * s + 0.5)) if degree == 1 else 1.0


def set_walls(domain: GroupedMesh, walls: Mask) -> None:
    """Note the facets in the domain, and the distances if it has inherited none."""
    domain.groups.facets.members[_WALLS] = pack(walls)
    if DISTANCE in domain.cargo or not anywhere(domain.comm, walls):
        return
    x = domain.cells.points(domain.cells.owned, domain.cells.corners).transpose(1, 2, 0)
    on_walls = np.concatenate(domain.comm.allgather(np.unique(x[_on_walls(domain)], axis=0)))
    domain.cargo[DISTANCE] = KDTree(on_walls).query(x)[0]


def without_bridges(domain: GroupedMesh) -> GroupedMesh:
    """Cut the inner edges that have both ends on walls, which would get a layer of their own."""
    cells, midpoints = domain.cells, Midpoints(domain)
    on_walls = midpoints.on(walls_of(domain))[midpoints.of_cells]
    bridges = on_walls[:, edge_ends(cells)].all(axis=2) & ~on_walls[:, len(cells.corners) :]
    if not anywhere(domain.comm, bridges):
        return domain
    return Bisection(domain, bridges, graded_edges(domain, 1)).fine


def graded_edges(domain: GroupedMesh, power: float) -> Edges:
    """Return the lifted edges' lengths, and the cuts that halve them."""
    first, second = edge_ends(domain.cells).T
    x = domain.cells.points(domain.cells.owned, domain.cells.corners)
    lengths = edge_lengths(domain)
    if power == 1 or DISTANCE not in domain.cargo:
        return Edges(lengths * _tie_breaker(domain, x), np.full_like(lengths, 0.5))
    distance = wall_distances(domain)
    stretch = stretch_across(domain, distance)
    reach = _REACH * largest(domain.comm, distance)
    start, rise = distance[:, first], distance[:, second] - distance[:, first]

    def height(share: Floats | float) -> Floats:
        return stretch * reach * (np.maximum(start + share * rise, 0) / reach) ** (1 / power)

    bottom, top, cuts = height(0.0), height(1.0), np.full_like(lengths, 0.5)
    for halving in range(2, 2 + _HALVINGS):
        middle = height(cuts)
        excess = (2 * cuts - 1) * lengths**2 + (middle - bottom) ** 2 - (top - middle) ** 2
        cuts -= np.sign(excess) * (np.abs(excess) > 1e-6 * lengths**2) * 0.5**halving
    return Edges(np.hypot(lengths, top - bottom) * _tie_breaker(domain, x), cuts)


def walls_of(domain: GroupedMesh) -> Mask:
    return unpack(domain.groups.facets.members[_WALLS], len(domain.cells.facets))


def _on_walls(domain: GroupedMesh) -> Mask:
    """Return whether each corner of each own cell lies on a wall."""
    nodes = domain.vertices
    return nodes.on_cells(nodes.sum_at(nodes.of_facets(walls_of(domain)))) > 0


def wall_distances(domain: GroupedMesh) -> Floats:
    """Return them by cell and corner. A node between two walls has inherited 0, and gets more."""
    first, second = edge_ends(domain.cells).T
    x = domain.cells.points(domain.cells.owned, domain.cells.corners)
    lengths = np.linalg.norm(x[..., second] - x[..., first], axis=0)
    nodes, on_walls = domain.vertices, _on_walls(domain)
    near = nodes.on_cells(nodes.mean_at(nodes.of_cells, lengths.min(axis=1, keepdims=True)))
    inherited = domain.cargo[DISTANCE]
    domain.cargo[DISTANCE] = np.where(inherited > 0, inherited, 0.7 * near) * ~on_walls
    return domain.cargo[DISTANCE]


def _tie_breaker(domain: GroupedMesh, x: Floats) -> Floats:
    """Rank equal edges by their place and direction, so that rounding and numbering do not."""
    first, second = edge_ends(domain.cells).T
    along = np.tensordot([0.61, 0.47, 0.29], x - domain.cells.box[0][:, None, None], 1)
    steps = np.abs(along[:, second] - along[:, first])
    direction = steps / np.linalg.norm(x[..., second] - x[..., first], axis=0)
    # The long edges of a needle differ very little, and a metric makes needles of most cells.
    size = 1e-5 if METRIC in domain.cargo else 1
    places = along[:, first] + along[:, second]
    return 1 + size * 1e-3 * direction + size * 1e-5 * places / domain.cells.extent
