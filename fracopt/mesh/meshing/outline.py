"""Meshes an area with a size and a margin, on one rank."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.mesh.capacity import require_memory
from fracopt.mesh.meshing import simplification
from fracopt.mesh.meshing.layout import lay_out, surroundings
from fracopt.mesh.meshing.polygons import Area, extent_of, load_shapely, width_of, without_holes
from fracopt.mesh.meshing.sizes import CELL_AREA, added_cells, seeds_at_sensors, seeds_on_walls
from fracopt.mesh.meshing.triangulation import triangulate
from fracopt.mesh.serial import SerialMesh

# The least and the greatest margin, in cell sizes.
_MARGINS = (0.01, 1e5)
_UNITS = "Both are in the mesh's unit of length, which is the metre for an outline in degrees."


def hull_of(sensors: Floats, size: float | None, margin: float) -> tuple[Area, float | None]:
    """Return the convex hull and its cells' size. One without an area is widened by a cell."""
    hull = load_shapely().multipoints(sensors).convex_hull
    if width_of(hull) > 1e-3 * extent_of(hull) and extent_of(hull) > 1e-3 * (size or margin / 25):
        return hull, size
    if not margin:
        raise InputError(
            "they lie at one place or on one line, so their hull has no area. Give a margin, or "
            "an outline."
        )
    size = size or min((extent_of(hull) + 2 * margin) / 50, margin)
    return hull.buffer(min(size, margin), quad_segs=2), size


def default_size(area: Area) -> float:
    """About 6,000 cells; up to 100,000 if that takes four across a narrow outline."""
    side = area.area**0.5
    return max(min(side / 50, width_of(area) / 4), side / 200)


def mesh_area(
    polygons: Sequence[Area], size: float | None, margin: float, sensors: Floats
) -> tuple[SerialMesh, list[str]]:
    """Return the mesh of the polygons' union, and what the user must be warned of."""
    shapely = load_shapely()
    given = shapely.union_all(polygons)
    size = size or default_size(given)
    cells = _checked_count(given, size, margin)
    # Gmsh's tolerances suit coordinates near 0 and sizes near 1.
    origin = np.reshape(given.bounds, (2, 2)).mean(axis=0)
    area = shapely.transform(given, lambda x: (x - origin) / size)
    area = area if area.is_valid else area.buffer(0)  # rounding may make touching rings cross
    sensors, margin = (sensors - origin) / size, margin / size

    area, notes = _tidied(area, len(polygons) > 1, size)
    area = simplification.simplified(area, sensors)
    whole = surroundings(area, margin)
    layout = lay_out(area, whole)
    near = shapely.intersects_xy(whole.buffer(simplification.TOLERANCE), *sensors.T)
    seeds = seeds_on_walls(layout, margin) + seeds_at_sensors(sensors[near], cells)
    require_memory(MPI.COMM_SELF, f"size = {size:g}", "triangle", cells + added_cells(seeds))
    mesh = triangulate(layout, seeds)
    _require_cover(mesh, area.area + whole.area - without_holes(area).area)
    mesh.points = mesh.points * size + origin
    return mesh, notes


def _checked_count(area: Area, size: float, margin: float) -> float:
    """Estimate the count of cells, and refuse sizes that make no sense."""
    across = extent_of(area) + 2 * margin
    if size > across:
        raise InputError(
            f"size = {size:g} is larger than the whole mesh, which is {across:.3g} across. {_UNITS}"
        )
    # A few layers of cells along the walls count for narrow outlines, and for the margin.
    cells = area.area / size / size / CELL_AREA + (8 if margin else 1) * area.length / size
    require_memory(MPI.COMM_SELF, f"size = {size:g}", "triangle", cells)
    if margin and not _MARGINS[0] <= margin / size <= _MARGINS[1]:
        raise InputError(
            f"margin = {margin:g} must be 0, or from {_MARGINS[0]:g} to {_MARGINS[1]:,.0f} times "
            f"the size, which is {size:g}. {_UNITS}"
        )
    if size < 1e-11 * np.abs(area.bounds).max():
        raise InputError(
            f"cells of size {size:g} are lost in the rounding of its coordinates. Move the origin "
            "near the outline."
        )
    return cells


def _tidied(area: Area, several: bool, size: float) -> tuple[Area, list[str]]:
    area, gaps = simplification.without_gaps(area) if several else (area, False)
    area, specks = simplification.without_specks(area)
    if area.is_empty:
        raise InputError(f"it is far smaller than one cell of size {size:g}. {_UNITS}")
    notes = [
        f"gaps narrower than {simplification.GAP * size:.3g} between its polygons were closed. To "
        "keep them as walls, choose a smaller size."
    ] * gaps
    return area, notes + [
        f"{specks} of its holes or parts are less than {simplification.SPECK * size:.3g} around, "
        "and were left out. To keep them, choose a smaller size."
    ] * (specks > 0)


def _require_cover(mesh: SerialMesh, area: float) -> None:
    """Gmsh may leave a face empty, or fold it, with no more than a warning."""
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    if not np.isclose(np.abs(np.linalg.det(edges)).sum() / 2, area, rtol=1e-8, atol=0):
        raise InputError(
            "Gmsh's cells do not fill it. Look for edges that nearly touch, or try another size."
        )
