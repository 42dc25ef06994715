"""Opens HDF5 files for reading."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.machine.shared_file import SharedFile

_BLOCK_ROWS = 2**15


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Take no lock, which many cluster file systems do not have."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # HDF5 refuses a file that this process has open with other settings.
            file = h5py.File(stack.enter_context(path.open("rb")), "r")
        yield stack.enter_context(file)


def open_shared(file: SharedFile) -> h5py.File:
    """For a rank that has the file open. Not collective."""
    return h5py.File(io.FileIO(file.descriptor, closefd=False), "r")


def select_rows(dataset: h5py.Dataset, rows: Indices) -> Floats:
    """Read some rows, in any order, from only those blocks that hold one."""
    order = np.argsort(rows)
    sorted_rows, table = rows[order], np.empty((len(rows), *dataset.shape[1:]), dataset.dtype)
    if len(rows) and not 0 <= sorted_rows[0] <= sorted_rows[-1] < len(dataset):
        raise ValueError(f"{dataset.name} lacks rows that are referred to")
    starts = np.flatnonzero(np.diff(sorted_rows // _BLOCK_ROWS, prepend=-1))
    for indices in np.split(order, starts)[1:]:
        block = rows[indices]
        table[indices] = dataset[block[0] : block[-1] + 1][block - block[0]]
    return table
