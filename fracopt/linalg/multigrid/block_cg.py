"""Multigrid-preconditioned CG for several shifts at once, in few passes over memory.

It is the method of `ksp_cycles` with its own C loops, for default PETSc options.
"""

import math
from collections.abc import Sequence

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.linalg.multigrid.cycle import Bottom, Cycle
from fracopt.linalg.multigrid.hierarchy import Hierarchy
from fracopt.linalg.multigrid.stopping import ErrorEstimate
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.preconditioners import MAX_ITERATIONS
from fracopt.linalg.shifted_solver import Accuracy, Guess


class FusedCycles:
    """A `GroupSolver`."""

    width = 4
    steps_per_group = 20

    def __init__(self, pencil: Pencil, hierarchy: Hierarchy) -> None:
        comm, self._lumping_ratio = pencil.comm, pencil.lumping_ratio
        self._comm, self._hierarchy, self.iterations = comm, hierarchy, 0
        self.steps_per_digit = {"gamg": 12, "hypre": 10}[hierarchy.amg]
        self._matrix, self.estimate = hierarchy.levels[0].local, ErrorEstimate()
        self._rows = (self._matrix.layout.count, self._matrix.address)
        self._bottom = Bottom(comm, hierarchy.levels[-1]) if hierarchy.ends_small else None
        self._cycles: dict[int, Cycle] = {}
        self._first_squares = np.zeros(0)

    def images(self, block: Floats) -> Floats:
        count, width = block.shape
        cycle = self._cycle(width)
        if self._comm.size > 1:
            cycle.solution.own[:] = block
            cycle.solution.fill_ghosts()
            block = cycle.solution.array
        cycle.sweeps.images(count, self._matrix.address, block, cycle.work)
        return cycle.work.reshape(count, 2 * width)

    def start(self, shifts: Floats, load: Floats, guess: Guess | None) -> Floats:
        cycle, squares = self._cycle(len(shifts)), np.empty(len(shifts))
        x, residual = cycle.solution, cycle.load.own
        if load.ndim == 1:
            cycle.sweeps.spread(len(load), np.ascontiguousarray(load), residual)
        else:
            residual[:] = load
        if guess is None:
            squares[:] = 1 / self._matrix.lumped @ load**2
        else:
            guess(x.own)
            x.fill_ghosts()
            cycle.sweeps.residual(*self._rows, shifts, x.array, residual, squares)
        self._first_squares = self._comm.allreduce(squares)
        return np.sqrt(self._lumping_ratio * self._first_squares)

    def correct(self, shifts: Floats, accuracies: Sequence[Accuracy]) -> tuple[Floats, str | None]:
        comm, width, cycle = self._comm, len(shifts), self._cycle(len(shifts))
        rows, residual, preconditioned = self._rows, cycle.load.own, cycle.solution
        solutions, (direction, image) = np.zeros(residual.shape), cycle.work
        cycle.work[:] = 0
        steps: list[list[float]] = [[] for _ in shifts]
        active, previous = self._first_squares > 0, np.full(width, np.inf)
        sums = np.empty((2, width))
        for iteration in range(1, MAX_ITERATIONS + 1):
            if not active.any():
                return solutions, None
            self.iterations += 1
            products = comm.allreduce(cycle.apply(shifts))
            preconditioned.fill_ghosts()
            betas = np.divide(products, previous, np.zeros(width), where=active)
            cycle.sweeps.turn(*rows, shifts, betas, preconditioned.array, direction, image, sums)
            curvatures, squares = comm.allreduce(sums.copy())
            judged = np.array([products, curvatures])[:, active]
            if not ((judged > 0) & (judged < np.inf)).all():
                return solutions, f"CG broke down after {iteration} iterations"
            lengths = np.divide(products, curvatures, np.zeros(width), where=active)
            previous = products
            cycle.sweeps.advance(*rows, lengths, direction, image, solutions, residual, sums)
            sizes, residuals = comm.allreduce(sums)
            active &= residuals > 1e-30 * self._first_squares
            for k in np.flatnonzero(active).tolist():
                steps[k].append(lengths[k] * math.sqrt(squares[k]))
                allowed = max(accuracies[k].absolute, accuracies[k].relative * math.sqrt(sizes[k]))
                active[k] = not self.estimate.is_within(steps[k], allowed)
        return solutions, f"DIVERGED_MAX_IT after {MAX_ITERATIONS} iterations"

    def once(self, shift: float, load: Floats) -> Floats:
        """Return what one cycle makes of a load."""
        cycle = self._cycle(1)
        cycle.load.own[:, 0] = load
        cycle.apply(np.array([shift], float))
        return cycle.solution.own[:, 0].copy()

    def _cycle(self, width: int) -> Cycle:
        if width not in self._cycles:
            self._cycles[width] = Cycle(self._hierarchy, self._bottom, width)
        return self._cycles[width]
