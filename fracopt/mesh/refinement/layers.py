"""Slices simplices along the level sets of the distance from the walls, as hp methods do.

Bisection doubles the cells along a wall whenever it doubles those across it. Slicing adds none
along it, and so can afford the dozens of layers that a high degree needs.
"""

from itertools import permutations

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.parallel import largest
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.bisection import THINNEST, edge_ends
from fracopt.mesh.refinement.descent import Children, Descent
from fracopt.mesh.refinement.grading import wall_distances
from fracopt.mesh.refinement.midpoints import Midpoints


class Layers(Descent):
    """The cuts are near the `levels`, which are shares of the largest distance from a wall.

    Each vertex counts as lying on the nearest level, and each edge is cut once for every level
    between those of its ends.

    Attributes:
        distances: At the corners of the fine cells, as such shares.
    """

    def __init__(self, coarse: GroupedMesh, levels: Floats) -> None:
        cells, midpoints = coarse.cells, Midpoints(coarse)
        size, every = len(cells.corners), midpoints.with_ghost_cells
        at_corners = wall_distances(coarse)
        self._distances = distances = midpoints.mean_at(midpoints.of_cells[:, :size], at_corners)
        levels = (reach := largest(cells.comm, distances)) * levels
        thinnest = THINNEST * max(np.abs(cells.box).max(), 30 * cells.h)
        self._logs = np.log(np.r_[max(thinnest, levels[0]), levels[1:][levels[1:] > 2 * thinnest]])
        self._numbers = np.arange(1, len(self._logs) + 1)
        self._heights = np.interp(np.log(distances + 1e-300), self._logs, self._numbers)
        self._levels = np.rint(self._heights).astype(int) * (distances > 0)

        ends = every[:, edge_ends(cells)]
        ends = np.take_along_axis(ends, self._levels[ends].argsort(axis=2), axis=2)
        low, high = np.tile(np.arange(midpoints.size), (2, 1))
        low[every[:, size:]], high[every[:, size:]] = ends[..., 0], ends[..., 1]
        counts = np.where(low == high, 1, np.maximum(self._levels[high] - self._levels[low] - 1, 0))
        self._first = midpoints.renumbered(counts)
        own, cut = _repeated(counts[: midpoints.count])
        low, high, x = low[own], high[own], midpoints.points()
        shares = self._shares(low, high, self._levels[low] + 1 + cut)
        points = x[low] + shares[:, None] * (x[high] - x[low])

        found = [self._sliced(midpoints, below) for below in range(1, size)]
        local = midpoints.of_cells[:, :size]
        level = np.flatnonzero(np.ptp(self._levels[local], axis=1) == 0)
        found.append((level, self._first[local[level]], np.tile(np.eye(size), (len(level), 1, 1))))
        parents, nodes, bases = map(np.concatenate, zip(*found, strict=True))
        super().__init__(coarse, Children(nodes, points, parents, np.arange(len(nodes)), bases))

        self.distances = self.transfer(at_corners) / reach

    def _shares(self, low: Indices, high: Indices, level: Indices) -> Floats:
        """Return how far a level is on the way between two vertices. The cuts are spread evenly."""
        first, last = np.maximum(self._levels[low], 1), self._levels[high]
        rise = (self._heights[high] - self._heights[low]) / np.maximum(last - first, 1)
        heights = self._heights[low] + (level - first) * rise
        distances, start = (
            np.exp(np.interp(heights, self._numbers, self._logs)),
            self._distances[low],
        )
        is_between = (self._levels[low] < level) & (level < last)
        at_ends = (level >= last).astype(float)
        return np.divide(
            distances - start, self._distances[high] - start, at_ends, where=is_between
        )

    def _sliced(self, midpoints: Midpoints, below: int) -> tuple[Indices, Indices, Floats]:
        """Return the children in the slices that have so many of their cell's vertices below them.

        Such a slice is a product of two simplices and an interval. Its monotone paths triangulate
        it, and neighbours agree since they order their vertices alike.
        """
        size = midpoints.reference.shape[1] + 1
        steps = [0] * (below - 1) + [1] * (size - below - 1) + [2]
        turns = np.eye(3, dtype=int)[sorted(set(permutations(steps)))]
        paths = np.cumsum(np.pad(turns, ((0, 0), (1, 0), (0, 0))), axis=1)
        local, corners = midpoints.of_cells, np.eye(size)
        order = np.lexsort((midpoints.labels[local[:, :size]], self._levels[local[:, :size]]))
        bottom, top = np.take_along_axis(self._levels[local], order, axis=1).T[
            below - 1 : below + 1
        ]

        cell, number = _repeated((top - bottom) * len(paths))
        rows, path = cell[:, None], paths[number % len(paths)]
        level = (bottom[cell] + number // len(paths))[:, None] + path[..., 2]
        lower, upper = order[rows, path[..., 0]], order[rows, below + path[..., 1]]
        low, high, cut = (
            local[rows, lower],
            local[rows, upper],
            level - self._levels[local[rows, lower]],
        )
        nodes = self._first[local[rows, midpoints.of_edge[lower, upper]]] + cut - 1
        nodes = np.select(
            [cut == 0, level == self._levels[high]], [self._first[low], self._first[high]], nodes
        )
        shares = self._shares(low, high, level)[..., None]
        bases = (1 - shares) * corners[lower] + shares * corners[upper]
        kept = np.diff(np.sort(nodes, axis=1)).all(axis=1)
        return cell[kept], nodes[kept], bases[kept]


def _repeated(counts: Indices) -> tuple[Indices, Indices]:
    """Return each index so many times, and which time it is."""
    indices = np.arange(len(counts)).repeat(counts)
    return indices, np.arange(len(indices)) - np.searchsorted(indices, indices)
