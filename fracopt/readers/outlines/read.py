"""From an outline to a distributed mesh. Rank 0 reads and meshes, and DOLFINx distributes."""

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, root_alone, warn_once
from fracopt.mesh.crs import in_system
from fracopt.mesh.crs_choice import choose_crs
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.meshing.outline import hull_of, mesh_area
from fracopt.mesh.serial import SerialMesh, distribute
from fracopt.readers.data_file import DataFile
from fracopt.readers.errors import prefix_errors
from fracopt.readers.outlines.drawing import Drawing, PointSet, create_polygons, draw_points
from fracopt.readers.outlines.files import is_outline_file, read_outline
from fracopt.readers.outlines.in_table import outline_in_table


def is_hull(outline: object) -> bool:
    return isinstance(outline, str) and outline.strip().lower() == "sensors"


def create_outline_mesh(
    comm: Comm,
    outline: DataFile | PointSet | Drawing | None,
    size: float | None,
    margin: float,
    crs: str | None,
    sensors: PointSet | None,
) -> GroupedMesh:
    """Mesh a GIS file, a table or rings of points, or for None the sensors' hull. Collective.

    Only rank 0's points are used. `crs` has passed `check_crs`.
    """
    title = "the sensors" if outline is None else "the outline"
    title = str(outline.path) if isinstance(outline, DataFile) else title

    def create_mesh() -> tuple[SerialMesh, str | None, list[str]]:
        source, notes = _read_file(outline, crs) if isinstance(outline, DataFile) else (outline, [])
        with prefix_errors(title):
            source = draw_points(source) if isinstance(source, PointSet) else source
            if not (site := source or sensors) or not len(site.points):
                raise InputError('the outline "sensors" is their hull, and there are none.')
            mesh_crs, crs_notes = choose_crs(_get_xy(site), site.declared, crs)
        with prefix_errors("the sensors"):
            # The reader of the sensors issues the warnings about their system.
            points = np.zeros((0, 2))
            if sensors and len(sensors.points):
                points = in_system(_get_xy(sensors), sensors.declared, mesh_crs)[0]
        with prefix_errors(title):
            if source:
                (polygons, polygon_notes), cell_size = create_polygons(source, mesh_crs), size
            else:
                hull, cell_size = hull_of(points, size, margin)
                polygons, polygon_notes = [hull], []
            mesh, mesh_notes = mesh_area(polygons, cell_size, margin, points)
        return mesh, mesh_crs, notes + crs_notes + polygon_notes + mesh_notes

    result = root_alone(comm, create_mesh)
    mesh_crs, notes = comm.bcast(result and result[1:])
    for note in notes:
        warn_once(comm, f"{title}: {note}")
    domain = distribute(comm, result[0] if result else None)
    domain.crs = mesh_crs
    with prefix_errors(title):
        domain.cells.refuse_degenerate()
    return domain


def _read_file(file: DataFile, crs: str | None) -> tuple[PointSet | Drawing, list[str]]:
    if file.frame is None and is_outline_file(file.path):
        return read_outline(file.path), []
    return outline_in_table(file, crs)


def _get_xy(site: PointSet | Drawing) -> Floats:
    points = np.asarray(site.points, float)
    if points.ndim != 2 or points.shape[1] < 2 or not np.isfinite(points[:, :2]).all():
        raise InputError("each point needs a finite x and y.")
    return points[:, :2]
