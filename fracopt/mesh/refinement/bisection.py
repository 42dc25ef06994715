"""Local refinement of simplices by the longest edges, after Plaza and Carey (2000).

DOLFINx's does the same, but always cuts at the midpoint and uses Euclidean lengths. Anisotropic
boundary layers need other cut points and another metric.
"""

from dataclasses import dataclass
from itertools import combinations

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.parallel import anywhere
from fracopt.mesh.cells import Cells, measure
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.descent import Children, Descent
from fracopt.mesh.refinement.midpoints import Midpoints

# A cell is left alone once its height is this share of the coordinates' size.
THINNEST = 1e-11


@dataclass
class Edges:
    """For each edge of each own cell: what counts as its length, and where to cut it.

    `cuts` are shares of the way from the first of its `edge_ends`.
    """

    lengths: Floats
    cuts: Floats


def edge_ends(cells: Cells) -> Indices:
    return np.array(basix.topology(cells.type)[1])


def divisible(cells: Cells) -> Mask:
    x = cells.points(cells.owned, cells.corners)
    heights = cells.volumes
    if cells.dimension > 1:
        facets = x[:, :, cells.facets]
        areas = measure(np.moveaxis(facets[..., 1:] - facets[..., :1], 3, 0))
        heights = heights / areas.max(axis=1)
    is_flat = cells.volumes < THINNEST * 10 * cells.diameters**cells.dimension
    return (heights > THINNEST * np.abs(cells.box).max()) & ~is_flat


class Bisection(Descent):
    """Cuts the longest edge of each marked cell, and whichever others keep the shapes sound.

    `marked` may also have a flag for each edge of each cell.

    Attributes:
        generations: How often each fine cell's parent was bisected to give it.
    """

    def __init__(self, coarse: GroupedMesh, marked: Mask, edges: Edges) -> None:
        cells, midpoints = coarse.cells, Midpoints(coarse)
        size, ends, numbers = len(cells.corners), edge_ends(cells), midpoints.labels
        at_edges, every = midpoints.of_cells[:, size:], midpoints.with_ghost_cells

        # Neighbours must agree, to the last bit, on each edge's rank and cut.
        lengths = midpoints.mean_at(at_edges, edges.lengths)
        longest_first = np.lexsort((numbers[at_edges], -lengths[at_edges]))
        backwards = numbers[every[:, ends[:, 0]]] > numbers[every[:, ends[:, 1]]]
        cuts = _turned(edges.cuts, backwards[cells.owned])
        cuts = midpoints.mean_at(at_edges, cuts)
        split = _closure(midpoints, marked, longest_first, ends)

        points = midpoints.points()
        start, end = (every[:, ends[:, side]] for side in (0, 1))
        start, end = np.where(backwards, [end, start], [start, end])
        new = every[:, size:]
        points[new] = points[start] + cuts[new][..., None] * (points[end] - points[start])
        midpoints.follow_boundary(points)
        kept = split.copy()
        kept[every[:, :size]] = True

        parents, corners, generations = _bisect(split[at_edges], longest_first, ends)
        shares = _turned(cuts[at_edges], backwards[cells.owned])[..., None]
        first, second = np.eye(size)[ends.T]
        vertices = np.broadcast_to(np.eye(size), (len(shares), size, size))
        places = np.concatenate([vertices, (1 - shares) * first + shares * second], axis=1)
        nodes = midpoints.renumbered(kept)[midpoints.of_cells[parents[:, None], corners]]
        own_points = points[: midpoints.count][kept[: midpoints.count]]
        patterns, bases = np.arange(len(parents)), places[parents[:, None], corners]
        super().__init__(coarse, Children(nodes, own_points, parents, patterns, bases))
        self.fine.onto_boundary = coarse.onto_boundary
        self.generations = generations[self._order]


def _turned(shares: Floats, backwards: Mask) -> Floats:
    return np.where(backwards, 1 - shares, shares)


def _closure(midpoints: Midpoints, marked: Mask, longest_first: Indices, ends: Indices) -> Mask:
    """Return the edges to cut: a triangle that has one has its longest among them."""
    size = ends.max() + 1
    at_edges, places = midpoints.of_cells[:, size:], np.argsort(longest_first, axis=1)
    sides = [np.isin(ends, face).all(axis=1).nonzero()[0] for face in combinations(range(size), 3)]
    faces = np.array(sides, int).reshape(-1, 3)
    of_faces = at_edges[:, faces].reshape(-1, 3)
    longest = of_faces[np.arange(len(of_faces)), places[:, faces].argmin(axis=2).ravel()]
    split = np.zeros(midpoints.size, bool)
    more = at_edges[marked] if marked.ndim > 1 else at_edges[marked, longest_first[marked, 0]]
    while anywhere(midpoints.comm, len(more)):
        split |= midpoints.sum_at(more) > 0
        more = longest[split[of_faces].any(axis=1) & ~split[longest]]
    return split


def _bisect(split: Mask, longest_first: Indices, ends: Indices) -> tuple[Indices, Indices, Indices]:
    """Cut each cell's edges in their global order, which makes neighbours split a face alike.

    Return each piece's cell, its corners as that cell's quadratic nodes, and its generation.
    """
    size = ends.max() + 1
    parents = np.arange(len(split))
    corners, generations = np.tile(np.arange(size), (len(split), 1)), np.zeros(len(split), int)
    for turn in longest_first.T:
        edge = turn[parents]
        first, second = (corners == ends[edge, side, None] for side in (0, 1))
        cut = split[parents, edge] & first.any(axis=1) & second.any(axis=1)
        middle = (size + edge[cut])[:, None]
        others = np.where(first[cut], middle, corners[cut])
        corners[cut] = np.where(second[cut], middle, corners[cut])
        generations += cut
        parents, corners = np.concatenate([parents, parents[cut]]), np.vstack([corners, others])
        generations = np.concatenate([generations, generations[cut]])
    return parents, corners, generations
