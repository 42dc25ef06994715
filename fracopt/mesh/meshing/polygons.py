"""Small operations on Shapely's polygons."""

from typing import Any

import numpy as np

from fracopt.base.extras import optional_library

# A Shapely polygon or multipolygon.
Area = Any


def load_shapely() -> Any:
    return optional_library("shapely", "Meshing an outline")


def rings_of(area: Area) -> Any:
    shapely = load_shapely()
    return shapely.get_rings(shapely.get_parts(area))


def without_holes(area: Area) -> Area:
    shapely = load_shapely()
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(area))))


def extent_of(area: Area) -> float:
    """Return the diagonal of its bounding box."""
    left, bottom, right, top = area.bounds
    return float(np.hypot(right - left, top - bottom))


def width_of(area: Area) -> float:
    """Return the width of a long strip with the same area and perimeter."""
    return 2 * area.area / area.length if area.area else 0.0
