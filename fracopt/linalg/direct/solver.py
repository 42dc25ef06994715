"""The direct solver: one Cholesky factorisation for each shift, reused for all right-hand sides."""

import math

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.base.parallel import anywhere
from fracopt.base.progress import track
from fracopt.linalg.direct.factors import FusedFactors
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import cholesky_options, create_cg, is_small, run
from fracopt.linalg.shifted_solver import Accuracy, ShiftedSum
from fracopt.rules.rule import Rule

_MOST_LAYERED = 10**6


class CholeskySolver:
    """Direct solves, exact up to rounding whatever accuracy is asked for."""

    preconditioner = "cholesky"
    amg_setups = 0

    def __init__(self, pencil: Pencil, options: Options) -> None:
        self._pencil, self._options = pencil, options
        self._factors: dict[float, PETSc.KSP] = {}
        self._fused = FusedFactors(pencil)
        self.may_fuse = is_factored_whole(pencil) and not options.for_solvers()

    def keep_factors(self, keeps: bool) -> None:
        """Otherwise a sum's factors are made one after the other, in the same memory."""
        self._fused.keeps = keeps

    def sum(self, rule: Rule, load: Floats, accuracy: Accuracy, lowest: float) -> ShiftedSum:
        if self.may_fuse and len(rule.shifts) > 1:
            return self._checked(self._fused.sum(rule, load))
        result = ShiftedSum(np.zeros_like(load))
        for shift, weight in zip(track(rule.shifts, "shifted systems"), rule.weights, strict=True):
            found = self.solve(shift, load, accuracy)
            result.failure = result.failure or found.failure
            result.values += weight * found.values
        return result

    def solve(self, shift: float, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        if self.may_fuse:
            return self._checked(self._fused.solution(shift, load))
        if shift not in self._factors:
            self._factors[shift] = self._factor(shift, accuracy.relative)
        solution = np.empty_like(load)
        failure = run(self._factors[shift], self._pencil.workspace, load, solution)
        return ShiftedSum(solution, failure=failure)

    def solve_together(self, shifts: Floats, load: Floats) -> ShiftedSum:
        """If it `may_fuse`, solve up to four systems. The values are rows."""
        return self._checked(self._fused.solutions(shifts, load))

    def is_indefinite(self) -> bool:
        """Whether the factors of A have a negative pivot."""
        if self.may_fuse:
            return anywhere(self._pencil.comm, self._fused.has_negative_pivot())
        if 0.0 not in self._factors:
            self._factors[0.0] = self._factor(0.0, 0.5)
        # MUMPS has been told that A is definite, and gives up at such a pivot.
        factorisation = self._factors[0.0].getPC()
        return not factorisation.getFailedReason() and (
            factorisation.getFactorMatrix().getInertia()[0] > 0
        )

    def forget_shifts(self, kept: Floats) -> None:
        self._fused.forget_shifts(kept)
        for shift in sorted(self._factors.keys() - {0.0, *kept}):  # 0 serves any order
            self._factors.pop(shift).destroy()

    def _checked(self, values: Floats) -> ShiftedSum:
        if anywhere(self._pencil.comm, ~np.isfinite(values)):
            return ShiftedSum(np.zeros_like(values), failure="a factor is singular")
        return ShiftedSum(values)

    def _factor(self, shift: float, tolerance: float) -> PETSc.KSP:
        defaults = cholesky_options(self._pencil) | {"ksp_type": "preonly", "ksp_rtol": tolerance}
        return create_cg(self._pencil.shifted(shift), self._options, defaults)


def is_factored_whole(pencil: Pencil) -> bool:
    """Whether each rank had best factor the whole matrix by itself."""
    is_flat = pencil.dimension < 3 and pencil.comm.size == 1
    return (
        is_small(pencil) or is_flat or (pencil.defeats_multigrid and pencil.size <= _MOST_LAYERED)
    )


def factor_bytes(pencil: Pencil) -> float:
    """Estimate one factor's memory, from the fill of nested dissection."""
    if pencil.dimension == 3:
        return 120 * pencil.size ** (4 / 3)
    copies = pencil.comm.size if is_small(pencil) else 1
    return copies * pencil.size * (300 + 24 * math.log2(pencil.size + 1))


def break_even(pencil: Pencil) -> float:
    """Estimate the applications from which factors are faster than multigrid, set-up included.

    In 3D, and with MUMPS on several ranks, the triangular solves alone cost more than multigrid.
    """
    if pencil.defeats_multigrid:
        return 2
    if (pencil.comm.size > 1 or pencil.dimension == 3) and not is_small(pencil):
        return math.inf
    if pencil.dimension == 1:
        return 0
    return max(min(pencil.size**0.5 / 4, 4), pencil.size / 2000)
