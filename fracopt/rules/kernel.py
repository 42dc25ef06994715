"""The kernel of the integral of order α as a sum of exponentials, which gives it a short memory."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from fracopt.base.arrays import Floats
from fracopt.rules.rule import RECIPROCAL, Rule

# Up to this many steps, the memory of a Caputo derivative is the same.
_HORIZON = 10_000
# Of the trapezoidal rule in ln x. Its error is about 4·exp(−π²/spacing).
_SPACING = 0.5
# The slowest rates are those of a Gauss rule, and so many more fix a function near them.
_GAUSS_TERMS, _NEIGHBOURS = 3, 4


def horizon_of(steps: float) -> int:
    return _HORIZON * 10 ** max(math.ceil(math.log10(steps / _HORIZON) - 1e-12), 0)


@dataclass(frozen=True)
class Kernel:
    """It holds for steps no shorter than `unit`, up to the time `horizon`·`unit`.

    Kernels of one `anchor`, which is the first horizon, share all but their slowest rates.
    """

    order: float
    unit: float
    anchor: int
    horizon: int

    @classmethod
    def spanning(cls, order: float, unit: float, end: float) -> Kernel:
        return cls(order, unit, horizon_of(end / unit), horizon_of(end / unit))

    @cached_property
    def rule(self) -> Rule:
        return (
            RECIPROCAL if self.order == 1 else exponentials(self.order, self.horizon, self.anchor)
        )

    def extended(self, end: float, memory: Floats) -> tuple[Kernel, Floats]:
        """Return the kernel that reaches a later end, and the same past in its terms.

        The past, weighted by exp(−x·age), is a smooth function of the slow rates x.
        """
        longer = replace(self, horizon=max(horizon_of(end / self.unit), self.horizon))
        if longer == self or self.order == 1:
            return longer, memory
        old, new, known = self.rule, longer.rule, slice(_GAUSS_TERMS + _NEIGHBOURS)
        slow = slice(len(new.shifts) - len(old.shifts) + _GAUSS_TERMS)
        basis = BarycentricInterpolator(old.shifts[known], np.diag(1 / old.weights[known]))
        shares = new.weights[slow, None] * basis(new.shifts[slow])
        return longer, np.vstack([shares @ memory[known], memory[_GAUSS_TERMS:]])


def exponentials(order: float, horizon: int, anchor: int | None = None) -> Rule:
    """Return z^(−order) as Σ w/(z + x), for the Re z ≥ 1/horizon and |z| ≤ 12 of unit steps."""
    slower = math.ceil(math.log(horizon / (anchor or horizon)) / _SPACING)
    powers = np.arange(-math.log(anchor or horizon) - 25 - slower * _SPACING, 30, _SPACING)
    rates = np.exp(powers)
    factor = _SPACING * math.sin(math.pi * min(order, 1 - order)) / math.pi
    weights, ones = factor * rates ** (1 - order), np.ones(len(rates), int)
    weights[0] /= -math.expm1(-_SPACING * (1 - order))  # the tails, summed
    weights[-1] /= -math.expm1(-_SPACING * order)
    rule = Rule(0.0, rates, weights, ones).condensed(10 / horizon)
    return _mirrored(_mirrored(rule).condensed(1.0))


def _mirrored(rule: Rule) -> Rule:
    """Return the rule for r(1/z)/z, whose small shifts are this one's large ones."""
    shifts = np.maximum(rule.shifts, 1e-100)
    return Rule(0.0, 1 / shifts[::-1], (rule.weights / shifts)[::-1], rule.multiplicities[::-1])
