"""Applies (M⁻¹A)^(−s) M⁻¹ for a given pair and any real s."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import Comm, anywhere, largest, one_blas_thread
from fracopt.linalg.inverse import FractionalInverse
from fracopt.linalg.lanczos import LinearMap
from fracopt.linalg.pair.definite import CheckedSpectrum, SemidefiniteSpectrum, is_null_vector
from fracopt.linalg.pair.entries import admitted, validate_diagonal, validate_dirichlet_rows
from fracopt.linalg.pair.fixed import FixedPower
from fracopt.linalg.pair.given import Pair
from fracopt.linalg.pair.pencil import pencil_of
from fracopt.linalg.pair.products import Products
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc import garbage
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.setup import InverseSettings, InverseSetup, statistics_of
from fracopt.linalg.solver_choice import SolverChoice
from fracopt.linalg.spectrum import Spectrum

_AMPLIFIED = "A negative s amplifies the last digits of a smooth load."


class _CheckedSetup(InverseSetup):
    @cached_property
    def spectrum(self) -> Spectrum:
        solver, options = self.solver, self.settings.options
        if self.is_paper or options.for_solvers():  # only the default solvers show definiteness
            solver = SolverChoice(self.pencil, False, "auto", Options(f"{options.prefix}check_"))
        return CheckedSpectrum(self.pencil, solver, "A")


class _SemidefiniteSetup(InverseSetup):
    @cached_property
    def spectrum(self) -> Spectrum:
        return SemidefiniteSpectrum(self.pencil, self.solver)


class PairPower:
    """Rows that nothing couples are their own eigenvectors, and are treated exactly.

    The other rows of each matrix are scaled by a power of two, so that their units do not matter.
    A may be singular if `s`, the first order to be used, is not positive.

    Attributes:
        setup: That of the other rows, or None if both matrices are diagonal.
    """

    def __init__(self, pair: Pair, settings: InverseSettings, s: float) -> None:
        garbage.collect(pair.comm)
        self.comm, self.count, self._settings = pair.comm, pair.count, settings
        self._anchor = pair.anchor
        (rows, stiffness), (masses, mass) = (
            admitted(name, pair.comm, each)
            for name, each in (("A", pair.stiffness), ("M", pair.mass))
        )
        self._alone = alone = ~stiffness.coupled & ~mass.coupled
        validate_diagonal("M", mass)
        validate_diagonal("A", stiffness, s > 0 or ~alone)
        if not pair.is_from_forms:
            validate_dirichlet_rows(stiffness, mass)
        self._held, self._masses = pair.held[alone], mass.diagonal[alone]
        self._eigenvalues = stiffness.diagonal[alone] / self._masses
        self._fixed: tuple[tuple[float, float], FixedPower] | None = None
        self.setup: InverseSetup | None = None
        self._is_singular = anywhere(pair.comm, self._eigenvalues == 0)
        if anywhere(pair.comm, ~alone):
            rows, self._stiffness_exponent = _normalize(self.comm, rows, stiffness.diagonal[~alone])
            masses, self._mass_exponent = _normalize(self.comm, masses, mass.diagonal[~alone])
            pair = replace(pair, stiffness=rows, mass=masses)
            with one_blas_thread(pair.comm):
                pencil = pencil_of(pair, Products(self.comm, masses), alone)
                self.setup = self._create_setup(pencil, s)
        garbage.watch(pair.comm, self, self.setup)

    @property
    def statistics(self) -> dict[str, Any]:
        return statistics_of(self._settings, self.setup)

    def validate_order(self, s: float) -> None:
        if self._is_singular and s > 0:
            raise InputError(
                f"A is singular, so s must be 0 or less, not {s:g}. Hold some rows by a boundary "
                "condition, or add a multiple of a definite matrix, as in A + c·M."
            )

    def solve(self, load: Floats, s: float, tolerance: float) -> Floats:
        """Apply to the tolerance. The held rows get 0."""
        if anywhere(self.comm, ~np.isfinite(load)):
            raise InputError("The load has entries that are not finite.")
        result = self._by_rows(lambda rest: self._accurately(rest, s, tolerance), load, s, 0.0)
        if anywhere(self.comm, ~np.isfinite(result)):
            raise ConvergenceError(f"The result overflows at s = {s:g}.")
        return result

    def precondition(self, load: Floats, s: float, tolerance: float) -> Floats:
        """Apply one fixed matrix. On the held rows it is the identity, as the system there is."""
        self.prepare(s, tolerance)
        return self._by_rows(self._by_fixed, load, s, 1.0)

    def prepare(self, s: float, tolerance: float) -> None:
        if self._settings.method == "sinc":
            raise InputError(
                "As a preconditioner, MatrixPower needs the method 'rational': the solver of "
                "'sinc' adapts to each load, and so is no fixed linear operator."
            )
        if self._is_singular:
            raise InputError("A is singular, so MatrixPower is no definite preconditioner.")
        if self.setup and (self._fixed is None or self._fixed[0] != (s, tolerance)):
            with one_blas_thread(self.comm):
                self._fixed = (s, tolerance), FixedPower(self.setup, s, tolerance)

    def _create_setup(self, pencil: Pencil, s: float) -> InverseSetup:
        """Bound the spectrum, which refuses an A that has no power of the order −s."""
        setup: InverseSetup = _CheckedSetup(pencil, self._settings, None)
        try:
            _ = setup.spectrum.lowest
        except InputError as error:
            if s > 0:
                raise
            if setup.is_paper:
                raise InputError(f"{error} A singular A needs the method 'rational'.") from None
            setup, self._is_singular = _SemidefiniteSetup(pencil, self._settings, None), True
            _ = setup.spectrum.lowest
        return setup

    def _by_rows(self, coupled: LinearMap, load: Floats, s: float, on_held: float) -> Floats:
        result = np.where(self._alone, 0.0, load)
        # A load of size 1 keeps every square in range, whatever the units.
        size = largest(self.comm, np.abs(result)) if self.setup else 0.0
        with one_blas_thread(self.comm), np.errstate(over="ignore", invalid="ignore"):
            if size:
                exponent = -s * self._stiffness_exponent + (s - 1) * self._mass_exponent
                scaled = size * 2 ** (exponent % 1) * coupled(result / size)
                result = np.ldexp(scaled, math.floor(exponent))
            gains = np.where(self._held, on_held, self._eigenvalues**-s / self._masses)
            result[self._alone] = gains * load[self._alone]
        return result

    def _by_fixed(self, load: Floats) -> Floats:
        assert self.setup is not None
        assert self._fixed is not None
        usage, fixed = self.setup.usage, self._fixed[1]
        usage.applications += 1
        usage.shifts = {"total": fixed.terms, "krylov": 0, "preconditioned": fixed.terms}
        return fixed.apply(load)

    def _accurately(self, load: Floats, s: float, tolerance: float) -> Floats:
        assert self.setup is not None
        inverse, pencil = FractionalInverse(self.setup, s, tolerance), self.setup.pencil
        if s > 0:
            return inverse.apply_and_judge(load)
        state = pencil.mass_solve(load)
        spectrum = self.setup.spectrum
        if s < 0 and isinstance(spectrum, SemidefiniteSpectrum) and is_null_vector(pencil, state):
            return np.zeros_like(state)
        result = replace(inverse, s=-s).power(state)
        if s % 1 and isinstance(spectrum, SemidefiniteSpectrum):
            result = spectrum.remove_null_part(result, tolerance)
        if not anywhere(self.comm, ~np.isfinite(result)):
            noise = ROUNDOFF * np.float64(pencil.highest) ** -s * pencil.norm(state)
            inverse.judge(result, noise, _AMPLIFIED)
        return result


def _normalize(
    comm: Comm, rows: sparse.csr_array, diagonal: Floats
) -> tuple[sparse.csr_array, int]:
    """Return `rows` divided by the power of two nearest max(`diagonal`), and its exponent."""
    exponent = math.frexp(largest(comm, diagonal))[1]
    values = np.ldexp(rows.data, -exponent)
    return sparse.csr_array((values, rows.indices, rows.indptr), rows.shape), exponent
