"""A raster as a field: bilinear between the cell centres, and read in tiles when needed."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import batched, product, starmap
from typing import Any

import numpy as np
import scipy  # loads ndimage on first use
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, on_root, shared_errors
from fracopt.fem.fields.series import Frames, Span, select_frames
from fracopt.mesh import crs as systems
from fracopt.mesh.grouped import GroupedMesh
from fracopt.readers.data_file import DataFile
from fracopt.readers.errors import wrap_read_errors
from fracopt.readers.fields.source import check_unchanged, is_short_series, read_stamp
from fracopt.readers.rasters.formats import open_raster
from fracopt.readers.rasters.netcdf import convert_times

# Counts of cells over all frames: up to which a raster is read whole, and by rank 0 for all ranks.
_MAX_EAGER_CELLS, _MAX_BROADCAST_CELLS, _MAX_CELLS = 2**20, 2**22, 4 * 10**8
# Cells around the mesh that may supply the nearest value: of one frame, and of a series.
_MARGIN, _SERIES_MARGIN = 64, 8
_TILE_SIZE, _MAX_MEMORY_BYTES, _CHUNK_SIZE = 512, 2**27, 2**18

# A tile's row and column. Tile (0, 0) starts at the first cell of the window.
type Tile = tuple[int, int]


@lru_cache(16)
def _transform_cached(x: bytes, source: str, target: str) -> Floats:
    """In time, the same points recur at every step."""
    return systems.transformed(np.frombuffer(x).reshape(2, -1).T, source, target).T


class RasterSource:
    """Reads the window under a mesh. Any other tile is read when a point lies in it."""

    def __init__(self, file: DataFile, domain: GroupedMesh) -> None:
        self._file, self._cells, self._crs = file, domain.cells, domain.crs
        comm, box = domain.comm, np.array(domain.cells.box)[:, :2]
        raster = on_root(comm, lambda: open_raster(file.path, file.name, file.coordinates))
        self._stamp = on_root(comm, lambda: (file.path.absolute(), read_stamp(file.path)))
        if not raster.crs and systems.has_projection(self._crs):
            is_geographic = systems.could_be_degrees(raster.get_corners("centres"))
            if is_geographic and not systems.could_be_degrees(box):
                raster = replace(raster, crs=systems.DEGREES, is_geographic=True)
        self._raster, self.notes = raster, []
        if raster.is_geographic and self._crs is None:
            with wrap_read_errors(file.path):
                self.notes = systems.check_unprojected_degrees(box)
        if raster.is_geographic:
            y, x = raster.axes
            longitude = self._transform(box.mean(axis=0)[:, None])[0, 0]
            self._raster = replace(raster, axes=(y, x.centre_on(longitude)))

        times = np.zeros(1) if raster.time is None else raster.time.values
        self._shape = np.array([len(axis.centres) for axis in self._raster.axes])
        self._margin = _MARGIN if raster.time is None else _SERIES_MARGIN
        # Refinement moves a node onto a curved boundary by less than half an edge.
        self._padding = np.array([[-0.5], [0.5]]) * min(domain.cells.h, domain.cells.extent)
        is_small = len(times) * self._shape.prod() <= _MAX_EAGER_CELLS
        self._window = np.array([(0, 0), self._shape]) if is_small else self._find_window(box)
        extent = np.ptp(self._window, axis=0)
        self._tile_shape = np.ceil(extent / np.ceil(extent / _TILE_SIZE)).astype(int)
        self._cell_count = int(extent.prod())
        # By layer and tile: an array, None if it has no data, or its location in `_spill_file`.
        self._tiles: dict[tuple[int, Tile], Any] = {}
        self._memory_bytes = 0
        self._spill_file: Any = None
        self._get_data_boundary = lru_cache(16)(self._find_data_boundary)

        last = int(np.argsort(np.nan_to_num(times, nan=-np.inf), kind="stable")[-1])
        self._load_window(comm, [last])
        self.field, self.has_frames = RasterField(self, last), len(times) > 1
        self.is_short = is_short_series(len(times), 8 * self._cell_count)

    def read_frames(self, comm: Comm, span: Span) -> Frames:
        with wrap_read_errors(self._file.path):
            times, notes = convert_times(self._raster.time, self._file.calendar)
        order = np.argsort(times)
        layers = {index: int(order[index]) for index in select_frames(times[order], span)}
        self._load_window(comm, sorted(layers.values()))
        fields = {index: RasterField(self, layer) for index, layer in layers.items()}
        return Frames(times[order], False, span, fields, fields, notes)

    def _transform(self, x: Floats) -> Floats:
        """Return points of shape (2, n) in the raster's system and unit."""
        raster, crs = self._raster, self._crs
        if not crs or not systems.has_projection(crs):
            return x
        try:
            x = _transform_cached(x.tobytes(), crs, raster.crs) if raster.crs else x
        except InputError as error:
            raise InputError(
                f"Cannot transform the mesh to the system of {self._file.path}: {error} Check "
                'crs, or set crs = "none" if both have the same coordinates.'
            ) from None
        if raster.metres_per_unit is None or raster.is_geographic:
            return x
        return x * systems.get_metres_per_unit(raster.crs or crs) / raster.metres_per_unit[:, None]

    def locate(self, x: Floats) -> tuple[Floats, Mask]:
        """Return the points' fractional rows and columns, and which points are in the raster."""
        raster, (y_axis, x_axis) = self._raster, self._raster.axes
        if len(x) < 2 or not np.isfinite(x[:2]).all():
            raise InputError(f"A point in {self._file.path} must have a finite x and y.")
        x = self._transform(np.asarray(x[:2], float))
        if raster.is_geographic:
            x = x - [[360], [0]] * np.rint((x[0] - raster.get_corners()[:, 0].mean()) / 360)
        x = np.linalg.inv(raster.directions) @ x
        (rows, in_rows), (columns, in_columns) = y_axis.locate(x[1]), x_axis.locate(x[0])
        return np.array([rows, columns]), in_rows & in_columns

    def _find_window(self, points: Floats) -> Indices:
        """Return the start and the stop of the cells under the points' bounding box."""
        box = np.array([points.min(axis=0), points.max(axis=0)]) + self._padding
        # In another system its sides are curved.
        samples = np.reshape(np.meshgrid(*np.linspace(box[0], box[1], 33).T), (2, -1))
        cells = self.locate(samples)[0].astype(int)
        window = [cells.min(axis=1) - self._margin, cells.max(axis=1) + 2 + self._margin]
        return np.clip(window, 0, self._shape)

    def _list_tiles(self, window: Indices) -> list[Tile]:
        first, last = (window - [[0], [1]] - self._window[0]) // self._tile_shape
        return list(product(range(first[0], last[0] + 1), range(first[1], last[1] + 1)))

    def _get_bounds(self, tile: Tile) -> Indices:
        """Return the start and the stop of a tile's cells."""
        start = self._window[0] + tile * self._tile_shape
        return np.clip([start, start + self._tile_shape], 0, self._shape)

    def _load_window(self, comm: Comm, layers: list[int]) -> None:
        """Collective. Of a large window, each rank reads the part under its own cells."""
        if (cell_count := len(layers) * self._cell_count) > _MAX_CELLS:
            raise InputError(
                f"The mesh needs {cell_count:,} cells of {self._file.path}, in {len(layers):,} "
                f"frame(s), and the limit is {_MAX_CELLS:,}. Coarsen it: gdalwarp -r average."
            )
        tiles, nodes = self._list_tiles(self._window), self._cells.mesh.geometry.x[:, :2]
        if cell_count <= _MAX_BROADCAST_CELLS:
            self._store(on_root(comm, lambda: list(self._read(layers, tiles))))
            return
        with shared_errors(comm):
            if len(nodes):
                self._store(self._read(layers, self._list_tiles(self._find_window(nodes))))

    def _read(self, layers: Sequence[int], tiles: Iterable[Tile]) -> Iterator[Any]:
        """Yield the key and the values of each tile that has not been stored."""
        missing = {tile: [n for n in layers if (n, tile) not in self._tiles] for tile in tiles}
        if not any(missing.values()):
            return
        check_unchanged(*self._stamp)
        batch_size = max(_MAX_BROADCAST_CELLS // int(self._tile_shape.prod()), 1)
        with wrap_read_errors(self._file.path), self._raster.open_reader() as read_block:
            for tile, tile_layers in missing.items():
                rows, columns = starmap(slice, self._get_bounds(tile).T.tolist())
                indices = self._raster.axes[1].file_indices[columns]
                runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
                for batch in map(list, batched(tile_layers, batch_size, strict=False)):
                    blocks = [read_block(batch, rows, slice(run[0], run[-1] + 1)) for run in runs]
                    values = self._raster.decode(np.concatenate(blocks, 2), self._file.no_data)
                    yield from zip(product(batch, [tile]), values, strict=True)

    def _store(self, items: Iterable[Any]) -> None:
        for key, values in items:
            if np.isnan(values).all():
                self._tiles[key] = None
            elif self._memory_bytes < _MAX_MEMORY_BYTES:
                self._tiles[key] = values.copy()
                self._memory_bytes += values.nbytes
            else:
                self._spill_file = self._spill_file or tempfile.TemporaryFile()  # noqa: SIM115
                self._tiles[key] = values.dtype, "r", self._spill_file.seek(0, 2), values.shape
                values.tofile(self._spill_file)

    def _get_tile(self, layer: int, tile: Tile) -> Any:
        self._store(self._read([layer], [tile]))
        stored = self._tiles[layer, tile]
        return np.memmap(self._spill_file, *stored) if isinstance(stored, tuple) else stored

    def get_values(self, layer: int, cells: Indices, fill: bool) -> Floats:
        """Return the values of cells, given as rows and columns. `fill` replaces each NaN."""
        if not cells.size:
            return np.zeros(0)
        first, last = (np.array([cells.min(1), cells.max(1)]) - self._window[0]) // self._tile_shape
        if (first != last).any():  # bisect the cells along a boundary between tiles
            axis, values = np.argmax(last - first), np.empty(cells.shape[1])
            is_before = cells[axis] < self._get_bounds((first + last) // 2)[1, axis]
            for mask in (is_before, ~is_before):
                values[mask] = self.get_values(layer, cells.compress(mask, axis=1), fill)
            return values
        tile, values = (int(first[0]), int(first[1])), np.full(cells.shape[1], np.nan)
        if (array := self._get_tile(layer, tile)) is not None:
            top, left = self._get_bounds(tile)[0]
            values[:] = array.take((cells[0] - top) * array.shape[1] + cells[1] - left)
        if fill and (is_gap := np.isnan(values)).any():
            values[is_gap] = self._find_nearest_values(layer, tile, cells[:, is_gap])
        return values

    def _get_centres(self, cells: Any) -> Floats:
        y_axis, x_axis = self._raster.axes
        return np.column_stack([y_axis.centres[cells[0]], x_axis.centres[cells[1]]])

    def _find_data_boundary(self, layer: int, tile: Tile) -> tuple[KDTree, Floats]:
        """Only a cell on the boundary of a tile's data can be the nearest to a cell without."""
        has_data = ~np.isnan(array := self._get_tile(layer, tile))
        cells = np.argwhere(has_data & ~scipy.ndimage.binary_erosion(has_data))
        return KDTree(self._get_centres((cells + self._get_bounds(tile)[0]).T)), array[*cells.T]

    def _find_nearest_values(self, layer: int, origin: Tile, cells: Indices) -> Floats:
        """Search the window and the tiles around `origin`, in an order that all ranks share."""
        around = np.clip(self._get_bounds(origin) + np.array([[-1], [1]]), 0, self._shape)
        tiles = {*self._list_tiles(around), *self._list_tiles(self._window)}
        points = self._get_centres(cells)
        distances, values = np.full((2, len(points)), np.inf)
        for tile in sorted(tiles, key=lambda tile: (np.hypot(*np.subtract(tile, origin)), tile)):
            box = np.sort(self._get_centres((self._get_bounds(tile) - [[0], [1]]).T), axis=0)
            queries = np.flatnonzero(np.hypot(*(points - np.clip(points, *box)).T) < distances)
            if len(queries) and self._get_tile(layer, tile) is not None:
                tree, boundary_values = self._get_data_boundary(layer, tile)
                candidates, indices = tree.query(points[queries])
                is_nearer = candidates < distances[queries]
                distances[queries[is_nearer]] = candidates[is_nearer]
                values[queries[is_nearer]] = boundary_values[indices[is_nearer]]
        if np.isinf(distances).any():
            raise InputError(f"{self._file.path} has only no-data cells around the mesh.")
        return values


@dataclass(frozen=True)
class RasterField:
    """One layer as a callable of any points, the same at every t and z."""

    source: RasterSource
    layer: int

    def __call__(self, x: Floats, t: float | None = None) -> Floats:
        x = np.asarray(x, float)
        chunks = np.array_split(x, x.shape[1] // _CHUNK_SIZE + 1, axis=1)
        return np.concatenate([self._interpolate(chunk) for chunk in chunks])

    def covers(self, x: Floats) -> Mask:
        indices, is_inside = self.source.locate(x)
        values = self.source.get_values(self.layer, np.rint(indices).astype(int), fill=False)
        return is_inside & ~np.isnan(values)

    def _interpolate(self, x: Floats) -> Floats:
        indices = self.source.locate(x)[0]
        (top, left), (bottom, right) = np.floor(indices), np.ceil(indices)
        corners = np.array([[top, top, bottom, bottom], [left, right, left, right]], int)
        a, b, c, d = self.source.get_values(self.layer, corners.reshape(2, -1), True).reshape(4, -1)
        upper, lower = a + (indices[1] - left) * (b - a), c + (indices[1] - left) * (d - c)
        return upper + (indices[0] - top) * (lower - upper)
