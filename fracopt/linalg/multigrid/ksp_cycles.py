"""Multigrid-preconditioned CG from PETSc's KSP and PCMG, which a user's options can change."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.linalg.multigrid.hierarchy import Hierarchy
from fracopt.linalg.multigrid.stopping import ErrorEstimate
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import MAX_ITERATIONS, run
from fracopt.linalg.shifted_solver import Accuracy, Guess

_GAUSS_SEIDEL = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_CAUTIOUS = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 3,
    "ksp_chebyshev_eigenvalues": "0.1,1.0",
    "pc_type": "jacobi",
    "pc_jacobi_type": "rowl1",
}


class KspCycles:
    """A `GroupSolver` for one shift at a time.

    Gauss-Seidel is local to a rank, and on flat cells it can diverge across the ranks' borders.
    The `cautious` smoother is Chebyshev's on ℓ¹-Jacobi, whose spectrum ends at 1 for any matrix.
    """

    width = 1
    steps_per_group = 10

    def __init__(
        self, pencil: Pencil, hierarchy: Hierarchy, options: Options, cautious: bool
    ) -> None:
        self._pencil, self._hierarchy, self._options = pencil, hierarchy, options
        self._cautious = cautious
        finest, *coarser = hierarchy.levels
        self._levels = [replace(finest, matrix=pencil.shifted(0.0)), *coarser]
        self._rtol_given = bool(options.starting_with("ksp_rtol"))
        # The estimate of the error relies on multigrid's steady convergence.
        replaced = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_norm_type", "pc_type")
        self._use_petsc_test = bool(options.starting_with(replaced))
        self._solvers: dict[int, PETSc.KSP] = {}
        self.estimate, self.iterations = ErrorEstimate(), 0
        self.steps_per_digit = {"gamg": 7, "hypre": 4}[hierarchy.amg]
        self._residual = np.zeros(0)

    def images(self, block: Floats) -> Floats:
        return self._pencil.images(block.ravel())

    def start(self, shifts: Floats, load: Floats, guess: Guess | None) -> Floats:
        pencil, self._residual = self._pencil, load
        if guess is not None:
            guess(x := np.empty_like(load)[:, None])
            self._residual = load - self.images(x) @ [1, shifts[0]]
        return np.array([pencil.dual_norm(self._residual)])

    def correct(self, shifts: Floats, accuracies: Sequence[Accuracy]) -> tuple[Floats, str | None]:
        ksp, solution = self._solver(shifts[0]), np.zeros_like(self._residual)
        (accuracy,) = accuracies
        if not self._rtol_given:
            ksp.setTolerances(rtol=accuracy.relative)
        if not self._use_petsc_test:
            ksp.setConvergenceTest(self._test(accuracy))
        try:
            failure = run(ksp, self._pencil.workspace, self._residual, solution)
        finally:
            ksp.setConvergenceTest(None)
        self.iterations += ksp.getIterationNumber()
        return solution[:, None], failure

    def once(self, shift: float, load: Floats) -> Floats:
        """Return the result of one cycle for a load."""
        solution = np.zeros_like(load)
        with self._pencil.workspace.lend(load, solution) as vectors:
            self._solver(shift).getPC().apply(*vectors)
        return solution

    def _test(self, accuracy: Accuracy) -> Callable[[PETSc.KSP, int, float], int]:
        """Return the test of one solve, which must start from zero."""
        pencil, reasons = self._pencil, PETSc.KSP.ConvergedReason
        iterate, residuals, steps = np.zeros_like(pencil.lumped), [], []

        def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            residuals.append(residual)
            if not np.isfinite(residual):
                return reasons.DIVERGED_NANORINF
            if residual <= 1e-15 * residuals[0]:
                return reasons.CONVERGED_RTOL
            if iteration == 0:
                return reasons.ITERATING
            latest = ksp.getSolution().array_r
            steps.append(pencil.norm(latest - iterate))
            iterate[:] = latest
            relative = accuracy.relative and accuracy.relative * pencil.norm(iterate)
            is_within = self.estimate.is_within(steps, max(accuracy.absolute, relative))
            return reasons.CONVERGED_ATOL if is_within else reasons.ITERATING

        return test

    def _solver(self, shift: float) -> PETSc.KSP:
        """Return the solver for a shift. It is valid until the next call."""
        depth = self._hierarchy.depth(shift)
        self._pencil.shifted(shift, self._levels[0].matrix)
        for level in self._levels[1:depth]:
            diagonal = level.matrix.createVecLeft()
            diagonal.array[:] = level.local.diagonal + shift * level.local.mass
            level.matrix.setDiagonal(diagonal)
            diagonal.destroy()
        if depth not in self._solvers:
            self._solvers[depth] = self._create_solver(depth)
        return self._solvers[depth]

    def _create_solver(self, depth: int) -> PETSc.KSP:
        levels = self._levels[:depth]
        ksp = PETSc.KSP().create(self._pencil.comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(levels[0].matrix)
        cycle = ksp.getPC()
        cycle.setType("mg")
        cycle.setMGLevels(depth)
        for index, level in enumerate(reversed(levels)):
            cycle.getMGSmoother(index).setOperators(level.matrix)
            if level is not levels[0]:
                cycle.setMGInterpolation(index + 1, level.interpolation)

        direct = depth == len(self._levels) and self._hierarchy.ends_small
        bottom = "mg_coarse" if depth > 1 else "mg_levels"
        defaults = {
            "ksp_type": "cg",
            "ksp_norm_type": "unpreconditioned",
            "ksp_max_it": MAX_ITERATIONS,
            "pc_mg_distinct_smoothup": None,
        }
        # A forward sweep down and a backward sweep up make the cycle symmetric.
        if depth > 1:
            for stage, sweep in (("mg_levels", "forward"), ("mg_levels_up", "backward")):
                one_sweep = _GAUSS_SEIDEL | {f"pc_sor_local_{sweep}": None}
                smoother = _CAUTIOUS if self._cautious else one_sweep
                defaults |= {f"{stage}_{name}": value for name, value in smoother.items()}
        defaults |= {
            f"{bottom}_ksp_type": "preonly",
            f"{bottom}_pc_type": "redundant" if direct else "sor",
            f"{bottom}_redundant_pc_factor_zeropivot": 0,  # it is absolute, and units may be small
        }
        with self._options.applied(defaults):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp
