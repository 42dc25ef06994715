"""Integrals of the nodal basis over balls."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.cells import Cells, simplex_rule
from fracopt.mesh.nodes import Nodes
from fracopt.mesh.polynomials import SIMPLICES

# By dimension: pieces across the sphere are halved until they are this share of the radius.
_FINEST = {1: 1e-4, 2: 1 / 32, 3: 1 / 5}
_PAIRS_AT_ONCE = 512


def ball_integrals(nodes: Nodes, centres: Floats, radius: float) -> sparse.csr_array:
    """Return a row for each ball, over this rank's cells, with a column for each local node."""
    cells, tree = nodes.cells, KDTree(centres)
    middles = cells.points(cells.owned, cells.centre)[:, :, 0].T
    reach = radius + cells.diameters * (1 if cells.affine else 2)
    near = np.flatnonzero(tree.query(middles)[0] <= reach)
    found = tree.query_ball_point(middles[near], reach[near])
    cell = np.repeat(near, [len(each) for each in found])
    ball = np.concatenate([np.zeros(0, int), *found]).astype(int)
    integrals = np.empty((len(cell), cells.element.size))
    for first in range(0, len(cell), _PAIRS_AT_ONCE):
        part = slice(first, first + _PAIRS_AT_ONCE)
        integrals[part] = _over_balls(cells, cell[part], centres[ball[part]], radius)
    places = np.repeat(ball, integrals.shape[1]), nodes.of_cells[cell].ravel()
    matrix = sparse.csr_array((integrals.ravel(), places), (len(centres), nodes.with_ghosts_count))
    matrix.eliminate_zeros()
    return matrix


def _over_balls(cells: Cells, chosen: Indices, centres: Floats, radius: float) -> Floats:
    """Each piece is a simplex. Its vertices have reference coordinates, then those in the ball."""
    count, size = len(chosen), cells.dimension
    split = np.array(SIMPLICES.get(cells.name, [range(size + 1)]))
    corners = (cells.points(chosen, cells.corners).transpose(1, 2, 0) - centres[:, None]) / radius
    vertices = np.concatenate([np.tile(cells.corners, (count, 1, 1)), corners], axis=2)
    pieces = vertices[:, split].reshape(-1, size + 1, size + 3)
    owners = np.repeat(np.arange(count), len(split))
    integrals = np.zeros((count, cells.element.size))
    rule = simplex_rule(size, cells.degree * (1 if cells.simplices else size))
    first, second = np.array(list(combinations(range(split.shape[1]), 2))).T
    while len(pieces):
        x, middles = pieces[:, :, size:], pieces.mean(axis=1)
        distances = np.linalg.norm(middles[:, size:], axis=1)
        lengths = np.linalg.norm(x[:, first] - x[:, second], axis=2)
        radii = np.linalg.norm(x, axis=2)
        longest = lengths.max(axis=1)
        is_inside, is_near = radii.max(axis=1) <= 1, distances < 1 + longest
        done = is_inside | (is_near & (longest <= _FINEST[cells.dimension]))
        # Of a last piece, the share that a ramp of the same spread of distances gives.
        shares = np.clip(0.5 + (1 - distances) / np.maximum(np.ptp(radii, axis=1), 1e-300), 0, 1)
        parts = _integrals(cells, chosen[owners[done]], pieces[done, :, :size], rule)
        np.add.at(integrals, owners[done], np.where(is_inside, 1, shares)[done, None] * parts)

        halved = is_near & ~done
        pieces, edge = pieces[halved], lengths[halved].argmax(axis=1)
        rows, owners = np.arange(len(pieces)), np.tile(owners[halved], 2)
        midpoints = (pieces[rows, first[edge]] + pieces[rows, second[edge]]) / 2
        if not cells.affine:
            parents = owners[: len(pieces)]
            x = cells.map_at(chosen[parents], midpoints[:, :size])[0].T
            midpoints[:, size:] = (x - centres[parents]) / radius
        left, right = pieces, pieces.copy()
        left[rows, first[edge]] = right[rows, second[edge]] = midpoints
        pieces = np.concatenate([left, right])
    return integrals


def _integrals(
    cells: Cells, chosen: Indices, corners: Floats, rule: tuple[Floats, Floats]
) -> Floats:
    """Integrate the basis over simplices that are given in the reference cell."""
    points, shape = (rule[0] @ corners).reshape(-1, cells.dimension), (len(chosen), len(rule[1]))
    shares = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    weights = cells.densities(chosen.repeat(shape[1]), points).reshape(shape) * rule[1]
    basis = cells.basis(points).reshape(*shape, cells.element.size)
    return np.einsum("p,pq,pqi->pi", shares, weights, basis)
