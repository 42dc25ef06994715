"""The solver, spectral bounds and rational approximations that all powers of an operator share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fracopt.base.arrays import ROUNDOFF
from fracopt.linalg.direct.solver import factor_bytes
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.solver_choice import TYPICAL_POLES, SolverChoice
from fracopt.linalg.spectrum import Spectrum
from fracopt.rules.rational import logarithm_rule, rational_rule
from fracopt.rules.rule import Rule
from fracopt.rules.sinc import paper_step, sinc_rule, step_for

_LOOSEST = 0.1
# For the factors of resolvents that are used in turn. Two sets are kept in any case.
_FACTOR_BYTES, _MOST_RESOLVENTS = 2**28, 64
# The order and the shift of 1/(λ^order + shift).
Function = tuple[float, float]


@dataclass(frozen=True)
class InverseSettings:
    """How the user wants the inverse applied."""

    method: str
    preconditioner: str
    options: Options
    sinc_step: float | None


@dataclass(frozen=True)
class MeshScales:
    """What the sinc rule needs to know of the mesh.

    Attributes:
        relative_h: The longest edge over the longest side of the bounding box.
        unit: 1/side² for the Dirichlet Laplacian. None if the spectrum must supply the scale.
    """

    relative_h: float
    unit: float | None


@dataclass
class Usage:
    """The work so far, and what was measured in the latest application.

    Attributes:
        shifts: How many terms its rules had, and how they were solved.
        rule_error: The checked relative error of its rule, if that has one.
        rounding: The relative error that rounding left in it, if that was measured.
    """

    shifts: dict[str, int] = field(
        default_factory=lambda: {"total": 0, "krylov": 0, "preconditioned": 0}
    )
    rule_error: float | None = None
    rounding: float = 0.0
    applications: int = 0


class InverseSetup:
    """Everything is built on first use, and kept for later orders, shifts and tolerances."""

    def __init__(
        self, pencil: Pencil, settings: InverseSettings, scales: MeshScales | None
    ) -> None:
        self.pencil, self.settings, self.scales = pencil, settings, scales
        self.is_paper = settings.method == "sinc"
        self.solver = SolverChoice(pencil, self.is_paper, settings.preconditioner, settings.options)
        self.usage = Usage()
        self._expected, self._uses_of_rule = 0.0, 0
        self._rules: dict[Function, Rule] = {}  # the latest last
        self._resolvents = 1
        self._logarithm: tuple[float, Rule, float] | None = None
        self._loose_rules: dict[tuple[Function, float], Rule] = {}
        self._sensitive_below: dict[float, float] = {}

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.pencil, self.solver)

    def expect(self, applications: float) -> None:
        """Announce applications to come, so that `auto` can invest in factors."""
        self._expected = self.usage.applications + applications
        self.solver.plan_for(applications)

    def count_application(self) -> None:
        """Factor when the work announced would repay it, or the work done would have."""
        self._uses_of_rule += 1
        self.usage.applications += 1
        self.solver.plan_for(max(self._expected - self.usage.applications, self._uses_of_rule))

    def expect_another_order(self) -> None:
        """Announce that the rule will change, so that its uses so far do not argue for factors."""
        self._uses_of_rule = 0

    def expect_many_shifts(self) -> None:
        """Announce that resolvents will take turns. Otherwise only the latest keeps its factors."""
        fitting = _FACTOR_BYTES / (TYPICAL_POLES * factor_bytes(self.pencil))
        self._resolvents = int(np.clip(fitting, 2, _MOST_RESOLVENTS))

    def rule(self, function: Function, tolerance: float) -> Rule:
        rule = self._rules.pop(function, None)
        if rule is None or (rule.error or 0) > tolerance / 2:
            rule, self._uses_of_rule = self._new_rule(function, tolerance), 0
            order, shift = function
            alike = [other for other in self._rules if bool(other[1]) == bool(shift)]
            spared = alike[::-1][: self._resolvents - 1 if shift else 0]
            for other in alike:
                if other not in spared or other[0] != order:
                    del self._rules[other]
            self._rules[function] = rule
            self._forget_other_shifts()
        self._rules[function] = rule
        return rule

    def loose_rule(self, function: Function, error: float) -> Rule:
        """Return a rule of fewer terms. Errors are rounded to half decades, so few are needed."""
        key = function, 10 ** (math.floor(2 * math.log10(min(error, _LOOSEST))) / 2)
        # Each has factors of its own, so then a function keeps only one.
        has_factors = self.solver.preconditioner == "cholesky"
        rivals = [other for other in self._loose_rules if other[0] == function and other != key]
        if key not in self._loose_rules or (has_factors and rivals):
            self._loose_rules = {
                other: rule
                for other, rule in self._loose_rules.items()
                if other[0] in self._rules and not (has_factors and other in rivals)
            }
            self._loose_rules[key] = self._new_rule(*key)
            self._forget_other_shifts()
        return self._loose_rules[key]

    def logarithm_rule(self, error: float) -> tuple[Rule, float]:
        """Return the rule and its level. It serves every order, so its factors are kept."""
        if self._logarithm is None or self._logarithm[0] != error:
            found = logarithm_rule(self.spectrum.lowest, self.pencil.highest, error)
            rule, level = self.pencil.comm.bcast(found)
            self._logarithm = error, rule, level
        return self._logarithm[1:]

    def sensitive_below(self, tolerance: float) -> float:
        """Return the shift below which a solve needs defect correction."""
        # The paper's solver needs no bound of the spectrum, and the mesh's size may spare it one.
        unit = self.scales and self.scales.unit
        if self.is_paper and unit and ROUNDOFF * self.pencil.highest < 2 * tolerance * unit:
            return 0.0
        if tolerance not in self._sensitive_below:
            self._sensitive_below[tolerance] = self.spectrum.sensitive_below(tolerance)
        return self._sensitive_below[tolerance]

    def _forget_other_shifts(self) -> None:
        loose = (rule for key, rule in self._loose_rules.items() if key[0] in self._rules)
        rules = *self._rules.values(), *loose, *(self._logarithm or ())[1:2]
        self.solver.forget_shifts(np.concatenate([rule.shifts for rule in rules]))

    def _new_rule(self, function: Function, tolerance: float) -> Rule:
        # Ranks on different processors must not round their way to different rules.
        return self.pencil.comm.bcast(RULES[self.settings.method](self, function, tolerance))


def statistics_of(settings: InverseSettings, setup: InverseSetup | None) -> dict[str, Any]:
    """Return the solver and its work, under the keys of `summary.json`."""
    usage = setup.usage if setup else Usage()
    return {
        "method": settings.method,
        "preconditioner": setup.solver.preconditioner if setup else settings.preconditioner,
        "shifts": dict(usage.shifts),
        "rule_error": usage.rule_error,
        "amg_setups": setup.solver.amg_setups if setup else 0,
        "operator_applications": usage.applications,
    }


def _sinc(setup: InverseSetup, function: Function, tolerance: float) -> Rule:
    scales, highest = setup.scales, setup.pencil.highest
    # On the unit square the lower bound is about 7, where the paper's rule is centred on 1.
    unit = (scales and scales.unit) or setup.spectrum.scale / 7
    step = paper_step(scales.relative_h) if scales else step_for(tolerance * unit / highest)
    return sinc_rule(function[0], setup.settings.sinc_step or step, unit, highest)


def _rational(setup: InverseSetup, function: Function, tolerance: float) -> Rule:
    order, shift = function
    return rational_rule(order, setup.spectrum.lowest, setup.pencil.highest, tolerance / 2, shift)


RULES: dict[str, Callable[[InverseSetup, Function, float], Rule]] = {
    "sinc": _sinc,
    "rational": _rational,
}
