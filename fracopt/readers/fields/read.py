"""Fields from files."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import on_root, warn_once
from fracopt.fem.fields.series import EVER, SeriesField, Span
from fracopt.mesh.crs import has_projection
from fracopt.mesh.grouped import GroupedMesh
from fracopt.readers.data_file import DataFile
from fracopt.readers.fields.in_table import open_in_table
from fracopt.readers.fields.on_mesh import open_on_mesh
from fracopt.readers.fields.raster import RasterSource
from fracopt.readers.fields.scattered import ScatteredField
from fracopt.readers.fields.source import Coverage, OpenField
from fracopt.readers.fields.unstructured import UnstructuredSource
from fracopt.readers.meshes.parallel_xdmf import read_local_field
from fracopt.readers.rasters.formats import detect_format
from fracopt.readers.tables.read import is_table, read_measurements
from fracopt.readers.tables.types import Space

# On a mesh with fewer cells, a raster's coverage is tested at several points of each.
_COARSE_CELL_COUNT = 10**5

# A file that is open for a mesh. `field` is its last frame, with a method `covers`, and `notes` are
# its warnings. The constructor is collective, and so is `read_frames`, also on COMM_SELF.
type Source = RasterSource | UnstructuredSource


def load_global_field(
    file: DataFile, domain: GroupedMesh, must_cover: Mask
) -> Callable[..., Floats]:
    """Return a field for any point, which follows the file's frames if it is used in time."""
    source, series = _open_field(file, domain, must_cover, is_global=True)
    if source.has_frames and source.is_short:
        with suppress(InputError):  # it concerns only a use in time, which raises it again
            if len(series.keep(domain.comm, EVER).times) < 2:
                return source.field
    if isinstance(source, UnstructuredSource):
        source.close()
    return series if source.has_frames else source.field


def load_field(
    file: DataFile,
    domain: GroupedMesh,
    must_cover: Mask,
    is_global: bool = False,
    span: Span | None = None,
) -> Callable[..., Floats]:
    """Return a field for points of a rank's own cells, or for any point if `is_global`.

    With a `span` of time, a file with several frames gives a `SeriesField`.
    """
    source, series = _open_field(file, domain, must_cover, is_global)
    is_series = span and source.has_frames and len(series.keep(domain.comm, span).times) > 1
    return series if is_series else source.field


def _open_field(
    file: DataFile, domain: GroupedMesh, must_cover: Mask, is_global: bool
) -> tuple[Source, SeriesField]:
    source, cells = _open_source(file, domain, is_global), domain.cells
    for note in source.notes:
        warn_once(domain.comm, f"{file.path}: {note}")
    is_coarse = isinstance(source, RasterSource) and cells.global_count < _COARSE_CELL_COUNT
    rule, box = cells.rule if is_coarse else (cells.centre, np.ones(1)), np.array(cells.box)
    overlaps = isinstance(source.field, ScatteredField) and source.field.has_point_in(box)
    coverage = Coverage(file.path, source.field, cells, must_cover, rule, overlaps)
    return source, SeriesField(
        domain.comm,
        str(file.path),
        source.field,
        lambda comm, span: coverage.check_frames(comm, source.read_frames(comm, span)),
    )


def _open_source(file: DataFile, domain: GroupedMesh, is_global: bool) -> Source:
    path, space = file.path, Space.of(domain)

    def open_table(path: Path) -> OpenField:
        return open_in_table(path, read_measurements(replace(file, path=path), space), space)

    if file.frame is None and on_root(domain.comm, partial(detect_format, path)):
        _check_keys(file, "is a raster", ("coordinates", "no_data"))
        return RasterSource(file, domain)
    if on_root(domain.comm, partial(is_table, file)):
        return UnstructuredSource(path, open_table, domain, is_global)
    _check_keys(file, "has a mesh", ())
    # A global field needs the entire mesh, and so does one that may have to be projected.
    is_serial = is_global or has_projection(domain.crs)
    part = None if is_serial else read_local_field(domain.comm, path, file.name)
    open_mesh = partial(open_on_mesh, name=file.name, raw=part)
    return UnstructuredSource(path, open_mesh, domain, is_global, is_distributed=part is not None)


def _check_keys(file: DataFile, kind: str, valid_keys: tuple[str, ...]) -> None:
    if keys := [key for key in file.table_keys() if key not in valid_keys]:
        raise InputError(f"{' and '.join(keys)}: that is for a table, and {file.path} {kind}.")
