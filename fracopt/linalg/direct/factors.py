"""Sparse Cholesky factorisations of four shifted matrices at once, replicated on every rank.

PETSc solves one shift at a time, and mostly traverses the sparsity pattern, which all shifts share.
"""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spilu

from fracopt.base.arrays import Floats, Indices
from fracopt.base.machine.native import Library, structure
from fracopt.base.progress import track
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.matrices import gathered
from fracopt.rules.rule import Rule

WIDTH = 4
# The most columns of a supernode, and the entries that factors.c may read beyond the last.
_WIDEST, _READ_BEYOND = 24, 16


class Factors(NamedTuple):
    """L below its diagonal, and D⁻¹, with a column for each shift."""

    values: Floats
    inverse_pivots: Floats


class _Triangle:
    """As factors.c takes it. The real part is the stiffness, and the imaginary part the mass."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        pattern = (each.astype(np.int32) for each in (matrix.indptr, matrix.indices))
        self._arrays = (*pattern, matrix.data.real.copy(), matrix.data.imag.copy())
        self._matrix, self.address = matrix, structure(*self._arrays)

    def with_values(self, values: Floats) -> _Triangle:
        """For a matrix whose entries are places among the values, counted from 1."""
        matrix = self._matrix.copy()
        matrix.data = values[matrix.data.astype(np.int64) - 1]
        return _Triangle(matrix)


class Elimination:
    """The ordering and the pattern of L, which all shifts share.

    Attributes:
        order: The pencil's row for each row of L.
        own: This rank's rows of the pencil.
        parents: The elimination tree.
        starts, rows: The pattern by columns.
    """

    def __init__(self, pencil: Pencil, links: sparse.csr_array | None = None) -> None:
        """L's pattern holds that of the `links` too, a whole symmetric matrix."""
        self.comm, self.size = comm, size = pencil.comm, pencil.size
        self.own = slice(*pencil.stiffness.getOwnershipRange())
        source = Path(__file__).with_name("factors.c")
        self._loops = {w: Library(comm, source, WIDTH=w, WIDEST=_WIDEST) for w in (1, WIDTH)}
        if pencil.consistent is None:
            mass = sparse.diags_array(np.concatenate(comm.allgather(pencil.lumped)))
        else:
            mass = gathered(comm, pencil.consistent)
        both = sparse.csr_array(gathered(comm, pencil.stiffness) + 1j * mass)  # in one pattern
        numbered = sparse.csr_array(both.shape) if links is None else _numbered(links)
        # Rounding may have left an entry on one side of the diagonal alone.
        pattern = sparse.csr_array(abs(both) + abs(both).T + numbered)
        self.order = (_minimum_degree if pencil.defeats_multigrid else _nested_dissection)(pattern)
        self._own_places = np.argsort(self.order)[self.own]
        self._columns = _Triangle(sparse.triu(self._permuted(both), format="csr"))
        self._links = _Triangle(sparse.triu(self._permuted(numbered), format="csr"))
        self._by_rows = _Triangle(sparse.tril(self._permuted(pattern), format="csr"))
        self.parents, self.starts = np.empty(size, np.int32), np.zeros(size + 1, np.int64)
        self._find_pattern(self.starts[1:], 0)
        np.cumsum(self.starts, out=self.starts)

    @cached_property
    def rows(self) -> Indices:
        self._find_pattern(self.starts.copy(), rows := np.empty(self.starts[-1], np.int32))
        return rows

    def factor(
        self, shifts: Floats, added: Floats | None = None, spent: Factors | None = None
    ) -> Factors:
        """Factor for one shift or four, in the memory of `spent` factors if there are any.

        `added` to A are values for the entries of the `links`.
        """
        size, entries, width, terms = self.size, len(self.rows), len(shifts), [self._columns]
        if added is not None:
            terms.append(self._links.with_values(added))
        if spent:
            spent.values[:] = 0
        values = spent.values if spent else np.zeros((entries + _READ_BEYOND, width))[:entries]
        found, work = Factors(values, np.zeros((size, width))), np.full(4 * size, -1, np.int32)
        pattern, matrices = (self._pattern, self._supernodes), np.array([t.address for t in terms])
        self._loops[width].factor(size, *pattern, len(terms), matrices, shifts, work, *found)
        return found

    def solve(self, factors: Factors, ordered: Floats, weights: Floats, total: Floats) -> Floats:
        """Add the weighted solutions to `total`, and return them as columns, until the next call.

        All vectors are in the order of L.
        """
        work = self._work[: factors.inverse_pivots.size].reshape(factors.inverse_pivots.shape)
        self._loops[len(weights)].solve(
            self.size, self._pattern, *factors, ordered, work, weights, total
        )
        return work

    def solution(self, factor: Factors, load: Floats) -> Floats:
        """Solve with the factor of one shift, for this rank's rows. Collective."""
        self.solve(factor, self.ordered(load), np.ones(1), total := np.zeros(self.size))
        return self.own_rows(total)

    @cached_property
    def _work(self) -> Floats:
        return np.empty(self.size * WIDTH)

    @cached_property
    def _pattern(self) -> Indices:
        return structure(self.starts, self.rows)

    @cached_property
    def _supernodes(self) -> Indices:
        """The first column of each, and then the size."""
        counts, columns = np.diff(self.starts), np.arange(self.size)
        goes_on = (self.parents[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1)
        first = np.maximum.accumulate(columns * np.append(True, ~goes_on))
        return np.append(columns[(columns - first) % _WIDEST == 0], self.size).astype(np.int32)

    def _find_pattern(self, ends: Indices, rows: Indices | int) -> None:
        seen_by = np.empty(self.size, np.int32)
        self._loops[1].find_pattern(
            self.size, self._by_rows.address, self.parents, seen_by, ends, rows
        )

    def _permuted(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix[self.order][:, self.order]

    def ordered(self, own_rows: Floats) -> Floats:
        """Return the rows of all ranks, in the order of L. Collective."""
        whole = np.concatenate(self.comm.allgather(own_rows)) if self.comm.size > 1 else own_rows
        return whole.take(self.order, axis=0)

    def own_rows(self, ordered: Floats) -> Floats:
        return ordered.take(self._own_places, axis=0)


class FusedFactors:
    """Sums a rule's solves for one load, with the shifts shared out among the ranks.

    Attributes:
        keeps: Whether the factors are kept for the next load.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self.keeps = pencil, True
        self._groups: dict[tuple[float, ...], Factors] = {}

    def sum(self, rule: Rule, load: Floats) -> Floats:
        elimination = self._elimination
        ordered, total = elimination.ordered(load), np.zeros(elimination.size)
        # From the top, since the smallest shifts may be solved elsewhere. A last group repeats one.
        spare = -len(rule.shifts) % WIDTH
        shifts = np.concatenate([rule.shifts[:1].repeat(spare), rule.shifts]).reshape(-1, WIDTH)
        weights = np.concatenate([np.zeros(spare), rule.weights]).reshape(-1, WIDTH)
        comm, factors = elimination.comm, None
        mine = slice(comm.rank, None, comm.size)
        for group, scales in zip(
            track(shifts[mine], "shifted systems"), weights[mine], strict=True
        ):
            factors = (
                self._factors(group) if self.keeps else elimination.factor(group, spent=factors)
            )
            elimination.solve(factors, ordered, scales, total)
        return elimination.own_rows(comm.allreduce(total))

    def solution(self, shift: float, load: Floats) -> Floats:
        return self._elimination.solution(self._factors(np.array([shift], float)), load)

    def solutions(self, shifts: Floats, load: Floats) -> Floats:
        """Return a row for each of up to four shifts."""
        elimination, factors = self._elimination, self._factors(np.resize(shifts, WIDTH))
        unused = np.zeros(WIDTH), np.zeros(elimination.size)
        found = elimination.solve(factors, elimination.ordered(load), *unused)
        return elimination.own_rows(found).T[: len(shifts)]

    def has_negative_pivot(self) -> bool:
        return bool((self._factors(np.zeros(1)).inverse_pivots < 0).any())

    def forget_shifts(self, kept: Floats) -> None:
        shifts = {0.0, *kept.tolist()}  # 0 serves any order
        self._groups = {key: each for key, each in self._groups.items() if shifts.issuperset(key)}

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._pencil)

    def _factors(self, shifts: Floats) -> Factors:
        if (key := tuple(shifts.tolist())) not in self._groups:
            self._groups[key] = self._elimination.factor(shifts)
        return self._groups[key]


def _numbered(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(
        (np.arange(matrix.nnz) + 1.0, matrix.indices, matrix.indptr), matrix.shape
    )


def _minimum_degree(matrix: sparse.csr_array) -> Indices:
    """On graded meshes it saves most of the work. SciPy gives it only with some factorisation."""
    dominant = sparse.csc_array((-np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    dominant.setdiag(np.diff(matrix.indptr) + 1.0)
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    places = spilu(dominant, drop_tol=1, fill_factor=1, diag_pivot_thresh=0, **options).perm_c
    return np.argsort(places).astype(np.int64)


def _nested_dissection(matrix: sparse.csr_array) -> Indices:
    pattern = (each.astype(PETSc.IntType) for each in (matrix.indptr, matrix.indices))
    csr = (*pattern, np.ones(matrix.nnz))
    graph = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
    rows, columns = graph.getOrdering("nd")
    order = rows.getIndices().astype(np.int64)
    for each in (rows, columns, graph):
        each.destroy()
    return order
