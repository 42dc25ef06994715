"""Drops the detail of an outline that its cells cannot show. Lengths are in cell sizes."""

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.mesh.meshing.polygons import Area, load_shapely, rings_of

# How far a wall may move, the widest gap that is closed, and the shortest ring that is kept.
TOLERANCE, GAP, SPECK = 0.05, 0.01, 0.001
_ROUNDING = 1e-6
# The share of its area that an outline may gain or lose.
_AREA_CHANGE = 0.002
# A ring with up to this many even edges keeps them all, however small it is.
_EDGES = 80


def without_gaps(area: Area) -> tuple[Area, bool]:
    """Close the slits between neighbours that were drawn apart, which would become walls.

    Also return whether they were wider than rounding.
    """
    style = {"join_style": "mitre", "mitre_limit": 100}
    closed = area.buffer(GAP / 2, **style).buffer(-GAP / 2, **style)
    removed = area.length - closed.length
    if removed < 10 * GAP:
        return area, False
    return closed, closed.area - area.area > _ROUNDING * removed


def without_specks(area: Area) -> tuple[Area, int]:
    """Return it without tiny holes and parts, and their count."""
    shapely = load_shapely()
    kept = shapely.MultiPolygon(
        [
            shapely.Polygon(part.exterior, [ring for ring in part.interiors if ring.length > SPECK])
            for part in shapely.get_parts(area)
            if part.exterior.length > SPECK
        ]
    )
    return kept, len(rings_of(area)) - len(rings_of(kept))


def simplified(area: Area, sensors: Floats) -> Area:
    """Thin out vertices that crowd. Sensors that were within the outline stay within it."""
    shapely = load_shapely()
    distinct = shapely.remove_repeated_points(area, _ROUNDING)
    area = distinct if distinct.is_valid else area
    rings = [shapely.get_coordinates(ring)[:-1] for ring in rings_of(area)]
    vertices, ends = np.concatenate(rings), np.cumsum([len(ring) for ring in rings])[:-1]
    shapely.prepare(area)
    places = shapely.points(sensors)
    places = places[shapely.dwithin(area, places, _ROUNDING)]
    # Where thinned rings cross, or a narrow outline loses its width, a smaller tolerance is tried.
    for tolerance in TOLERANCE / 4.0 ** np.arange(4):
        corners = shapely.get_coordinates(area.simplify(tolerance))
        needed = np.split(np.isin(vertices @ [1, 1j], corners @ [1, 1j]), ends)
        kept = np.concatenate([_spaced(*each) for each in zip(rings, needed, strict=True)])
        while (thinned := _with_vertices(area, rings, np.split(kept, ends))).is_valid:
            if abs(thinned.area / area.area - 1) > _AREA_CHANGE:
                break
            shapely.prepare(thinned)
            lost = places[~shapely.dwithin(thinned, places, 2 * _ROUNDING)]
            if not len(lost):
                return thinned
            if not (more := _beside(rings, lost) & ~kept).any():
                break
            kept |= more
    return area


def _spaced(ring: Floats, needed: Mask) -> Mask:
    """Keep further vertices, half a cell apart, so that curves are followed as well as may be."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.roll(ring, -1, axis=0) - ring, axis=1))]
    length, kept = along[-1], needed.copy()
    spacing = min(0.5, length / _EDGES)
    twice = np.r_[along[:-1], along + length]
    corners = np.flatnonzero(needed)
    for vertex, end in zip(corners, np.r_[corners[1:], corners[:1] + len(ring)], strict=True):
        while (vertex := twice.searchsorted(twice[vertex] + spacing)) < end:
            kept[vertex % len(ring)] = twice[end] - twice[vertex] >= spacing / 2
    return kept if kept.sum() >= 3 else np.ones_like(kept)


def _beside(rings: list[Floats], places: Floats) -> Mask:
    """Flag both ends of the edges that pass near the places."""
    shapely = load_shapely()
    ends = np.cumsum([len(ring) for ring in rings])
    vertices, following = np.concatenate(rings), np.arange(1, ends[-1] + 1)
    following[ends - 1] = np.r_[0, ends[:-1]]
    edges = shapely.linestrings(np.stack([vertices, vertices[following]], axis=1))
    near = shapely.STRtree(edges).query(places, "dwithin", distance=2 * TOLERANCE)[1]
    return np.isin(np.arange(ends[-1]), np.r_[near, following[near]])


def _with_vertices(area: Area, rings: list[Floats], kept: list[Mask]) -> Area:
    shapely = load_shapely()
    thinned = (ring[flags] for ring, flags in zip(rings, kept, strict=True))
    holes = shapely.get_num_interior_rings(shapely.get_parts(area))
    return shapely.MultiPolygon(
        [shapely.Polygon(next(thinned), [next(thinned) for _ in range(n)]) for n in holes]
    )
