"""Solves with A + shift·W + N, for a sequence of matrices N in the mass matrix's pattern."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.linalg.direct.factors import Elimination
from fracopt.linalg.direct.solver import is_factored_whole
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.matrices import declare_definite, gathered
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import amg_options, cholesky_options, create_cg, is_small, run

Solve = Callable[[Floats], Floats]


class UpdatedSolver:
    """Factors share one ordering and one symbolic factorisation. A solve may be inexact."""

    def __init__(self, pencil: Pencil, options: Options) -> None:
        self._pencil, self._options = pencil, options
        self._elimination: Elimination | None = None

    def solver(
        self, shift: float, update: PETSc.Mat, preconditioner: str, tolerance: float
    ) -> AbstractContextManager[Solve]:
        """Every `update` must store the same entries. `preconditioner` is the operator's."""
        pencil = self._pencil
        if preconditioner != "cholesky" and not is_small(pencil):
            amg = amg_options(preconditioner, pencil.dimension)
            return self._by_petsc(shift, update, amg | {"ksp_rtol": tolerance})
        if self._options.for_solvers() or not is_factored_whole(pencil):
            return self._by_petsc(shift, update, cholesky_options(pencil) | {"ksp_type": "preonly"})
        return self._by_own_factor(shift, update)

    @contextmanager
    def _by_petsc(
        self, shift: float, update: PETSc.Mat, defaults: dict[str, object]
    ) -> Iterator[Solve]:
        matrix = self._pencil.shifted(shift)
        matrix.axpy(1.0, update, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        ksp = create_cg(declare_definite(matrix), self._options, defaults)

        def solve(load: Floats) -> Floats:
            run(ksp, self._pencil.workspace, load, values := np.zeros_like(load))
            return values

        try:
            yield solve
        finally:
            ksp.destroy()
            matrix.destroy()

    @contextmanager
    def _by_own_factor(self, shift: float, update: PETSc.Mat) -> Iterator[Solve]:
        whole = gathered(self._pencil.comm, update)
        elimination = self._elimination = self._elimination or Elimination(self._pencil, whole)
        factor = elimination.factor(np.array([shift]), whole.data)
        yield lambda load: np.nan_to_num(elimination.solution(factor, load), posinf=0, neginf=0)
