"""A rank's rows of PETSc matrices in CSR form, and ghosted vectors, for the loops in `sweeps.c`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracopt.base.arrays import Floats, Indices
from fracopt.base.machine.native import Library, structure
from fracopt.base.parallel import Comm, anywhere

# What a mispredicted branch costs, in entries.
_MISPREDICTION = 8
_INTERPOLATION_CHUNK = 3


class Csr(NamedTuple):
    starts: Indices
    columns: Indices
    values: Floats


class Layout:
    """Numbers a rank's own nodes first, and then the ghosts among the given global numbers."""

    def __init__(self, comm: Comm, own: tuple[int, int], *needed: Indices) -> None:
        self.comm, (self._first, self._end) = comm, own
        self.count = self._end - self._first
        self.ghosts = np.unique(np.concatenate([each[self._ghosts_in(each)] for each in needed]))
        self._rows = Library(comm, Path(__file__).with_name("rows.c"))

    def localised(self, matrix: Csr) -> Csr:
        columns, places = matrix.columns, self._ghosts_in(matrix.columns)
        if self.comm.size > 1:
            columns = columns - self._first
            columns[places] = self.count + np.searchsorted(self.ghosts, matrix.columns[places])
        starts, columns = (each.astype(np.int32, copy=False) for each in (matrix.starts, columns))
        return Csr(starts, columns, matrix.values)

    def counts(self, matrix: Csr, side: int) -> Indices:
        """Count each row's entries left of the diagonal (−1), right of it (1), or all (0)."""
        counts = np.empty(len(matrix.starts) - 1, np.int32)
        self._rows.count(len(counts), matrix.starts, matrix.columns, side, counts)
        return counts

    def padded(self, matrix: Csr, side: int, chunk: int) -> Csr:
        """Return those entries, with each row filled up to whole chunks."""
        starts = np.zeros_like(matrix.starts)
        np.cumsum((self.counts(matrix, side) + (chunk - 1)) // chunk * chunk, out=starts[1:])
        picked = Csr(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))
        self._rows.pick(len(starts) - 1, *matrix, side, *picked)
        return picked

    def _ghosts_in(self, numbers: Indices) -> Indices:
        if self.comm.size == 1:
            return np.zeros(0, int)
        return np.flatnonzero((numbers < self._first) | (numbers >= self._end))


class Block:
    """Vectors side by side. `array` has the ghosts' rows too, and `own` has not."""

    def __init__(self, layout: Layout, width: int) -> None:
        self.array = np.zeros((layout.count + len(layout.ghosts), width))
        self.own, self._vector = self.array[: layout.count], None
        if layout.comm.size > 1:
            self._vector = PETSc.Vec().createGhostWithArray(
                layout.ghosts, self.array.ravel(), (self.own.size, None), width, layout.comm
            )

    def fill_ghosts(self) -> None:
        if self._vector is not None:
            self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def add_to_owners(self) -> None:
        if self._vector is not None:
            self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


class LocalMatrix:
    """A square matrix split at its diagonal, with a mass matrix. `address` is C's `Matrix`.

    The `mass` is diagonal, or else the diagonal of one that is `consistent`: that has its values
    in the matrix's pattern, and its lumped form.
    """

    def __init__(
        self,
        layout: Layout,
        matrix: Csr,
        diagonal: Floats,
        mass: Floats,
        consistent: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.layout, self.diagonal, self.mass = layout, diagonal, mass
        local = layout.localised(matrix)
        self._chunk, self._is_consistent = _best_chunk(layout.counts(local, 1)), bool(consistent)
        self.lower, self.upper = (layout.padded(local, side, self._chunk) for side in (-1, 1))
        self.lumped, self._halves = mass, [mass, mass]
        if consistent:
            rows, self.lumped = local._replace(values=consistent[0]), consistent[1]
            self._halves = [layout.padded(rows, side, self._chunk).values for side in (-1, 1)]
        self.address = structure(
            *self.lower, *self.upper, diagonal, mass, self.lumped, *self._halves
        )

    def sweeps(self, width: int) -> Library:
        sizes = {"WIDTH": width, "CHUNK": self._chunk, "CONSISTENT": int(self._is_consistent)}
        return Library(self.layout.comm, Path(__file__).with_name("sweeps.c"), **sizes)

    @property
    def is_m_matrix(self) -> bool:
        """Whether it has no positive entry off its diagonal. Collective."""
        return not anywhere(self.layout.comm, self.upper.values > 0)

    def absolute_row_sums(self) -> Floats:
        ones = np.ones(self.layout.count + len(self.layout.ghosts))
        return self.diagonal + sum(_absolute(h, len(ones)) @ ones for h in (self.lower, self.upper))


class Interpolation:
    """From the nodes of `layout` to a finer level. `address` is C's `Rows`."""

    def __init__(self, layout: Layout, matrix: Csr) -> None:
        self._layout = layout
        self._rows = layout.padded(layout.localised(matrix), 0, _INTERPOLATION_CHUNK)
        self.address = structure(*self._rows)

    def lumped(self, mass: Floats) -> Floats:
        """Return a diagonal that bounds the coarse mass, so that no correction overshoots."""
        coarse = Block(self._layout, 1)
        absolute = _absolute(self._rows, len(coarse.array))
        coarse.array[:, 0] = (mass * (absolute @ np.ones(len(coarse.array)))) @ absolute
        coarse.add_to_owners()
        return coarse.own[:, 0].copy()


def _absolute(matrix: Csr, columns: int) -> sparse.csr_array:
    shape = (len(matrix.starts) - 1, columns)
    return sparse.csr_array((np.abs(matrix.values), matrix.columns, matrix.starts), shape)


def _best_chunk(counts: Indices) -> int:
    """Return the multiple to pad rows to, so that most have one length."""
    shares = np.bincount(counts, minlength=1)

    def cost(chunk: int) -> float:
        chunks = -(-np.arange(len(shares)) // chunk)
        predicted = np.bincount(chunks, shares).max()
        return float((chunk + 0.5) * chunks @ shares - _MISPREDICTION * predicted)

    return min((2, 3, 4), key=cost)
