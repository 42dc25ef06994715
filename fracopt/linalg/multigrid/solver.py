"""The default solver for a weighted sum of shifted systems: Chebyshev iteration, then multigrid.

Chebyshev iteration removes the large shifts. The others are solved in groups, with one shared
hierarchy. Each starts from its Galerkin solution in the span of the earlier ones, and is
solved only as far as its weight in the sum requires, so the last need few iterations or none.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.parallel import dot
from fracopt.base.progress import track
from fracopt.linalg.galerkin_guess import SearchSpace, add_columns
from fracopt.linalg.lanczos import spectral_bounds
from fracopt.linalg.multigrid.block_cg import FusedCycles
from fracopt.linalg.multigrid.chebyshev import Chebyshev
from fracopt.linalg.multigrid.hierarchy import Hierarchy
from fracopt.linalg.multigrid.ksp_cycles import KspCycles
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.shifted_solver import Accuracy, GroupSolver, ShiftedSum
from fracopt.rules.rule import Rule

_WOVEN_GROUPS = 3
_DEGREES = np.unique(np.geomspace(1, 2000, 80).astype(int)) - 1


class MultigridSolver:
    """Sums a rule's shifted solves.

    Attributes:
        cautious: Whether the smoother is the slower one that cannot diverge.
    """

    amg_setups = 1

    def __init__(self, pencil: Pencil, amg: str, options: Options, cautious: bool = False) -> None:
        self.preconditioner, self.cautious, self._pencil = amg, cautious, pencil
        self._hierarchy = hierarchy = Hierarchy(pencil, amg, options)
        tuned = options.for_solvers().keys() - options.starting_with(f"pc_{amg}").keys()
        self.cycles: GroupSolver
        if cautious or tuned:
            self.cycles = KspCycles(pencil, hierarchy, options, cautious)
        else:
            self.cycles = FusedCycles(pencil, hierarchy)
        self._chebyshev: Chebyshev | None = None
        self._calibrated_shift = np.inf

    @property
    def iterations(self) -> int:
        return self.cycles.iterations

    def calibrate(self, min_shift: float) -> bool:
        """Adapt the stopping test to shifts from `min_shift` on. Return False if a cycle stalls."""
        pencil = self._pencil
        if not min_shift < self._calibrated_shift / 2 or not pencil.may_stall_multigrid:
            return True
        self._calibrated_shift = min_shift
        bounds = bound_cycle_spectrum(pencil, self.cycles, min_shift)
        self.cycles.estimate.set_min_eigenvalue(bounds[0] / bounds[1] if bounds else 0.0)
        return bounds is not None

    def solve(self, shift: float, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        shifts = np.array([shift], float)
        self.cycles.start(shifts, load, None)
        solution, failure = self.cycles.correct(shifts, [accuracy])
        return ShiftedSum(solution[:, 0], failure=failure)

    def solve_together(
        self, shifts: Floats, loads: Sequence[Floats], accuracies: Sequence[Accuracy]
    ) -> ShiftedSum:
        """Solve up to `cycles.width` systems, each with its own load. The values are rows."""
        count, width = len(shifts), self.cycles.width
        block = np.zeros((len(loads[0]), width))
        block[:, :count] = np.transpose(loads)
        self.cycles.start(shifts := np.resize(shifts, width), block, None)
        padded = [*accuracies, *[accuracies[0]] * (width - count)]
        solutions, failure = self.cycles.correct(shifts, padded)
        return ShiftedSum(solutions.T[:count], failure=failure)

    def is_indefinite(self) -> bool:
        return self._hierarchy.is_indefinite()

    def forget_shifts(self, kept: Floats) -> None:
        """The hierarchy serves every shift."""

    def sum(self, rule: Rule, load: Floats, accuracy: Accuracy, lowest: float) -> ShiftedSum:
        if not rule.shifts.any():
            result = self.solve(0.0, load, accuracy)
            result.values *= rule.weights.sum()
            return result

        pencil, result = self._pencil, ShiftedSum(np.zeros_like(load))
        budget = _Budget(pencil, rule, load, accuracy)
        budget.sharpen(load / pencil.lumped)
        weights, remainder = rule.weights, load
        if pencil.consistent is None:
            self._chebyshev = chebyshev = self._chebyshev or Chebyshev(pencil, lowest)
            errors = weights / (lowest + rule.shifts) * budget.load_norm
            if degree := self._cheapest_degree(chebyshev, rule, errors / budget.share(len(errors))):
                result.values, remainder = chebyshev.apply(rule, load, degree)
                budget.sharpen(result.values)
                weights = weights * chebyshev.damping(rule.shifts, degree)
        errors = weights / (lowest + rule.shifts) * pencil.dual_norm(remainder)
        needed = errors > budget.share(10 * len(errors) ** 2)
        result.krylov = int((~needed).sum())
        if needed.any():
            rest = replace(rule, weights=weights).only(needed)
            self._add_by_multigrid(result, rest, remainder, budget, lowest)
        return result

    def terms(self, rule: Rule, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        """Return the solution for each of a rule's shifts, as rows, as accurate as their sum."""
        cycles, space, terms = self.cycles, SearchSpace(self._pencil.comm, load), len(rule.shifts)
        budget, rows = _Budget(self._pencil, rule, load, accuracy), np.zeros((terms, len(load)))
        for number, group in enumerate(groups := _groups(terms, cycles.width)):
            chosen = np.resize(group, cycles.width if len(group) > 1 else 1)
            shifts, guesses = rule.shifts[chosen], np.empty((len(load), len(chosen)))
            if number in (1, 3):
                budget.sharpen(space.vector(space.coefficients(rule.shifts) @ rule.weights))
            space.combine(space.coefficients(shifts), guesses)
            cycles.start(shifts, load, partial(np.copyto, src=guesses))
            relative = accuracy.relative / terms**0.5
            wanted = [Accuracy(relative, budget.share(terms) / w) for w in rule.weights[chosen]]
            corrections, failure = cycles.correct(shifts, wanted)
            if failure:
                return ShiftedSum(rows, failure=failure)
            rows[chosen] = (guesses + corrections).T
            if number + 1 < len(groups):
                space.add(corrections, cycles.images(corrections))
        return ShiftedSum(rows)

    def _add_by_multigrid(
        self, result: ShiftedSum, rule: Rule, load: Floats, budget: _Budget, lowest: float
    ) -> None:
        cycles, space, terms = self.cycles, SearchSpace(self._pencil.comm, load), len(rule.shifts)
        groups, found = _groups(terms, cycles.width), np.zeros(0)
        for number, group in enumerate(track(groups, "shifted systems")):
            # A group that is not full repeats shifts, without their weights.
            shifts = np.resize(rule.shifts[group], cycles.width if len(group) > 1 else 1)
            weights = np.pad(rule.weights[group], (0, len(shifts) - len(group)))
            if number in (1, 3):
                expected = space.vector(space.coefficients(rule.shifts) @ rule.weights)
                budget.sharpen(result.values + expected)
            coefficients, share = space.coefficients(shifts), budget.share(terms)
            found = np.pad(found, (0, space.size - len(found))) + coefficients @ weights
            guess = partial(space.combine, coefficients) if space.size else None
            norms = cycles.start(shifts, load, guess)
            large = weights / (lowest + shifts) * norms > share
            if result.failure or not large.any():
                continue
            # No term is larger than the sum, so its own norm can stand in for the sum's.
            relative = budget.accuracy.relative / terms**0.5
            wanted = [Accuracy(relative, share / w if w else np.inf) for w in large * weights]
            corrections, result.failure = cycles.correct(shifts, wanted)
            if number + 1 < len(groups) and not result.failure:
                space.add(corrections, cycles.images(corrections))
                found = np.append(found, weights)
            else:
                add_columns(result.values, corrections, weights)
        result.values += space.vector(found)

    def _cheapest_degree(self, chebyshev: Chebyshev, rule: Rule, reductions: Floats) -> int:
        cycles, left = self.cycles, reductions * chebyshev.damping(rule.shifts, _DEGREES)
        digits, terms = np.log10(np.maximum(left, 1)).sum(axis=1), (left > 0.3).sum(axis=1)
        per_group = cycles.steps_per_group + cycles.steps_per_digit * digits / np.maximum(terms, 1)
        return int(_DEGREES[np.argmin(_DEGREES + np.ceil(terms / cycles.width) * per_group)])


def bound_cycle_spectrum(
    pencil: Pencil, cycles: GroupSolver, shift: float
) -> tuple[float, float] | None:
    """Bound the eigenvalues of one cycle times A + shift·W. None if they spread too far."""
    matrix, cycle = partial(pencil.multiply_shifted, shift), partial(cycles.once, shift)
    return spectral_bounds(pencil.comm, matrix, cycle, pencil.diagonal + shift * pencil.lumped)


class _Budget:
    """The error that a sum may have, from a lower bound of its norm."""

    def __init__(self, pencil: Pencil, rule: Rule, load: Floats, accuracy: Accuracy) -> None:
        self._pencil, self._rule, self._load, self.accuracy = pencil, rule, load, accuracy
        self.load_norm, self._allowed = pencil.dual_norm(load), accuracy.absolute

    def share(self, shares: int) -> float:
        """The errors of different shifts are close to independent, and add in squares."""
        return self._allowed / shares**0.5

    def sharpen(self, trial: Floats) -> None:
        """Raise the bound, which is sharp if `trial` resembles the sum.

        It follows from Cauchy-Schwarz and from Jensen's inequality, as 1/rule is concave.
        """
        pencil, rule, relative = self._pencil, self._rule, self.accuracy.relative
        square = pencil.norm(trial) ** 2
        if square > 0:
            rayleigh = dot(pencil.comm, trial, pencil.stiffness_times(trial)) / square
            overlap = dot(pencil.comm, self._load, trial)
            work = overlap**2 / square * float(rule(np.array(rayleigh)))
            self._allowed = max(self._allowed, relative * work / self.load_norm)


def _groups(terms: int, width: int) -> list[Indices]:
    """The first groups are interleaved, so that later shifts lie between solved ones."""
    woven = min(-(-terms // width), _WOVEN_GROUPS) if width > 1 else 0
    first = [np.arange(start, min(terms, woven * width), woven) for start in range(woven)]
    later = range(woven * width, terms, width)
    return first + [np.arange(start, min(terms, start + width)) for start in later]
