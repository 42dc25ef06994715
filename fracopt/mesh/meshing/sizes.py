"""How large cells are: seeds have sizes, which grow with the distance from them.

Lengths are in cell sizes, so that the size within the outline is at most 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats
from fracopt.mesh.meshing.layout import BETWEEN, Layout

# The growth of the size with the distance, and the area of a triangle with sides of 1.
GROWTH, CELL_AREA = 0.3, 3**0.5 / 4
# Sensors nearer than the first are at one place. No cell near sensors is smaller than the second.
_SAME_PLACE, _FINEST = 1e-3, 1 / 32
# Sensors add about this many cells at most, or as many as there are without them.
_ADDED_CELLS = 100_000


@dataclass(frozen=True)
class Seeds:
    """Points at which cells have one size."""

    size: float
    points: Floats


def seeds_on_walls(layout: Layout, margin: float) -> list[Seeds]:
    """Cells are small at short edges, and begin to grow at the outline."""
    ends = layout.vertices[layout.edges]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    short = lengths < 0.5
    seeds = _in_levels(ends[short].mean(axis=1), np.maximum(2 * lengths[short], 1e-5))
    if margin:
        size, between = min(1.0, 3 * margin), layout.walls == BETWEEN
        counts = np.ceil(2 * lengths[between] / size).astype(int)
        along = [np.linspace(a, b, n + 1) for (a, b), n in zip(ends[between], counts, strict=True)]
        seeds.append(Seeds(size, np.concatenate(along)))
    return seeds


def seeds_at_sensors(sensors: Floats, cells: float) -> list[Seeds]:
    """Put two cells between neighbours. `cells` is the count without sensors."""
    places = _one_a_box(sensors, _SAME_PLACE / 2)
    if len(places) < 2:
        return []
    # One place may straddle four boxes.
    distances = KDTree(places).query(places, range(2, 6))[0]
    sizes = np.where(distances > _SAME_PLACE, distances, np.inf).min(axis=1) / 2
    places, sizes, finest = places[sizes < 1], sizes[sizes < 1], _FINEST
    while finest < 1:
        seeds = _in_levels(places, np.maximum(sizes, finest))
        if added_cells(seeds) <= max(_ADDED_CELLS, cells):
            return seeds
        finest *= 2**0.5
    return []


def added_cells(seeds: list[Seeds]) -> float:
    """Estimate them from the area in which cells are smaller than 1, ½, ¼ and so on."""
    count, size = 0.0, 2**-0.25
    while finer := [each for each in seeds if each.size < size]:
        side = 3**0.5 * (size - min(each.size for each in finer)) / GROWTH + size
        boxes = len(_one_a_box(np.concatenate([each.points for each in finer]), side))
        # Cells of this level replace half as many of the level before.
        count += boxes * side**2 / (CELL_AREA * size**2) * 2**-0.5
        size /= 2**0.5
    return count


def _in_levels(points: Floats, sizes: Floats) -> list[Seeds]:
    """Round sizes to powers of √2, so that Gmsh needs few searches for a size."""
    levels = np.round(2 * np.log2(sizes))
    return [
        Seeds(2 ** (level / 2), _one_a_box(points[levels == level], 2 ** (level / 2)))
        for level in np.unique(levels[levels < 0]).tolist()
    ]


def _one_a_box(points: Floats, side: float) -> Floats:
    """Return one point from each square of a grid, whatever their order."""
    points = points[np.lexsort(points.T)]
    return points[np.unique(np.floor(points / side) @ [1, 1j], return_index=True)[1]]
