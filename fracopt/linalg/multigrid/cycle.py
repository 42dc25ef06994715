"""A symmetric multigrid cycle on blocks of vectors, with a shift for each column."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm
from fracopt.linalg.multigrid.hierarchy import Hierarchy, Level
from fracopt.linalg.petsc.local_rows import Block
from fracopt.linalg.petsc.matrices import gathered


class Bottom:
    """Direct solves on the coarsest level, which every rank factors whole."""

    def __init__(self, comm: Comm, level: Level) -> None:
        self._comm, self._own = comm, slice(*level.matrix.getOwnershipRange())
        matrix = gathered(comm, level.matrix)
        mass = sparse.diags_array(np.concatenate(comm.allgather(level.local.mass)))
        if level.consistent is not None:
            mass = gathered(comm, level.consistent)

        @lru_cache(100)
        def factor(shift: float) -> Callable[[Floats], Floats]:
            try:
                return splu(sparse.csc_array(matrix + shift * mass), diag_pivot_thresh=0).solve
            except RuntimeError:  # it is singular, which CG reports as a breakdown
                return np.zeros_like

        self._factor = factor

    def solve(self, shifts: Floats, loads: Floats) -> Floats:
        whole = np.concatenate(self._comm.allgather(loads))
        columns = [self._factor(shift)(load) for shift, load in zip(shifts, whole.T, strict=True)]
        return np.column_stack(columns)[self._own]


class Cycle:
    """Gauss-Seidel, forwards on the way down and backwards on the way up.

    Attributes:
        load, solution, sweeps: Those of the finest level.
        work: Room for two more blocks, without ghosts.
    """

    def __init__(self, hierarchy: Hierarchy, bottom: Bottom | None, width: int) -> None:
        self._hierarchy, self._bottom = hierarchy, bottom
        matrices = [level.local for level in hierarchy.levels]
        self._sweeps = [matrix.sweeps(width) for matrix in matrices]
        self._loads = [Block(matrix.layout, width) for matrix in matrices]
        self._solutions = [Block(matrix.layout, width) for matrix in matrices]
        self.load, self.solution, self.sweeps = self._loads[0], self._solutions[0], self._sweeps[0]
        self.work = np.zeros((2, *self.load.own.shape))

    def apply(self, shifts: Floats) -> Floats:
        """Turn the load into the solution, and return this rank's part of their product."""
        return self._visit(0, self._hierarchy.depth(shifts.min()), shifts)

    def _visit(self, index: int, depth: int, shifts: Floats) -> Floats:
        levels, sweeps = self._hierarchy.levels, self._sweeps[index]
        load, x, product = self._loads[index], self._solutions[index], np.empty(len(shifts))
        if index + 1 == len(levels) and self._bottom is not None:
            x.own[:] = self._bottom.solve(shifts, load.own)
            return (load.own * x.own).sum(axis=0)
        count, matrix = len(x.own), levels[index].local.address
        sweeps.sweep_forward(count, matrix, shifts, load.array, x.array)
        x.fill_ghosts()
        if index + 1 < depth:
            transfer = levels[index + 1].local_interpolation
            assert transfer is not None
            coarse_load, coarse = self._loads[index + 1], self._solutions[index + 1]
            coarse_load.array[:] = 0
            vectors = x.array, coarse_load.array
            sweeps.restrict_residual(count, matrix, shifts, transfer.address, *vectors)
            coarse_load.add_to_owners()
            self._visit(index + 1, depth, shifts)
            coarse.fill_ghosts()
            sweeps.interpolate(count, transfer.address, coarse.array, x.array)
            x.fill_ghosts()
        sweeps.sweep_backward(count, matrix, shifts, load.array, x.array, product)
        return product
