"""The source of a field that comes with its own points or mesh. Frames are read one at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.exchange import rows_from_all
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import Comm, anywhere, largest, on_root, rows_from_root, shared_errors
from fracopt.fem.fields.series import Frames, InterpolationCache, Span, select_frames
from fracopt.mesh.crs import could_be_degrees, has_projection, in_system
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.search.pieces import piece_around
from fracopt.readers.errors import wrap_read_errors
from fracopt.readers.fields.scattered import ScatteredField
from fracopt.readers.fields.source import (
    OpenField,
    Timeline,
    check_unchanged,
    is_short_series,
    read_stamp,
)
from fracopt.readers.fields.stored_field import (
    StoredField,
    get_values,
    renumber_layout,
    replace_values,
)
from fracopt.readers.tables.types import Measurements

# Frames may take this fraction of the free memory. A search structure takes so much for a cell.
_MEMORY_FRACTION, _SEARCH_BYTES = 0.5, 300


class UnstructuredSource:
    """Rank 0 reads the file, or every rank reads a part of it if `is_distributed`.

    With `is_global` each rank's field serves any point, and otherwise those of its own cells.
    """

    def __init__(
        self,
        path: Path,
        open_file: Callable[[Path], OpenField],
        domain: GroupedMesh,
        is_global: bool,
        is_distributed: bool = False,
    ) -> None:
        self._path, self._open_file, self._cells, comm = path, open_file, domain.cells, domain.comm
        self._is_global, self._is_distributed = is_global, is_distributed
        is_map = has_projection(domain.crs) and not could_be_degrees(np.array(domain.cells.box))
        self._crs = domain.crs if is_map else None
        with shared_errors(comm):
            opened: Any = open_file(path) if is_distributed or comm.rank == 0 else None
        self._opened, last = opened, opened and opened.last
        self._absolute_path, self._stamp = path.absolute(), on_root(comm, lambda: read_stamp(path))
        is_short = opened and is_short_series(opened.frame_count, opened.frame_bytes)
        # A DataFrame has no file, and may change at any time.
        self.is_short = comm.bcast(is_short) or self._stamp is None
        self.notes = comm.bcast(opened and opened.notes)
        self.has_frames = comm.bcast(opened and bool(opened.create_timeline))
        is_table = isinstance(local := self._distribute(comm, last, False), Measurements)
        needs_global = is_global and comm.size > 1 and not is_table
        global_mesh = self._distribute(comm, last, True) if needs_global else None
        with shared_errors(comm):
            self.field: Any = ScatteredField(local) if is_table else StoredField(local, global_mesh)

    def close(self) -> None:
        """Release the file's contents. They are read again if frames are needed."""
        self._opened = None

    def _distribute(self, comm: Comm, stored: Any, is_global: bool) -> Any:
        """Return all points of a table, or the part of a mesh that this rank needs. Collective."""
        if comm.bcast(isinstance(stored, Measurements)):
            return on_root(comm, lambda: stored)
        with shared_errors(comm), wrap_read_errors(self._path):
            if stored and self._crs and stored.mesh.points.shape[1] > 1:
                points = in_system(stored.mesh.points, None, self._crs)[0]
                stored = replace(stored, mesh=replace(stored.mesh, points=points), shapes=None)
        return on_root(comm, lambda: stored) if is_global else piece_around(self._cells, stored)

    def _open_timeline(self) -> Timeline:
        opened, self._opened = self._opened, None
        if opened is None:
            check_unchanged(self._absolute_path, self._stamp)
            opened = self._open_file(self._absolute_path)
        timeline = opened.create_timeline()
        if len(timeline.times) > 1 and not np.isfinite(timeline.times).all():
            raise InputError(f"Cannot use {self._path} in time: not all of its frames have a time.")
        return replace(timeline, times=np.nan_to_num(timeline.times))

    def _read_frame(self, timeline: Timeline, t: float) -> tuple[Any, Floats]:
        first, *duplicates = np.flatnonzero(np.equal(timeline.times, t)).tolist()
        layout, values = timeline.read(first)
        for other, others in map(timeline.read, duplicates):
            if other is not layout or not np.allclose(others, values, 0, 1e-12 * abs(values).max()):
                raise InputError(
                    f"Cannot use {self._path} in time: it has different frames for t = {t:g}. "
                    "Write each time once, with all its digits."
                )
        return layout, values

    def _create_interpolation(self, comm: Comm, layout: Any, value_count: int) -> tuple[Any, ...]:
        """Return a layout's field, the indices of its values, and its count of cells or points."""
        if self._is_distributed:
            layout = replace_values(layout, get_values(layout) + (comm.exscan(value_count) or 0))
        local = self._distribute(comm, layout, self._is_global or comm.size < self._cells.comm.size)
        with shared_errors(comm):
            if isinstance(local, Measurements):
                return ScatteredField(local), local.values, len(local.values)
            local, indices = renumber_layout(local)
            return StoredField(local, None), indices, len(local.mesh.cells)

    def read_frames(self, comm: Comm, span: Span) -> Frames:
        with shared_errors(comm):
            timeline: Any = self._open_timeline() if self._is_distributed or not comm.rank else None
        times = on_root(comm, lambda: np.unique(timeline.times))
        frames = Frames(times, comm.bcast(timeline and timeline.is_stepwise), span)
        selection, cache = select_frames(times, span), InterpolationCache()
        budget = _MEMORY_FRACTION * free_bytes(comm) / self._cells.comm.size
        used_bytes, layout, values = 0, None, np.zeros(0)
        for index in selection:
            previous = layout
            with shared_errors(comm):
                if timeline:
                    layout, values = self._read_frame(timeline, times[index])
            if anywhere(comm, layout is not previous):
                field, rows, size = self._create_interpolation(comm, layout, len(values))
                frames.layouts[index] = field
                fetch: Any = partial(rows_from_root, comm, rows=rows)
                fetch = rows_from_all(comm, len(values), rows) if self._is_distributed else fetch
                used_bytes += size * _SEARCH_BYTES
                required = largest(comm, used_bytes + 8.0 * len(rows) * (selection.stop - index))
                if anywhere(comm, required > budget):
                    raise InputError(
                        f"The {len(selection):,} frames of {self._path} that are needed take at "
                        f"least {required / 2**30:.3g} GiB of memory on a rank, and "
                        f"{budget / 2**30:.3g} GiB are available. Use fewer frames or nodes."
                    )
            frames.fields[index] = partial(cache.interpolate, field, fetch(values))
            used_bytes += 8 * len(rows)
        return frames
