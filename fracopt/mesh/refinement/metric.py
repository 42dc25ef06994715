"""Lengths and angles in the metric of an anisotropic diffusion K, in which K is isotropic."""

from itertools import combinations

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import anywhere
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.bisection import edge_ends

# The cargo that holds K^(−1/2) on each cell, scaled to keep volumes. An isotropic mesh has none.
METRIC = "metric"
# Up to this ratio of K's eigenvalues, cells that are sound in one metric are so in the other.
_ISOTROPIC = 2.001


def in_metric_of(domain: GroupedMesh, diffusion: Floats | None) -> GroupedMesh:
    """Return the mesh with the metric of a matrix on each own cell. None stands for a scalar."""
    cells, domain = domain.cells, domain.borrowed()
    domain.cargo.pop(METRIC, None)
    if diffusion is None:
        return domain
    # On a surface, only the part of K along it acts.
    axes = np.linalg.qr(cells.tangents(cells.owned, cells.centre)[..., 0].T)[0]
    given = axes[:, : diffusion.shape[1]]
    values, vectors = np.linalg.eigh(given.swapaxes(1, 2) @ diffusion @ given)
    if anywhere(domain.comm, values[:, -1] > _ISOTROPIC * values[:, 0]):
        logs, axes = np.log(np.maximum(values / values[:, -1:], 1e-16)), axes @ vectors
        stretches = np.exp((logs.mean(axis=1, keepdims=True) - logs) / 2)
        domain.cargo[METRIC] = ((axes * stretches[:, None]) @ axes.swapaxes(1, 2))[:, None]
    return domain


def edge_lengths(domain: GroupedMesh) -> Floats:
    """Return each own cell's view of its edges' lengths."""
    first, second = edge_ends(domain.cells).T
    x = _corners(domain)
    return np.linalg.norm(x[..., second] - x[..., first], axis=0)


def stretch_across(domain: GroupedMesh, corner_values: Floats) -> Floats | float:
    """Return by how much the metric parts a function's level sets, as a column for own cells."""
    if METRIC not in domain.cargo:
        return 1.0
    rises, slopes = (corner_values[:, 1:] - corner_values[:, :1])[..., None], []
    for x in (domain.cells.points(domain.cells.owned, domain.cells.corners), _corners(domain)):
        sides = (x[..., 1:] - x[..., :1]).transpose(1, 2, 0)
        slopes.append(np.linalg.norm(np.linalg.pinv(sides) @ rises, axis=1))
    return np.divide(slopes[0], slopes[1], np.ones_like(slopes[0]), where=slopes[1] > 0)


def largest_angles(domain: GroupedMesh) -> Floats:
    """Return the largest angle between two edges of each own simplex, in degrees."""
    x = _corners(domain)
    cosines = np.ones(x.shape[1])
    for corner in range(x.shape[2]):
        sides = np.delete(x - x[..., corner, None], corner, axis=2)
        for a, b in combinations(np.moveaxis(sides / np.linalg.norm(sides, axis=0), 2, 0), 2):
            cosines = np.minimum(cosines, (a * b).sum(axis=0))
    return np.degrees(np.arccos(np.maximum(cosines, -1)))


def _corners(domain: GroupedMesh) -> Floats:
    x = domain.cells.points(domain.cells.owned, domain.cells.corners)
    if METRIC not in domain.cargo:
        return x
    return np.einsum("cij,jck->ick", domain.cargo[METRIC][:, 0], x - x[..., :1])
