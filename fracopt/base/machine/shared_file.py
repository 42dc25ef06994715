"""A file that rank 0 has open, and the other ranks too, if they all see the same one.

Not every cluster has a file system in common. Where it has none, rank 0 does the others' part.
"""

import mmap
import os
import weakref
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, anywhere, ask_root, on_root, shared_errors


class SharedFile:
    """It may be moved or replaced while it is open. Opening and writing are collective.

    Attributes:
        is_shared: Whether every rank has it open.
        descriptor: This rank's, or -1.
    """

    def __init__(self, comm: Comm, path: Path, flags: int = os.O_RDONLY) -> None:
        self.comm, self.descriptor = comm, -1
        self._page = comm.allreduce(mmap.PAGESIZE, MPI.MAX)

        def opened(at: Path) -> tuple[Path, int, int]:
            self.descriptor = os.open(at, flags)
            self._close = weakref.finalize(self, os.close, self.descriptor)
            status = os.fstat(self.descriptor)
            return at, status.st_size, status.st_mtime_ns

        original, is_same = on_root(comm, lambda: opened(path.absolute())), comm.rank == 0
        with suppress(OSError):
            is_same = is_same or opened(original[0]) == original
        self.is_shared = not anywhere(comm, not is_same)
        if comm.rank and not self.is_shared:
            self.close()

    def close(self) -> None:
        """Not collective. It also happens once the object is gone."""
        if self.descriptor >= 0:
            self._close()
        self.descriptor = -1

    def write_rows(self, offset: int | None, rows: Floats) -> None:
        """Write the ranks' rows one after the other, from rank 0's offset on.

        Hosts that wrote to one page would overwrite each other's bytes through their caches. So a
        rank writes whole pages, and leaves the ends to rank 0.
        """
        data, page = np.ascontiguousarray(rows).reshape(-1).view(np.uint8), self._page
        start = (self.comm.bcast(offset) or 0) + (self.comm.exscan(len(data)) or 0)
        head = min(-start % page, len(data)) if self.is_shared else len(data)
        tail = head + (len(data) - head) // page * page
        with shared_errors(self.comm):
            self._write([(start + head, data[head:tail])])
        ask_root(self.comm, [(start, data[:head]), (start + tail, data[tail:])], self._write)

    def flush(self) -> None:
        """Once this returns, the data outlives the host that wrote it."""
        with shared_errors(self.comm):
            if self.descriptor >= 0:
                os.fsync(self.descriptor)

    def _write(self, pieces: list[tuple[int, Floats]]) -> None:
        for place, rest in pieces:
            while len(rest):
                written = os.pwrite(self.descriptor, rest, place)
                rest, place = rest[written:], place + written
