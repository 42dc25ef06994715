"""The inverses (A + shift·W)⁻¹ for many shifts: between points, on blocks of loads, and diagonals.

Each rank factors the whole matrices of its share of the shifts. Weights are given for all shifts.
"""

from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.machine import interruption
from fracopt.base.machine.native import Library
from fracopt.base.parallel import Comm, anywhere, shared_errors
from fracopt.base.progress import track
from fracopt.linalg.direct.factors import WIDTH, Elimination, Factors

_BLOCK = 4  # as in resolvents.c
# The nodes of a functional that are looked for in L's pattern: those of a cell.
MOST_LINKED = 8


def whole_rows(comm: Comm, functionals: sparse.csr_array) -> sparse.csr_array:
    """Join the ranks' columns."""
    return sparse.csr_array(sparse.hstack(comm.allgather(functionals)))


def bytes_on_each_rank(elimination: Elimination, shifts: int) -> float:
    """Selected inversion needs room for one more group."""
    groups = -(-shifts // (WIDTH * elimination.comm.size)) + 1
    return int(elimination.starts[-1]) * (4 + groups * WIDTH * 8.0)


def operations(elimination: Elimination) -> float:
    """Return the multiplications of one factorisation."""
    return float(np.sum(np.diff(elimination.starts) ** 2.0)) / 2


class Resolvents:
    """`shifts` come in whole groups of `WIDTH`. All methods are collective.

    Functionals are sparse rows, of which each rank gives the columns of its own nodes.

    Attributes:
        are_definite: Whether every shifted matrix has proved positive definite.
    """

    def __init__(self, elimination: Elimination, shifts: Floats) -> None:
        self._elimination, self._comm, size = elimination, elimination.comm, elimination.size
        self._loops = Library(self._comm, Path(__file__).with_name("resolvents.c"))
        self._mine = slice(self._comm.rank, None, self._comm.size)
        with shared_errors(self._comm):
            groups = shifts.reshape(-1, WIDTH)[self._mine]
            self._factors = [elimination.factor(each) for each in track(groups, "factors")]
        pivots = (each.inverse_pivots for each in self._factors)
        self.are_definite = not anywhere(
            self._comm, [not ((each > 0) & (each < np.inf)).all() for each in pivots]
        )
        self._solutions = np.zeros((size, _BLOCK, WIDTH))

    def times(self, weights: Floats, loads: Floats) -> Floats:
        """Return Σ weight·(A + shift·W)⁻¹ loads, for a column each."""
        elimination, count = self._elimination, loads.shape[1]
        ordered = np.pad(elimination.ordered(loads), ((0, 0), (0, -count % _BLOCK)))
        # Loads of size 1 keep the solver's test for zeros clear of underflow.
        sizes = np.abs(ordered).max(axis=0, initial=np.finfo(float).tiny)
        columns = np.arange(elimination.size)
        for first in range(0, count, _BLOCK):
            block = slice(first, first + _BLOCK)
            ordered[:, block] = self._sum(weights, columns, ordered[:, block] / sizes[block])
        return elimination.own_rows(self._summed(ordered * sizes))[:, :count]

    def between(self, weights: Floats, functionals: sparse.csr_array) -> Floats:
        """Return H (Σ weight·(A + shift·W)⁻¹) Hᵀ for the functionals H."""
        rows = self._ordered(functionals)
        columns, found = self._reach(rows), np.empty((rows.shape[0],) * 2)
        for block, loads in self._blocks(rows):
            found[block] = (rows @ self._sum(weights, columns, loads)).T[: block.stop - block.start]
        return self._summed(found)

    def each_between(self, functionals: sparse.csr_array) -> Floats:
        """Return H (A + shift·W)⁻¹ Hᵀ for each of this rank's shifts, to `combine` later."""
        rows = self._ordered(functionals)
        columns, count, unused = self._reach(rows), rows.shape[0], np.zeros(WIDTH)
        found = np.empty((len(self._factors), WIDTH, count, count))
        solutions, total = self._solutions.reshape(-1, _BLOCK * WIDTH), self._new_block()
        for block, loads in self._blocks(rows):
            for factors, matrices in zip(self._factors, found, strict=True):
                self._solve(factors, unused, columns, loads, total)
                read = (rows @ solutions).reshape(count, _BLOCK, WIDTH)
                matrices[:, block] = read.T[:, : block.stop - block.start]
        return found

    def combine(self, weights: Floats, each_between: Floats) -> Floats:
        return self._summed(np.tensordot(weights.reshape(-1, WIDTH)[self._mine], each_between))

    def diagonals(self, weights: Floats, functionals: sparse.csr_array) -> tuple[Floats, Floats]:
        """Return the weighted sum's diagonal at this rank's nodes, and that of `between`.

        Selected inversion gives the first, and the second for a functional whose nodes are all
        linked in L's pattern. Any other needs a solve along its path of the elimination tree.
        """
        elimination, size, rows = (
            self._elimination,
            self._elimination.size,
            self._ordered(functionals),
        )
        pairs, is_linked = self._pairs(rows)
        at_nodes, found, work = np.zeros(size), np.zeros(rows.shape[0]), np.empty((2, size, WIDTH))
        pattern, shares = (elimination.starts, elimination.rows), weights.reshape(-1, WIDTH)
        for factors, own in zip(track(self._factors, "variances"), shares[self._mine], strict=True):
            entries, diagonal = (each.copy() for each in factors)
            self._loops.invert_selected(size, *pattern, entries, diagonal, *work)
            at_nodes += diagonal @ own
            found += pairs @ entries @ own
        found += rows.power(2) @ at_nodes
        rest = np.flatnonzero(~is_linked)
        for block, loads in self._blocks(rows[rest]):
            part = rows[rest[block]]
            found[rest[block]] = (part @ self._sum(weights, self._reach(part), loads)).diagonal()
        return elimination.own_rows(self._summed(at_nodes)), self._summed(found)

    def _pairs(self, rows: sparse.csr_array) -> tuple[sparse.csr_array, Mask]:
        """Return the rows' quadratic forms in the entries of L's pattern, and which are whole."""
        elimination, lengths = self._elimination, np.diff(rows.indptr)
        is_linked = (lengths <= MOST_LINKED) & bool(self._factors)
        owners = np.arange(len(lengths)).repeat(lengths)
        pieces = []
        for gap in range(1, MOST_LINKED):
            first = np.flatnonzero((owners[gap:] == owners[:-gap]) & is_linked[owners[gap:]])
            pieces.append((first, first + gap))
        first, second = map(np.concatenate, zip(*pieces, strict=True))
        ends = np.sort(rows.indices[[first, second]], axis=0).astype(np.int64)
        places = np.empty(len(first), np.int64)
        self._loops.find_entries(len(first), elimination.starts, elimination.rows, *ends, places)
        is_linked[owners[first[places < 0]]] = False
        products = 2 * rows.data[first] * rows.data[second]
        kept, shape = places >= 0, (len(lengths), len(elimination.rows))
        pairs = sparse.csr_array((products[kept], (owners[first][kept], places[kept])), shape)
        return pairs, self._comm.bcast(is_linked)  # rank 0 always has factors

    def _ordered(self, functionals: sparse.csr_array) -> sparse.csr_array:
        return whole_rows(self._comm, functionals)[:, self._elimination.order]

    def _reach(self, rows: sparse.csr_array) -> Indices:
        elimination, marked = self._elimination, np.zeros(self._elimination.size, bool)
        marked[rows.indices] = True
        self._loops.mark_ancestors(elimination.size, elimination.parents, marked)
        return np.flatnonzero(marked)

    def _blocks(self, rows: sparse.csr_array) -> Iterator[tuple[slice, Floats]]:
        """Yield a few functionals at a time, as loads."""
        loads, count = self._new_block(), rows.shape[0]
        for first in track(range(0, count, _BLOCK), "covariances"):
            interruption.check(self._comm)
            last = min(first + _BLOCK, count)
            starts = rows.indptr[first : last + 1]
            entries = slice(starts[0], starts[-1])
            places = rows.indices[entries], np.arange(last - first).repeat(np.diff(starts))
            loads[places] = rows.data[entries]
            yield slice(first, last), loads
            loads[places] = 0

    def _sum(self, weights: Floats, columns: Indices, loads: Floats) -> Floats:
        total, loads = self._new_block(), np.ascontiguousarray(loads)
        for factors, own in zip(self._factors, weights.reshape(-1, WIDTH)[self._mine], strict=True):
            self._solve(factors, own, columns, loads, total)
        return total

    def _solve(
        self, factors: Factors, weights: Floats, columns: Indices, loads: Floats, total: Floats
    ) -> None:
        elimination, blocks = self._elimination, (loads, self._solutions, total)
        pattern = len(columns), columns, elimination.starts, elimination.rows
        self._loops.solve_block(*pattern, *factors, weights, *blocks)

    def _new_block(self) -> Floats:
        return np.zeros((self._elimination.size, _BLOCK))

    def _summed(self, values: Floats) -> Floats:
        values = np.ascontiguousarray(values)
        if self._comm.size > 1:
            for piece in np.array_split(values, 1 + values.size // 2**22):  # MPI copies each
                self._comm.Allreduce(MPI.IN_PLACE, piece)
        return values
