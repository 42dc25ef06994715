"""Writes distributed arrays to one HDF5 file. Rank 0 lays it out, and all fill it in.

HDF5 meets a failing disk with pages of diagnostics, or an abort, and may ask for a lock that the
file system lacks. So it is given a Python file, and never learns of a failure.
"""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.machine.shared_file import SharedFile
from fracopt.base.parallel import Comm, root_alone


class _PatientFile(io.FileIO):
    """Keeps its first failure for later, and pretends to go on."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def reserve(file: h5py.File, name: str, shape: tuple[int, ...], dtype: Any = float) -> int | None:
    """Create a dataset for plain writes, and return where in the file it begins."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    layout.set_obj_track_times(False)
    folder, _, leaf = name.rpartition("/")
    kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
    group = file.require_group(folder or "/")
    return h5py.h5d.create(group.id, leaf.encode(), kind, space, layout).get_offset()


def write_hdf5(
    comm: Comm, path: Path, arrays: Mapping[str, Floats], describe: Callable[[h5py.File], None]
) -> None:
    """Write each array's rows in the order of the ranks."""
    shapes = {name: (comm.allreduce(len(each)), *each.shape[1:]) for name, each in arrays.items()}

    def lay_out() -> dict[str, int | None]:
        with _PatientFile(path, "w+") as raw, h5py.File(raw, "w") as file:
            offsets = {n: reserve(file, n, shapes[n], each.dtype) for n, each in arrays.items()}
            describe(file)
        if raw.failure:
            raise raw.failure
        return offsets

    offsets, shared = root_alone(comm, lay_out) or {}, SharedFile(comm, path, os.O_WRONLY)
    try:
        for name, array in arrays.items():
            shared.write_rows(offsets.get(name), array)
        shared.flush()
    finally:
        shared.close()
