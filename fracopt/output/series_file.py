"""series.h5: a mesh, and its fields at many times.

Every dataset is laid out before the first is filled, and is then filled by plain writes. So the
file's structure never changes: ParaView can read it during the run, and a kill cannot damage it.
"""

import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError, OutputError
from fracopt.base.machine.shared_file import SharedFile
from fracopt.base.parallel import Comm, anywhere, on_root
from fracopt.control.time_series import Frame, Series
from fracopt.mesh.flat import FlatMesh, is_discontinuous
from fracopt.mesh.nodes import Function, Nodes
from fracopt.output.field_file import get_field_rows, rows_a_cell_in, write_with_mesh
from fracopt.output.hdf5 import reserve
from fracopt.output.stored_file import damage_refused, read_rows
from fracopt.output.xdmf import POLYNOMIAL_GROUP, write_xdmf
from fracopt.readers.hdf5 import open_shared

SERIES = "series.h5"
_GROUP, _TIMES = "Series", "times"
_REFUSAL = "Cannot read {}: it is missing or damaged"


class SeriesWriter:
    """Creates the file, for fields like those of `example`. It may be moved while in use."""

    def __init__(self, path: Path, times: Floats, example: Frame) -> None:
        self._flat = flat = FlatMesh.for_all(example.values())
        self._comm, self._times, self.count = flat.mesh.comm, times, 0
        arrays, centres = self._get_arrays(example)
        shapes = {
            group: (self._comm.allreduce(len(array)), array.shape[1])
            for group, array in arrays.items()
        }
        self._offsets: dict[str, int | None] = {}  # on rank 0

        def lay_out(file: h5py.File) -> None:
            needed = 8 * len(times) * sum(map(math.prod, shapes.values()))
            free = shutil.disk_usage(path.parent).free
            if needed > free:
                raise InputError(
                    f"The time series needs {needed / 2**30:.3g} GiB, and {free / 2**30:.3g} GiB "
                    "are free on the disk. Raise save_every."
                )
            file[_TIMES] = np.full(len(times), np.nan)
            self._offsets[_TIMES] = file[_TIMES].id.get_offset()
            for name, centre in centres.items():
                file.create_group(f"{_GROUP}/{name}").attrs["centre"] = centre
            for group, shape in shapes.items():
                for dataset in (f"{group}/{index}" for index in range(len(times))):
                    self._offsets[dataset] = reserve(file, dataset, shape)

        discontinuous = [name for name, function in example.items() if is_discontinuous(function)]
        grid = write_with_mesh(path, flat, {}, lay_out)
        self._grid = replace(grid, centres=centres, discontinuous=discontinuous)
        self._file = SharedFile(self._comm, path, os.O_RDWR)
        host = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._spans_hosts = host.size < self._comm.size
        host.Free()

    def append(self, frame: Frame) -> None:
        with self._writing():
            for group, array in self._get_arrays(frame)[0].items():
                offset = self._offsets.get(f"{group}/{self.count}")
                self._file.write_rows(offset, np.asarray(array, float))
            time = np.array([self._times[self.count]] * (self._comm.rank == 0), float)
            self._file.write_rows((self._offsets.get(_TIMES) or 0) + 8 * self.count, time)
        self.count += 1

    def flush(self) -> None:
        with self._writing():
            self._file.flush()

    def describe(self, path: Path) -> None:
        """Write the XDMF file of the frames so far."""

        def write() -> None:
            grids = (self._grid.xml(_GROUP, i, self._times[i]) for i in range(self.count))
            write_xdmf(path, grids, in_time=True)

        if self._spans_hosts:  # a frame in another host's cache is not there yet
            self.flush()
        with self._writing():
            on_root(self._comm, write)

    def is_at(self, path: Path) -> bool:
        own = self._file.descriptor
        return on_root(self._comm, lambda: path.exists() and os.path.samefile(path, own))

    def reader(self) -> SeriesReader:
        self.flush()
        return SeriesReader(self._file, SERIES)

    def _get_arrays(self, frame: Frame) -> tuple[dict[str, Floats], dict[str, str]]:
        """Return this rank's rows for each HDF5 group, and each field's centre."""
        arrays, centres, flat = {}, {}, self._flat
        for name, function in frame.items():
            rows = get_field_rows(flat, function, flat.inverted_cells)
            centres[name], arrays[f"/{_GROUP}/{name}"] = rows.centre, rows.values
            if rows.polynomials is not None:
                arrays[f"/{POLYNOMIAL_GROUP}/{name}"] = rows.polynomials
        return arrays, centres

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(f"Cannot write the time series: {error.strerror or error}.") from None


class SeriesReader:
    """The file stays open, so that a later run into its folder changes nothing here.

    Attributes:
        times: Of the frames that were written.
        centres: "Node" or "Cell", for each field.
    """

    def __init__(self, file: SharedFile, name: object) -> None:
        self._file, self._refusal = file, _REFUSAL.format(name)

        def begin() -> tuple[Floats, dict[str, str], int, set[str]]:
            with damage_refused(self._refusal), open_shared(file) as opened:
                times = opened[_TIMES][()]
                centres = {n: str(each.attrs["centre"]) for n, each in opened[_GROUP].items()}
                discontinuous = set(opened.get(POLYNOMIAL_GROUP, ()))
                return times[np.isfinite(times)], centres, rows_a_cell_in(opened), discontinuous

        self.times, self.centres, self._rows_a_cell, self._discontinuous = on_root(file.comm, begin)

    @classmethod
    def of(cls, comm: Comm, path: Path) -> SeriesReader:
        with damage_refused(_REFUSAL.format(path)):
            file = SharedFile(comm, path)
        return cls(file, path)

    def values(self, name: str, index: int, rows: Indices) -> Floats:
        rows = rows * (self._rows_a_cell if self.centres[name] == "Cell" else 1)
        return self._read_finite(f"/{_GROUP}/{name}/{index}", rows).ravel()

    def series(self, nodes: Nodes, rows: Mapping[str, Indices]) -> Series:
        """`rows` has, for "Node" and "Cell", where each own one is in the file."""

        def read_function(name: str, index: int) -> Function:
            if name in self._discontinuous:
                dataset = f"/{POLYNOMIAL_GROUP}/{name}/{index}"
                return nodes.function(self._read_finite(dataset, rows["Cell"]), name)
            create = nodes.function if self.centres[name] == "Node" else nodes.cell_function
            return create(self.values(name, index, rows[self.centres[name]]), name)

        return Series(self.times, lambda i: {name: read_function(name, i) for name in self.centres})

    def _read_finite(self, dataset: str, rows: Indices) -> Floats:
        with damage_refused(self._refusal):
            values = read_rows(self._file, dataset, rows)
            if anywhere(self._file.comm, ~np.isfinite(values)):
                raise ValueError(f"{dataset} is not finite")
        return values


def write_series(path: Path, series: Series) -> SeriesWriter:
    writer = SeriesWriter(path, series.times, series[0])
    for frame in series:
        writer.append(frame)
    return writer
