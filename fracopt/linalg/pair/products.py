"""Products with a distributed matrix whose rows are SciPy's."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, anywhere
from fracopt.linalg.pair.given import diagonal_of, first_row
from fracopt.linalg.petsc.local_rows import Block, Csr, Layout


class Products:
    """A square matrix, from each rank's own rows.

    Attributes:
        local: Those rows, with the rank's own columns first and then its ghosts.
        coupled: Which of them have an entry off the diagonal that is not 0.
    """

    def __init__(self, comm: Comm, rows: sparse.csr_array) -> None:
        self.comm, self.first, count = comm, first_row(comm, rows), rows.shape[0]
        columns = rows.indices.astype(PETSc.IntType, copy=False)
        layout = Layout(comm, (self.first, self.first + count), columns)
        self._x = Block(layout, 1)
        local = layout.localised(Csr(rows.indptr, columns, rows.data))
        self.local = sparse.csr_array(local[::-1], (count, len(self._x.array)))
        self.diagonal = diagonal_of(comm, rows)
        stored = np.concatenate([[0], np.cumsum(rows.data != 0, dtype=np.int64)])
        self.coupled = np.diff(stored[rows.indptr]) > (self.diagonal != 0)

    def times(self, x: Floats) -> Floats:
        return self.local @ self._with_ghosts(x)

    def absolute_times(self, x: Floats) -> Floats:
        return self._absolute @ self._with_ghosts(x)

    def transposed_times(self, x: Floats) -> Floats:
        return self._spread(self.local, x)

    @cached_property
    def _absolute(self) -> sparse.csr_array:
        local = self.local
        return sparse.csr_array((np.abs(local.data), local.indices, local.indptr), local.shape)

    def has_symmetric_pattern(self) -> bool:
        """Whether each entry other than 0 has one across the diagonal."""
        local, count = self.local, len(self.diagonal)
        pattern = sparse.csr_array(
            ((local.data != 0) * 1.0, local.indices, local.indptr), local.shape
        )
        x = np.random.default_rng(self.comm.rank).integers(1, 2**20, count) * 1.0  # sums are exact
        return not anywhere(self.comm, pattern @ self._with_ghosts(x) != self._spread(pattern, x))

    def precisely_times(self, x: Floats) -> Floats:
        """In extended precision, for rows whose terms cancel."""
        return (self._extended @ self._with_ghosts(x).astype(np.longdouble)).astype(float)

    @cached_property
    def _extended(self) -> sparse.csr_array:
        return self.local.astype(np.longdouble)

    def _spread(self, rows: sparse.csr_array, x: Floats) -> Floats:
        self._x.array[:, 0] = rows.T @ x
        self._x.add_to_owners()
        return self._x.own[:, 0].copy()

    def _with_ghosts(self, x: Floats) -> Floats:
        self._x.own[:, 0] = x
        self._x.fill_ghosts()
        return self._x.array[:, 0]
