"""An outline's rings as they were drawn, and the valid polygons that they define."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.mesh.crs import has_projection, is_geographic, source_system, transformed
from fracopt.mesh.meshing.polygons import Area, load_shapely

# An edge that is straight in degrees is curved in a projection. It is followed in such steps.
_STEP_IN_DEGREES = 0.05
_REPAIR = "Repair it, for example with QGIS's Fix Geometries."
_ORDER = "List the points in their order along the outline, and close each ring before the next."


@dataclass(frozen=True)
class PointSet:
    """Rows of x and y. `declared` is `DEGREES` for columns such as lon and lat, or else None."""

    points: Floats
    declared: str | None = None


@dataclass
class Drawing:
    """Rings are rows of x and y that end with their first point.

    Attributes:
        polygons: The rings of each, the outer one first.
        loops: Closed lines, if there are no polygons. One within another is a hole.
        declared: The coordinate system that the file states.
    """

    polygons: list[list[Floats]] = field(default_factory=list)
    loops: list[Floats] = field(default_factory=list)
    declared: str | None = None

    @property
    def rings(self) -> list[Floats]:
        return [ring for polygon in self.polygons for ring in polygon] + self.loops

    @property
    def points(self) -> Floats:
        return np.concatenate(self.rings)


def format_point(x: Iterable[float]) -> str:
    """Name a point, with enough digits to find it in UTM."""
    return "(" + ", ".join(f"{coordinate:.10g}" for coordinate in x) + ")"


def draw_geometries(geometries: Any, declared: str | None) -> Drawing:
    """Return the polygons of Shapely's geometries, or else their closed lines."""
    shapely = load_shapely()
    parts = shapely.force_2d(shapely.get_parts(geometries))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    parts = parts[~shapely.is_empty(parts)]
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError("some of its coordinates are not finite.")
    lines, polygons = (parts[shapely.get_dimensions(parts) == n] for n in (1, 2))
    # CAD draws a ring as several lines, end to end.
    is_closed = shapely.is_closed(lines)
    merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString([*lines[~is_closed]])))
    loops = [*lines[is_closed], *merged[shapely.is_closed(merged)]]
    if len(polygons) and loops:
        raise InputError(
            f"its closed line at {format_point(loops[0].coords[0])}, beside its polygons, may be a "
            "hole, a part or neither. Remove it, or make it a ring of a polygon."
        )
    if not len(polygons) and len(open_lines := merged[~shapely.is_closed(merged)]):
        start, end = (format_point(open_lines[0].coords[index]) for index in (0, -1))
        raise InputError(f"its line from {start} to {end} is not closed. Close or remove it.")
    if not len(polygons) and not loops:
        raise InputError("it has no polygon and no closed line. List single points in a table.")
    rings = [[*map(shapely.get_coordinates, shapely.get_rings(polygon))] for polygon in polygons]
    return Drawing(rings, [*map(shapely.get_coordinates, loops)], declared)


def draw_points(point_set: PointSet) -> Drawing:
    """A row of NaN ends a ring, and so does a return to its first point."""
    points = np.asarray(point_set.points, float)[:, :2]
    is_blank = np.isnan(points).all(axis=1)
    if not (is_valid := np.isfinite(points).all(axis=1) | is_blank).all():
        raise InputError(f"its point {format_point(points[is_valid.argmin()])} is not finite.")
    drawing = Drawing(declared=point_set.declared)
    for run in np.split(points, np.flatnonzero(is_blank)):
        run = run[~np.isnan(run[:, 0])]
        run = run[(np.diff(run, axis=0, prepend=np.nan) != 0).any(axis=1)]
        while len(run):
            returns = np.flatnonzero((run == run[0]).all(axis=1))
            end = returns[1] if len(returns) > 1 else len(run)
            drawing.loops.append(np.vstack([run[:end], run[:1]]))
            run = run[end + 1 :]
    if not drawing.loops:
        raise InputError("it has no points.")
    return drawing


def create_polygons(drawing: Drawing, crs: str | None) -> tuple[list[Area], list[str]]:
    """Return the polygons, and the warnings."""
    shapely = load_shapely()
    source = has_projection(crs) and source_system(drawing.points, drawing.declared)

    def project(ring: Floats) -> Floats:
        if not crs or not source or source == crs:
            return ring
        return transformed(_densify_ring(ring) if is_geographic(source) else ring, source, crs)

    polygons = [_create_polygon(rings, project, _REPAIR) for rings in drawing.polygons]
    polygons += _nest_loops([_create_polygon([loop], project, _ORDER) for loop in drawing.loops])
    total, union = shapely.area(polygons).sum(), shapely.union_all(polygons).area
    # Neighbours that were drawn apart overlap in slivers, which do no harm.
    overlap = total - union > 0.01 * shapely.area(polygons).min()
    note = (
        "its polygons overlap, and their union is meshed. A hole must be an inner ring of its "
        "polygon, and lie wholly within it."
    )
    return polygons, [note] * bool(overlap)


def _densify_ring(ring: Floats) -> Floats:
    """Add vertices on long edges. Each takes the short way, also across the antimeridian."""
    x, y = np.unwrap(ring[:, 0], period=360), ring[:, 1]
    counts = np.ceil(np.hypot(np.diff(x), np.diff(y)) / _STEP_IN_DEGREES).clip(1).astype(int)
    vertex_indices = np.r_[0, np.cumsum(counts)]
    x, y = (np.interp(np.arange(vertex_indices[-1]), vertex_indices, axis) for axis in (x, y))
    # Both sides of a cut along the antimeridian get the same longitude.
    points = np.column_stack([(x + 180) % 360 - 180, y])
    return np.vstack([points, points[:1]])


def _create_polygon(rings: list[Floats], project: Callable[[Floats], Floats], hint: str) -> Area:
    shapely = load_shapely()
    for ring in rings:
        if len(np.unique(ring, axis=0)) < 3:
            raise InputError(
                f"its ring at {format_point(ring[0])} has fewer than three distinct points."
            )
    polygon = shapely.Polygon(project(rings[0]), [project(ring) for ring in rings[1:]])
    if polygon.is_valid:
        return polygon
    unprojected = shapely.Polygon(rings[0], rings[1:])
    if unprojected.is_valid and not (repaired := polygon.buffer(0)).is_empty:
        return repaired  # rings that touched cross once they are projected
    if not unprojected.convex_hull.area or unprojected.is_valid:
        raise InputError(f"its ring at {format_point(rings[0][0])} encloses no area.")
    fault, *numbers = re.split(r"\[| (?=[-\d])|\]", shapely.is_valid_reason(unprojected))
    fault = "it crosses or touches itself" if "intersection" in fault else f"its {fault.lower()}"
    raise InputError(f"{fault} at {format_point(map(float, numbers[:2]))}. {hint}")


def _nest_loops(loops: list[Area]) -> list[Area]:
    """A loop within an odd number of others is a hole."""
    shapely = load_shapely()
    loops = list({loop.normalize().wkb: loop for loop in loops}.values())
    if len(loops) < 2:
        return loops
    outer, inner = shapely.STRtree(loops).query(loops, "contains")
    smaller = shapely.area(loops)[inner] < (1 - 1e-12) * shapely.area(loops)[outer]
    outer, inner = outer[smaller], inner[smaller]
    depth = np.bincount(inner, minlength=len(loops))
    is_hole = depth[inner] == depth[outer] + 1
    return [
        loops[n].difference(shapely.union_all([loops[i] for i in inner[is_hole & (outer == n)]]))
        if (is_hole & (outer == n)).any()
        else loops[n]
        for n in np.flatnonzero(depth % 2 == 0)
    ]
