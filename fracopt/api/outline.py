"""The public `mesh_outline`."""

from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np

from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, shared_errors
from fracopt.fem.sensors import Sensors
from fracopt.mesh.crs import crs_argument
from fracopt.mesh.domain import Domain
from fracopt.readers.data_file import DataFile, is_data_frame
from fracopt.readers.errors import prefix_errors
from fracopt.readers.outlines.drawing import Drawing, PointSet, draw_geometries
from fracopt.readers.outlines.read import create_outline_mesh, is_hull


def mesh_outline(
    outline: Any,
    size: float | None = None,
    *,
    margin: float = 0,
    sensors: Any = None,
    crs: str | int | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """Fill an outline with triangles. Collective. It needs the extra `outlines`.

    The cells are in the groups `inside` and `margin`. The facets are in `outer`, `holes`, `hole_1`
    and so on, and in `outline` between the inside and the margin.

    Args:
        outline: A GeoJSON file, a shapefile or a GeoPackage; a table, a DataFrame or an array
            with rows of x and y along the outline, where a row of NaN begins another ring; a
            Shapely polygon; or "sensors" for their convex hull.
        size: The length of the cells' edges within the outline. By default there are about 6,000
            cells.
        margin: How far the mesh goes on beyond the outline, with growing cells. Holes stay holes.
        sensors: Rows of x and y, or `Sensors`. Cells shrink where they lie close together.
        crs: The mesh's coordinate system, to which longitudes and latitudes are projected: an EPSG
            code, or "auto" for a local one in metres. By default it is the file's own.
        comm: The communicator to distribute the mesh over.

    Raises:
        InputError: If the outline is not valid, or the mesh would not fit in memory.
    """
    with shared_errors(comm):
        size = None if size is None else checks.positive("size", size)
        margin, system = checks.non_negative("margin", margin), crs_argument(crs)
        given = _outline(outline)
        points = sensors.points if isinstance(sensors, Sensors) else sensors
        places = None if points is None else _places("sensors", points, "Sensors")
    return Domain(create_outline_mesh(comm, given, size, margin, system, places))


def _outline(given: Any) -> DataFile | PointSet | Drawing | None:
    if is_hull(given):
        return None
    if isinstance(given, str | PathLike) or is_data_frame(given):
        return DataFile.of(given, {})
    if not type(given).__module__.startswith("shapely."):
        return _places("outline", given, 'a file, a Shapely polygon, "sensors"')
    with prefix_errors("the outline"):
        return draw_geometries(given, None)


def _places(name: str, given: Any, others: str) -> PointSet:
    expected = f"{name} must be {others} or an array with rows of x and y"
    try:
        points = np.array(given, float)
    except TypeError, ValueError:
        raise InputError(f"{expected}, not this {type(given).__name__}.") from None
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"{expected}, but has the shape {points.shape}.")
    return PointSet(points[:, :2])
