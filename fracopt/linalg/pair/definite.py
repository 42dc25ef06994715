"""Checks that a given matrix is definite or semidefinite, and bounds its spectrum from below."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import anywhere, dot, largest, smallest
from fracopt.linalg.defect_correction import TOO_ILL_CONDITIONED
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.shifted_solver import Accuracy
from fracopt.linalg.solver_choice import SolverChoice
from fracopt.linalg.spectrum import Spectrum

_ROUNDS = 6
_GAIN_A_ROUND = Accuracy(1e-5)
_RISK = 1e-3
# An energy this small, beside that of the diagonal alone, is the rounding of the entries.
_NO_ENERGY = 16 * ROUNDOFF
_SINGULAR = (
    "{0} is not positive definite: it is singular, to rounding. Hold some rows by a boundary "
    "condition, or add a multiple of a definite matrix, as in A + c·M."
)
_INDEFINITE = "{0} is not positive definite: it has a negative eigenvalue."
_MAX_INVERSE_ITERATIONS = 100
# ‖A x‖ below this fraction of ‖A‖·‖x‖ is rounding error.
_NULL_RESIDUAL = 64 * ROUNDOFF


class CheckedSpectrum(Spectrum):
    """Nothing is known of the matrix, so `lowest` raises an InputError unless it is definite."""

    def __init__(self, pencil: Pencil, solver: SolverChoice, name: str) -> None:
        super().__init__(pencil, solver)
        self._choice, self._name = solver, name

    @cached_property
    def lowest(self) -> float:
        pencil = self._pencil
        space = pencil.stiffness.getNearNullSpace()
        suspects = [each.array_r.copy() for each in space.getVecs()] if space.handle else []
        for vector in (np.ones_like(pencil.lumped), *suspects):
            self._rayleigh_quotient(vector)
        try:
            with np.errstate(all="ignore"):  # a solve with a singular matrix may overflow
                return (pencil.is_m_matrix and self._certified()) or self._probed()
        except (PETSc.Error, ConvergenceError) as error:
            raise InputError(
                f"{self._name} is not positive definite, or too ill-conditioned to tell: solves "
                "with it fail."
            ) from error

    @property
    def scale(self) -> float:
        return self.lowest

    def _certified(self) -> float | None:
        """With no positive entry off the diagonal, x > 0 and A x > 0 prove that A is definite.

        The least ratio of A x to D x is then a bound (Collatz-Wielandt).
        """
        pencil, comm = self._pencil, self._pencil.comm
        x, image = np.zeros((2, len(pencil.lumped)))
        for _ in range(_ROUNDS):
            x += self._step(pencil.lumped - image)
            self._rayleigh_quotient(x)
            image = pencil.stiffness_times(x)
            if not anywhere(comm, (x <= 0) | (image < pencil.lumped / 2)):
                return smallest(comm, image / (pencil.lumped * x))
        return None

    def _probed(self) -> float:
        """Solve for a random load, which cannot succeed on a matrix that is not definite.

        CG with a definite preconditioner never reduces a load's part along an eigenvalue of 0 or
        less without breaking down. Factors show such an eigenvalue in their pivots.
        """
        pencil, comm, weights = self._pencil, self._pencil.comm, np.sqrt(self._pencil.diagonal)
        load = weights * np.random.default_rng(comm.rank).standard_normal(len(weights))
        x, residual = np.zeros_like(load), load
        for _ in range(_ROUNDS):
            x += self._step(residual)
            quotient = self._rayleigh_quotient(x)
            residual = load - pencil.stiffness_times(x)
            if dot(comm, residual / weights, residual / weights) <= _RISK**2:
                break
        else:
            raise ConvergenceError("Refinement stalls.")
        if self._choice.shows_negative_eigenvalue():
            raise InputError(_INDEFINITE.format(self._name))
        return min(self._from_lanczos(), quotient / 3)

    def _step(self, load: Floats) -> Floats:
        try:
            return self._solve(0.0, load, _GAIN_A_ROUND)
        except ConvergenceError:
            if self._choice.shows_negative_eigenvalue():
                raise InputError(_INDEFINITE.format(self._name)) from None
            if self._choice.preconditioner == "cholesky":
                raise InputError(_SINGULAR.format(self._name)) from None
            raise

    def _rayleigh_quotient(self, x: Floats) -> float:
        pencil, comm = self._pencil, self._pencil.comm
        if not 0 < (size := largest(comm, np.abs(x))) < np.inf:
            raise InputError(_SINGULAR.format(self._name))
        x = x / size
        x /= pencil.norm(x)
        energy = dot(comm, x, pencil.stiffness_times(x))
        share = energy / dot(comm, x, pencil.diagonal * x)
        if not share > _NO_ENERGY:
            raise InputError((_INDEFINITE if share < -_NO_ENERGY else _SINGULAR).format(self._name))
        return energy


class SemidefiniteSpectrum(Spectrum):
    """The spectrum of a singular A on its range. The null space may be any, and is never computed.

    It serves loads of the form A x, and positive shifts.
    """

    @cached_property
    def lowest(self) -> float:
        """A lower bound of the nonzero eigenvalues. It raises an InputError for a negative one."""
        pencil = self._pencil
        try:
            with np.errstate(all="ignore"):  # a solve with an indefinite matrix may overflow
                shift = self._find_shift_below_spectrum()
        except (PETSc.Error, ConvergenceError) as error:
            raise InputError(
                "A is not positive definite or semidefinite: it has a negative eigenvalue, or a "
                "nonzero one that cannot be told from rounding error."
            ) from error
        # An eigenvalue between −shift and 0 would have grown in the inverse iteration.
        shifted = replace(pencil, stiffness=pencil.shifted(shift))
        solver = SolverChoice(shifted, False, "auto", Options("fracopt_check_"))
        _ = CheckedSpectrum(shifted, solver, "A").lowest
        return shift / 4

    def remove_null_part(self, x: Floats, tolerance: float) -> Floats:
        """Project x onto the range. Tiny shifts amplify a solver's rounding in the null space."""
        pencil, null_part, shift = self._pencil, x, 4 * self.lowest
        max_error, previous_norm = tolerance * pencil.norm(x) / 10, np.inf
        for _ in range(_MAX_INVERSE_ITERATIONS):
            load, accuracy = pencil.precisely_times(null_part), Accuracy(0.0, max_error)
            step = self._solver.solve(shift, load, accuracy).converged()
            null_part = null_part - step
            if not max_error < (norm := pencil.norm(step)) < previous_norm:
                return x - null_part
            previous_norm = norm
        raise ConvergenceError(TOO_ILL_CONDITIONED, x)

    def _find_shift_below_spectrum(self) -> float:
        """Reduce a random vector to the null space by shifted inverse iteration.

        A step multiplies a mode by shift/(λ + shift). So the residual keeps falling fast only once
        the shift is below all nonzero eigenvalues.
        """
        pencil = self._pencil
        noise = np.random.default_rng(pencil.comm.rank).standard_normal(len(pencil.lumped))
        x, shift, previous_norm = noise / np.sqrt(pencil.lumped), pencil.highest / 64, np.inf
        for _ in range(_MAX_INVERSE_ITERATIONS):
            if is_null_vector(pencil, x):
                return shift
            residual = pencil.precisely_times(x)
            if not (norm := pencil.dual_norm(residual)) < previous_norm / 4:
                shift /= 8
                self._solver.forget_shifts(np.zeros(0))
            if shift < _NULL_RESIDUAL * pencil.highest:
                break
            x, previous_norm = x - self._solve(shift, residual), norm
        raise ConvergenceError("Inverse iteration has not reached the null space.")


def is_null_vector(pencil: Pencil, x: Floats) -> bool:
    """Return whether A x is 0 up to the rounding of A's entries."""
    residual_norm = pencil.dual_norm(pencil.precisely_times(x))
    return residual_norm <= _NULL_RESIDUAL * pencil.highest * pencil.norm(x)
