"""The solver of Dohr, Kahle, Rogovs and Swierczynski, §4: Algorithm 1, then Algorithm 2."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.base.progress import track
from fracopt.linalg.galerkin_guess import SearchSpace
from fracopt.linalg.paper.multishift import multishift_cg
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import amg_options, cholesky_options, create_cg, run
from fracopt.linalg.shifted_solver import Accuracy, ShiftedSum
from fracopt.rules.rule import RECIPROCAL, Rule

REBUILD_AFTER_ITERATIONS = 20
_RECENT_SOLUTIONS = 40
_LOOSEST_RESIDUAL = 1e-8
_TWO_V_CYCLES = {"pc_hypre_boomeramg_max_iter": 2, "pc_hypre_boomeramg_tol": 0.0}


class PaperSolver:
    """Multi-shift CG for the large shifts, and CG with a reused preconditioner for the rest."""

    def __init__(self, pencil: Pencil, preconditioner: str, options: Options) -> None:
        self.preconditioner, self.amg_setups = preconditioner, 0
        self._pencil, self._options = pencil, options
        self._rtol_given = bool(options.starting_with("ksp_rtol"))
        self._matrix: PETSc.Mat = None
        # By the shift that each was built for, so that later applications build nothing.
        self._solvers: dict[float, PETSc.KSP] = {}

    def sum(self, rule: Rule, load: Floats, accuracy: Accuracy, lowest: float) -> ShiftedSum:
        pencil = self._pencil
        max_products = 250 if pencil.dimension == 3 else 500
        values, solved = multishift_cg(pencil, rule, load, accuracy.relative, max_products)
        result = ShiftedSum(values, krylov=int(rule.multiplicities[solved].sum()))

        # Each system starts from its best guess in the span of a few recent solutions.
        recent = SearchSpace(pencil.comm, load)
        iterations, built_for = 0, -1.0
        for index in track(np.flatnonzero(~solved), "shifted systems"):
            shift = float(rule.shifts[index])
            self._matrix = pencil.shifted(shift, self._matrix)
            known = [each for each in self._solvers if built_for < each <= shift]
            if known:
                built_for = max(known)
            elif built_for < 0 or iterations > REBUILD_AFTER_ITERATIONS:
                built_for = shift
                self._solvers[shift] = self._build(shift, accuracy.relative)
            ksp = self._solvers[built_for]
            if not self._rtol_given:
                ksp.setTolerances(rtol=accuracy.relative)
            guess = recent.vector(recent.coefficients(np.array([shift]))[:, 0])
            solution = guess.copy()
            result.failure = run(ksp, pencil.workspace, load, solution)
            if result.failure:
                result.values += rule.weights[index:][~solved[index:]].sum() * solution
                break
            iterations = ksp.getIterationNumber()
            result.values += rule.weights[index] * solution
            if iterations:
                if recent.size == _RECENT_SOLUTIONS:
                    recent = SearchSpace(pencil.comm, load)
                else:
                    solution -= guess
                recent.add(solution[:, None], pencil.images(solution))
        return result

    def solve(self, shift: float, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        # A loose residual would say nothing of the error.
        residual = Accuracy(min(accuracy.relative, _LOOSEST_RESIDUAL))
        return self.sum(replace(RECIPROCAL, shifts=np.array([shift])), load, residual, 0.0)

    def forget_shifts(self, kept: Floats) -> None:
        """The preconditioners serve any shift near their own."""

    def _build(self, shift: float, tolerance: float) -> PETSc.KSP:
        pencil = self._pencil
        if self.preconditioner == "cholesky":
            defaults = cholesky_options(pencil)
        else:
            defaults = amg_options(self.preconditioner, pencil.dimension) | _TWO_V_CYCLES
            self.amg_setups += 1
        defaults |= {"ksp_rtol": tolerance, "ksp_norm_type": "unpreconditioned", "pc_use_amat": 0}
        # The preconditioner has a matrix of its own, which never changes, so PETSc keeps it.
        ksp = create_cg(self._matrix, self._options, defaults, pencil.shifted(shift))
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        return ksp
