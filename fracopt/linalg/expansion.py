"""An application that keeps its shifted solutions, which give its derivative in the matrix A.

With Xₗ = (A + αₗW)⁻¹ b, a rule's sum changes by −Σ wₗ (A + αₗW)⁻¹ δA Xₗ. Against an adjoint load
with the solutions Yₗ that is −Σ wₗ Yₗᵀ δA Xₗ, whatever δA is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.parallel import largest, one_blas_thread
from fracopt.linalg.defect_correction import Correction
from fracopt.linalg.inverse import FractionalInverse
from fracopt.linalg.shifted_solver import Accuracy, ShiftedSum
from fracopt.rules.rule import Rule

# Takes vectors as rows, and returns δA times each.
MatrixChange = Callable[[Floats], Floats]
_TOGETHER = 4
_MOST_ROUNDS = 30


class Pairs(NamedTuple):
    """Rows X and Y, for the sum Σ weight·Yᵀ δA X."""

    weights: Floats
    left: Floats
    right: Floats


class Expansion:
    """Vectors are over the free nodes. An adjoint goes through the `stages` in reverse.

    Attributes:
        state: The application's result.
        terms: For each stage, its shifted solutions as rows.
    """

    def __init__(self, inverse: FractionalInverse, stages: list[Rule], load: Floats) -> None:
        self._inverse, self._pencil, self._modes = inverse, inverse.pencil, inverse.spectrum.modes
        self._stages, self._load, self.terms = stages, load, list[Floats]()
        self._relative = inverse.tolerance / (2 * len(stages))
        inverse.setup.count_application()
        with one_blas_thread(self._pencil.comm):
            for rule in stages:
                load = self._modes.rest_of_load(load)
                self.terms.append(self._solutions(rule, load))
                self._rest = self._summed(rule, load, rule.weights @ self.terms[-1])
                load = self._pencil.mass_times(self._rest)
        self._shares = self._modes.excited_by(self._load)
        gains = inverse.gains(self._modes.eigenvalues)
        self.state = self._rest + self._modes.combine(gains * self._shares)

    def adjoint(self, load: Floats) -> Expansion:
        return Expansion(self._inverse, self._stages[::-1], load)

    def pairs(self, adjoint: Expansion) -> list[Pairs]:
        """Return what gives the change of the adjoint's load times the state."""
        stages = zip(self._stages, self.terms, adjoint.terms[::-1], strict=True)
        found = [Pairs(-rule.weights, left, right) for rule, left, right in stages]
        if self._has_modes:
            right = [adjoint.in_modes(self._slopes) + adjoint.across, adjoint.in_modes()]
            found.append(
                Pairs(np.ones(2), np.array([self.in_modes(), self.across]), np.array(right))
            )
        return found

    def tangent(self, change: MatrixChange) -> Floats:
        """Return the change of the state."""
        pencil, modes = self._pencil, self._modes
        load = found = np.zeros_like(self._load)
        self._inverse.setup.count_application()
        with one_blas_thread(pencil.comm):
            for rule, terms in zip(self._stages, self.terms, strict=True):
                loads = np.array([modes.rest_of_load(load - each) for each in change(terms)])
                found = self._summed(rule, load, self._weighted_solutions(rule, loads))
                load = pencil.mass_times(found)
        if not self._has_modes:
            return found
        of_modes, of_rest = change(np.array([self.in_modes(), self.across]))
        shares = self._slopes * modes.excited_by(of_modes) + modes.excited_by(of_rest)
        rest = self._inverse.apply(of_modes, beside_modes=True)
        return found + modes.combine(shares) + self._divided_difference(of_modes, rest)

    def _summed(self, rule: Rule, load: Floats, shifted: Floats) -> Floats:
        if rule.constant:
            shifted = shifted + rule.constant * self._pencil.mass_solve(load)
        return self._modes.rest_of_state(shifted)

    def _solutions(self, rule: Rule, load: Floats) -> Floats:
        # A load of size 1 keeps every squared norm in range, whatever the units.
        if not (size := largest(self._pencil.comm, np.abs(load))) or not len(rule.shifts):
            return np.zeros((len(rule.shifts), len(load)))
        load, sensitive = load / size, self._sensitive(rule)
        # The sensitive shifts are the first.
        parts = [self._corrected(rule.shifts[g], [load] * len(g)) for g in _in_groups(sensitive)]
        if not sensitive.all():
            solver, accuracy = self._inverse.setup.solver, Accuracy(self._relative)
            parts.append(solver.terms(rule.only(~sensitive), load, accuracy).converged())
        rows = np.vstack(parts) if len(parts) > 1 else parts[0]
        rows *= size
        return rows

    def _weighted_solutions(self, rule: Rule, loads: Floats) -> Floats:
        """Each shift has a load of its own. The first ones show how large the sum will be."""
        total, sensitive = np.zeros_like(self._load), self._sensitive(rule)
        if not (size := largest(self._pencil.comm, np.abs(loads))):
            return total
        for group in _in_groups(sensitive):
            total += rule.weights[group] @ self._corrected(
                rule.shifts[group], [*loads[group] / size]
            )
        relative = self._relative / max(len(rule.shifts), 1) ** 0.5
        for group in _in_groups(~sensitive):
            share = relative * self._pencil.norm(total)
            wanted = [Accuracy(relative, share / weight) for weight in rule.weights[group]]
            solver = self._inverse.setup.solver
            found = solver.solve_each(rule.shifts[group], [*loads[group] / size], wanted)
            total += rule.weights[group] @ found.converged()
        return size * total

    def _sensitive(self, rule: Rule) -> Mask:
        return rule.shifts < self._inverse.setup.sensitive_below(self._inverse.tolerance)

    def _corrected(self, shifts: Floats, loads: list[Floats]) -> Floats:
        solver, floor = self._inverse.setup.solver, self._inverse.spectrum.floor
        correction = Correction(self._pencil, solver, self._modes, floor)
        return correction.solve_each(shifts, loads, self._relative).converged()

    # Between eigenvectors of λ and μ, δA acts with the factor (gain(λ) − gain(μ))/(λ − μ). The rule
    # does not reach down to the near-null modes, so their factors are applied here. An exact null
    # space stays one, and takes no part.

    @property
    def _has_modes(self) -> bool:
        return bool(self._modes.eigenvalues.any())

    @property
    def _slopes(self) -> Floats:
        """Return the gain's derivative at each mode."""
        inverse, eigenvalues = self._inverse, np.where((own := self._modes.eigenvalues), own, 1)
        gains = inverse.gains(eigenvalues)
        return -inverse.s * (eigenvalues**inverse.s * gains) * (gains / eigenvalues)

    def in_modes(self, factors: Floats | float = 1.0) -> Floats:
        """Return the load's parts in the modes, times a factor for each."""
        return self._modes.combine(factors * self._shares * (self._modes.eigenvalues > 0))

    @cached_property
    def across(self) -> Floats:
        return self._divided_difference(self._load, self._rest)

    def _divided_difference(self, load: Floats, applied: Floats) -> Floats:
        """Apply the factor between each part's mode and its other eigenvectors to a load.

        It needs a solve with A − λW, which is a series in A⁻¹, as λ is far below those others.
        """
        pencil, modes, inverse = self._pencil, self._modes, replace(self._inverse, shift=0.0)
        own = modes.parts.spread(modes.eigenvalues)
        gains = modes.parts.spread(self._inverse.gains(modes.eigenvalues))
        load = (own > 0) * (pencil.mass_times(applied) - gains * modes.rest_of_load(load))
        total = term = inverse.solve(load, to_rounding=False)
        for _ in range(_MOST_ROUNDS):
            if pencil.norm(own * term) <= self._relative * inverse.spectrum.lowest * pencil.norm(
                total
            ):
                break
            term = inverse.solve(own * pencil.mass_times(term), to_rounding=False)
            total = total + term
        return total


@dataclass(frozen=True)
class KeepingInverse(FractionalInverse):
    """Adds the expansion of each application to `kept`, unless rounding would need judging."""

    kept: list[Expansion] = field(default_factory=list)

    def apply(self, load: Floats, allowed_error: float = 0.0, beside_modes: bool = False) -> Floats:
        plain = FractionalInverse(self.setup, self.s, self.tolerance, self.shift, self.looseness)
        if allowed_error or beside_modes or self.setup.sensitive_below(self.tolerance):
            return plain.apply(load, allowed_error, beside_modes)
        self.kept.append(Expansion(plain, self.stages(), load))
        return self._checked(ShiftedSum(self.kept[-1].state))


def _in_groups(chosen: Mask) -> list[Indices]:
    places = np.flatnonzero(chosen)
    return [places[first : first + _TOGETHER] for first in range(0, len(places), _TOGETHER)]
