"""Finds points in curved cells, where the corners alone may point to a neighbour."""

import dolfinx
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.cells import Cells


def nearest_in_curved(
    cells: Cells, x: Floats, guesses: Indices, reference: Floats
) -> tuple[Indices, Floats, Floats]:
    """Return the own cell, the reference point and the distance of each row of points.

    It tries the guess from the corners, and every cell whose box holds the point. Not collective.
    """
    tree = dolfinx.geometry.bb_tree(cells.mesh, cells.dimension, entities=cells.owned)
    boxes = dolfinx.geometry.compute_collisions_points(tree, np.ascontiguousarray(x))
    each = np.arange(len(x))
    rows, tried = np.r_[each, each.repeat(np.diff(boxes.offsets))], np.r_[guesses, boxes.array]
    starts = np.vstack([reference, cells.centre.repeat(len(boxes.array), axis=0)])
    found = cells.pulled_back(tried, x[rows].T, starts).clip(0, 1)
    if cells.simplices:
        found /= np.maximum(found.sum(axis=1, keepdims=True), 1)
    distances = np.linalg.norm(cells.map_at(tried, found)[0] - x[rows].T, axis=0)
    order = np.lexsort((distances, rows))
    best = order[np.searchsorted(rows[order], each)]
    return tried[best], found[best], distances[best]
