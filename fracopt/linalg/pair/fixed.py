"""An approximation of (W⁻¹A)^(−s) W⁻¹ that is one symmetric positive definite matrix.

MINRES and CG need that of a preconditioner. A solve that stops at a tolerance depends on its load,
so here each is done by factors, or by a polynomial in multigrid cycles.
"""

import math
from functools import partial

import numpy as np

from fracopt.base.arrays import ROUNDOFF
from fracopt.linalg.lanczos import LinearMap, PolynomialInverse
from fracopt.linalg.multigrid.block_cg import FusedCycles
from fracopt.linalg.multigrid.solver import bound_cycle_spectrum
from fracopt.linalg.setup import InverseSetup
from fracopt.linalg.shifted_solver import Accuracy
from fracopt.rules.rule import RECIPROCAL, Rule

_APPLICATIONS = 30
_TO_ROUNDING = Accuracy(64 * ROUNDOFF)
_IDENTITY = Rule(1.0, np.zeros(0), np.zeros(0), np.zeros(0, int), error=0.0)


class FixedPower:
    """Its eigenvalues against the exact operator are within 1 ± tolerance.

    With Q(t) for an order t from 0 to 1, every other order is a symmetric product, such as
    Q(s/2) W Q(s/2) above 1, and Q(t) A Q(t) with 2t − 1 = s below 0.
    """

    def __init__(self, setup: InverseSetup, s: float, tolerance: float) -> None:
        self._setup, pencil = setup, setup.pencil
        setup.solver.plan_for(_APPLICATIONS)
        self._condition = pencil.highest / setup.spectrum.lowest
        self._tolerance = tolerance / (1 + math.ceil(abs(s)) * (not 0 <= s <= 1))
        self.terms = 0
        self.apply = self._composed(s)

    def _composed(self, s: float) -> LinearMap:
        pencil = self._setup.pencil
        if 0 <= s <= 1:
            return self._single(s, s)
        between = pencil.mass_times if s > 0 else pencil.stiffness_times
        if -1 <= s <= 2:
            outer = self._single(s / 2 if s > 0 else (1 + s) / 2, s)
            return lambda load: outer(between(outer(load)))
        outer, inner = self._single(float(s > 0), s), self._composed(s - math.copysign(2, s))
        return lambda load: outer(between(inner(between(outer(load)))))

    def _single(self, order: float, s: float) -> LinearMap:
        """Return Q(order), as a factor of the order s."""
        setup, tolerance = self._setup, self._tolerance
        rule = {0.0: _IDENTITY, 1.0: RECIPROCAL}.get(order) or setup.rule((order, 0.0), tolerance)
        self.terms += rule.terms
        # A solve's error does not commute with the other factors, which amplify it.
        error = max(tolerance / 2 * self._condition ** (-abs(s - order) / 2), ROUNDOFF)
        shifted, mass_solve = self._shifted_sum(rule, error), self._mass_solve(error)
        if not rule.constant:
            return shifted
        return lambda load: shifted(load) + rule.constant * mass_solve(load)

    def _mass_solve(self, error: float) -> LinearMap:
        pencil = self._setup.pencil
        if not 1 < pencil.lumping_ratio < 1e3:
            return pencil.mass_solve
        bounds = 1 / pencil.lumping_ratio, 1.0
        return PolynomialInverse(pencil.mass_times, lambda r: r / pencil.lumped, bounds, error)

    def _shifted_sum(self, rule: Rule, error: float) -> LinearMap:
        solver, lowest = self._setup.solver, self._setup.spectrum.lowest
        if not len(rule.shifts):
            return np.zeros_like
        if cycles := solver.fused_cycles():
            solves = [self._polynomial(cycles, shift, error) for shift in rule.shifts]
            if all(solves):
                return lambda load: rule.weights @ [solve(load) for solve in solves if solve]
        return lambda load: solver.sum(rule, load, _TO_ROUNDING, lowest).converged()

    def _polynomial(self, cycles: FusedCycles, shift: float, error: float) -> LinearMap | None:
        pencil = self._setup.pencil
        matrix, cycle = partial(pencil.multiply_shifted, shift), partial(cycles.once, shift)
        bounds = bound_cycle_spectrum(pencil, cycles, shift)
        return bounds and PolynomialInverse(matrix, cycle, bounds, error)
