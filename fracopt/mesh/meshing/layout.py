"""The vertices, edges and faces of an outline and its margin. Lengths are in cell sizes."""

from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.mesh.meshing.polygons import Area, load_shapely, rings_of, without_holes

# What an edge belongs to. The holes count from 1, from west to east.
OUTER_WALL, BETWEEN = 0, -1


@dataclass(frozen=True)
class Layout:
    """Faces that share their edges.

    Attributes:
        edges: Rows of two vertices.
        walls: For each edge, its hole's number, `OUTER_WALL`, or `BETWEEN` outline and margin.
        faces: The rings of each, the outer one first. A ring lists its edges, which count from 1
            and are negative where it runs against them.
        inside: Whether each face is the outline's own.
    """

    vertices: Floats
    edges: Indices
    walls: Indices
    faces: list[list[Indices]]
    inside: Mask


def surroundings(area: Area, margin: float) -> Area:
    """Return all that is within the outer wall."""
    if not margin:
        return without_holes(area)
    # A bay that the margin closes is filled, since no wall is there.
    return without_holes(without_holes(area).buffer(margin, quad_segs=8)).simplify(margin / 250)


def lay_out(area: Area, whole: Area) -> Layout:
    """`whole` is its `surroundings`."""
    shapely = load_shapely()
    # The union puts a vertex wherever rings touch.
    lines = shapely.get_parts(shapely.union_all([*rings_of(area), *rings_of(whole)]))
    pieces = shapely.normalize(shapely.get_parts(shapely.polygonize(lines)))
    pieces = pieces[np.lexsort(shapely.bounds(pieces).T[::-1])]
    x, y = shapely.get_coordinates(shapely.point_on_surface(pieces)).T
    inside = shapely.contains_xy(area, x, y)
    in_margin = shapely.contains_xy(whole, x, y) & ~shapely.contains_xy(without_holes(area), x, y)
    meshed = inside | in_margin

    rings, piece_of_ring = shapely.get_rings(pieces, return_index=True)
    points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
    vertices, numbers = np.unique(points, axis=0, return_inverse=True)
    joined = np.diff(ring_of_point) == 0
    sides = np.column_stack([numbers.ravel()[:-1], numbers.ravel()[1:]])[joined]
    edges, edge_of_side = np.unique(np.sort(sides, axis=1), axis=0, return_inverse=True)
    edge_of_side, ring_of_side = edge_of_side.ravel(), ring_of_point[1:][joined]
    piece_of_side = piece_of_ring[ring_of_side]

    walls = np.where(np.bincount(edge_of_side) == 2, BETWEEN, OUTER_WALL)
    of_hole = ~meshed[piece_of_side]
    walls[edge_of_side[of_hole]] = np.cumsum(~meshed)[piece_of_side[of_hole]]
    signed = (edge_of_side + 1) * np.sign(sides[:, 1] - sides[:, 0])
    loops = np.split(signed, np.flatnonzero(np.diff(ring_of_side)) + 1)
    faces = [[loops[i] for i in np.flatnonzero(piece_of_ring == p)] for p in np.flatnonzero(meshed)]
    return Layout(vertices, edges, walls, faces, inside[meshed])
