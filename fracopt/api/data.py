"""The public functions that read data from a table or another file."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.calendar import Calendar
from fracopt.fem.sensors import Sensors
from fracopt.mesh.domain import Domain, grouped_mesh
from fracopt.mesh.groups.regions import Region, select_cells
from fracopt.readers.data_file import DataFile, DataFrame, check_label
from fracopt.readers.fields.read import load_global_field
from fracopt.readers.tables.read import read_sensor_table
from fracopt.readers.tables.types import TRANSFORMS, SensorOptions, Space, check_sigma, split_names


def read_sensors(
    path: str | PathLike[str] | DataFrame,
    mesh: Mesh | Domain | None,
    name: str | Sequence[str] | None = None,
    *,
    coordinates: Sequence[str] | None = None,
    sigma: float | str | None = None,
    radius: float = 0.0,
    transform: str | None = None,
    probes: bool = False,
    replicates: str | None = None,
    covariates: str | Sequence[str] = (),
    sheet: str | None = None,
    select: Mapping[str, Any] | None = None,
    locations: str | PathLike[str] | DataFrame | Mapping[str, Any] | None = None,
    time: str | Sequence[str] | None = None,
    start: str | date | None = None,
    unit: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    no_data: float | Sequence[float] | None = None,
    non_detects: str | None = None,
) -> Sensors:
    """Read sensors from a table of coordinates, and perhaps values, sigma and t. Collective.

    The logger "fracopt" says what was taken, at the level INFO.

    Args:
        path: A table of text, a workbook, or a pandas DataFrame, of which rank 0's is used. Its
            other columns become labels.
        mesh: Where the sensors will be used. If it has a `crs`, longitudes and latitudes are
            projected to that. With None they lie in a plane, keep their own coordinates, and are
            read by each rank that calls, as for `mesh_outline`.
        name: The column of values, if there are several. A list of them are replicates.
        coordinates: The columns that are x, y and z, if their names do not say.
        sigma: The standard deviation of the noise: a column; or, for the rows that have none, a
            number or a share of each value, such as "5%".
        radius: As for `Sensors`.
        transform: "log" or "log10" takes the values' logarithms. A column of sigmas and a share
            are converted too, whereas a number is in the transformed values already.
        probes: Whether to read only the places and the times, whatever else the table has.
        replicates: The column that tells each row's replicate.
        covariates: Further columns of numbers, for the `trend` of a `Prior`. They become labels.
        sheet: The sheet of a workbook, if several hold a table.
        select: The rows to use: for each column a value, a list of values, or a dict with "from"
            and "to", of numbers or dates.
        locations: A second table with the coordinates, joined by the column of names that both
            have; or a dict of its "file" and "sheet". The first may then have a column a sensor.
        time: The column of times or dates, or a list such as a date and a time of day.
        start: The date of t = 0, which dates need.
        unit: The unit of t: "second", "minute", "hour", "day" or "year".
        date_format: How dates are written, such as "%d/%m/%Y", if that is in doubt.
        encoding: The code page of a text file that is not in Unicode or Windows-1252.
        no_data: The numbers that stand for a missing value, or [] for none. Required if the
            table has an outlier such as -9999.
        non_detects: "drop" leaves out values such as <0.01, "half" takes half of the detection
            limit, and "limit" takes the limit. Required if the table has any.

    Raises:
        InputError: If the file is missing, damaged or ambiguous.
    """
    name, further = split_names(name)
    file = DataFile.of(path, locals(), Calendar.checked(start, unit))
    options = SensorOptions(
        None if sigma is None else check_sigma("sigma", sigma),
        None if transform is None else checks.choice("transform", transform, TRANSFORMS),
        radius,
        bool(probes),
        further,
        None if replicates is None else check_label("replicates", replicates),
        covariates=[check_label("covariates", column) for column in checks.as_list(covariates)],
    )
    if mesh is None:
        return read_sensor_table(MPI.COMM_SELF, file, options, Space.plane(None)).sensors
    domain = grouped_mesh(mesh)
    table = read_sensor_table(domain.comm, file, options, Space.of(domain))
    return table.placed(domain.comm, domain.crs)


def read_field(
    path: str | PathLike[str] | DataFrame,
    mesh: Mesh | Domain,
    name: str | None = None,
    *,
    region: Region = "all",
    coordinates: Sequence[str] | None = None,
    sheet: str | None = None,
    select: Mapping[str, Any] | None = None,
    locations: str | PathLike[str] | DataFrame | Mapping[str, Any] | None = None,
    time: str | Sequence[str] | None = None,
    start: str | date | None = None,
    unit: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    no_data: float | Sequence[float] | None = None,
    non_detects: str | None = None,
) -> Callable[..., Floats]:
    """Read a field from a table of measured points, a raster, or a file with a mesh.

    The result is a callable of points, which serves wherever a field is expected. Collective.
    Any rank may call it at any point, so each holds the file's plain arrays. Of a large raster
    only the part under the mesh is held, and the rest is read when it is asked for.

    Of a series in time, `field(x)` is the last frame, `field(x, t)` is linear between the frames,
    and `field.times` lists them. Where a field may depend on t, it follows them. A long series is
    read when it is first used so, and its file must not change before that.

    Args:
        path: The file, or a pandas DataFrame. Its mesh, if it has one, may be any.
        mesh: Where the field will be used.
        name: The field, column, variable or band, if the file has several.
        region: The part of the mesh that the data must cover, or else a `FracoptWarning` says so.
        coordinates: The columns of a table, or the dimensions of a NetCDF file, that are x, y and
            z, if their names do not say.
        sheet: For a table, as for `read_sensors`.
        select: Likewise.
        locations: Likewise.
        time: Likewise.
        start: The date of t = 0, for the dates of a table or of a NetCDF file.
        unit: The unit of t, as for `read_sensors`.
        date_format: For a table, as for `read_sensors`.
        encoding: Likewise.
        no_data: Likewise, and for a raster.
        non_detects: For a table, as for `read_sensors`.

    Raises:
        InputError: If the file is missing, damaged or ambiguous.
    """
    file, domain = DataFile.of(path, locals(), Calendar.checked(start, unit)), grouped_mesh(mesh)
    return load_global_field(file, domain, select_cells(domain, region, "region", np.nan))
